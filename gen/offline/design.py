"""The offline design: scales, integrator, and the terminal ingredients of each operating point."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array

from ..describe.build_options import Choices
from ..describe.model import Model
from ..describe.options import Adaptive
from ..describe.symbols import Translator
from .digits import check_digits
from .estimation import Estimation, design_estimator
from .finals import binding_finals
from .findings import Check, NoDesign
from .ignored import ignored_states
from .integration import step_function
from .law import Law
from .observability import check_observable
from .periods import check_periods
from .ranges import choose_scaling, cost_scale
from .scaling import Scaling, first_guess, make_consistent
from .steady import Steady, SteadyLagrangian, SteadySolver, given_steady
from .substeps import choose_integrator, describe
from .targets import Point, Target, TargetDesigner

_DISCOUNTED_HORIZONS = 4  # over which a mode that cannot be steered is counted
_STEADY_NOISE = 1e-5  # of a scale; a start that near the steady state is on it
_STEADY_ROUNDING = 1e-9  # and one this near differs from it by the solver's tolerance alone


class Design:
    """The result of `design`. Its public face is `as_dict()` and `checks`."""

    def __init__(self, model: Model, choices: Choices, translator: Translator) -> None:
        self.model, self.choices, self.translator = model, choices, translator
        self._design_points(())
        # A horizon that is fixed, and a plan without a terminal cost, stay so unless the user asks.
        complete, ignored = not self._obstacles(), ignored_states(model, choices.terminal)
        if len(ignored) == model.nx:  # what follows a plan costs the same wherever it ends
            if not self.needs_region:
                self.choices = replace(choices, terminal=replace(choices.terminal, cost=False))
        elif ignored and (self.needs_region or (complete and self.has_terminal_cost)):
            self._design_points(ignored)
            if self._obstacles() and (complete or not self._has_steadies()):
                self._design_points(())
        if self.needs_region and self._obstacles() and self._has_steadies():
            self._design_laws(1 - 1 / (_DISCOUNTED_HORIZONS * choices.horizons[-1]))
        findings = [check for point in self.points.values() for check in point.checks]
        self.checks: list[Check] = list(dict.fromkeys([*self._model_checks, *findings]))
        if model.critical and model.grid.count > model.critical.checked:
            detail = (
                f"{model.grid.count:,} are more than Critical(checked=...), so a search for the "
                "worst stands in for simulating each under the input"
            )
            self.checks.append(Check("realisations", "unchecked", detail))
        self._settle_horizon()
        if choices.single:
            points, bound = list(self.points.values()), choices.terminal.mode != "free"
            self.checks += check_digits(model, self.scaling, self.start, points, bound)
        self.estimation = self._design_estimator()

    def _design_points(self, ignored: tuple[int, ...]) -> None:
        """Scales, integrator and terminal ingredients, with no steady state for these states."""
        model, self.ignored = self.model, ignored
        theta = model.theta_values(model.first_point, model.nominal)
        self.start = first_guess(model, theta)
        self._scale(self.start, np.zeros(model.nv))
        solves = not model.timing.duration and self.choices.terminal.steady_state is None
        self._finals = binding_finals(model, self.scaling, ignored, self.start) if solves else ()
        found = self._steady_or_none()
        if found:
            # What IPOPT leaves of a zero would pass for the size of a variable.
            noise = np.abs(found.v - self.start) < _STEADY_ROUNDING * self.scaling.scale
            found = replace(found, v=np.where(noise, self.start, found.v))
            for i, each in enumerate(model.variables):
                if each.start is None and each not in model.algebraics:
                    self.start[i] = found.v[i]
            self.start = make_consistent(model, self.start, theta)
            travel = np.abs(self.start - found.v)
            travel[travel < _STEADY_NOISE * self.scaling.scale] = 0
            self._scale(found.v, travel, found)
        periods = check_periods(model, self.scaling, self.start, theta)
        extremes = {0, model.grid.nominal, model.grid.count - 1}
        longest = max((*model.timing.grid, 1.0))  # the first input is held for a whole sample
        self.integrator, self.most_substeps, accuracy = choose_integrator(
            model,
            self.scaling,
            [self.start, *([found.v] if found else [])],
            [model.theta_of(model.first_point, r, longest) for r in sorted(extremes)],
            self.excursions,
        )
        self.step = step_function(model, self.scaling, self.integrator)
        self._model_checks = [accuracy, *periods]
        self.steady_solver = SteadySolver(model, self.scaling, ignored, self._finals)
        self._design_laws(1.0)

    def _design_laws(self, discount: float) -> None:
        model, terminal = self.model, self.choices.terminal
        self.law = Law(model, terminal, self.scaling, self.ignored, discount)
        parts = model, self.scaling, self.step, terminal, self.law
        self._designer = TargetDesigner(*parts, self.common_gain, self.integrator)
        self.points = {name: self.point(values, name) for name, values in model.points.items()}

    def _obstacles(self) -> list[str]:
        return [point.obstacle for point in self.points.values() if point.obstacle]

    def _has_steadies(self) -> bool:
        return all(point.targets for point in self.points.values())

    @property
    def has_terminal_cost(self) -> bool:
        return self.choices.terminal.cost and not self.model.has_final_cost

    @property
    def needs_region(self) -> bool:
        return self.choices.shortens_by_region or self.choices.terminal.mode != "free"

    @property
    def needs_law(self) -> bool:
        has_law = any(t.P is not None for point in self.points.values() for t in point.targets)
        return (self.has_terminal_cost and has_law) or self.needs_region

    @property
    def uses_targets(self) -> bool:
        """Whether the controller's answers depend on its terminal ingredients."""
        return self.needs_law or self.model.target.numel() > 0

    @property
    def moves_targets(self) -> bool:
        """Whether the runtime designs them again."""
        moving = self.model.parameters or self.model.critical or self.follows_plan
        return self.uses_targets and bool(moving)

    @property
    def follows_plan(self) -> bool:
        """Whether the targets slide among equally good steady states, to where the plan ends."""
        steadies = [each.steady for point in self.points.values() for each in point.targets]
        pinned = self.choices.terminal.mode != "free" or self.model.target.numel()
        if pinned or "retargeting" in self.choices.without:
            return False
        return self.needs_region and not all(each.unique for each in steadies)

    @property
    def replaces_final_cost(self) -> bool:
        """Whether a shortened plan ends on the designed terminal cost, where a long one has the
        user's or none. With a region of their own, those who ask for none get none."""
        wanted = self.choices.terminal.cost or self.law.noise is not None
        return self.choices.shortens_by_region and wanted and not self.has_terminal_cost

    @property
    def common_gain(self) -> bool:
        full, given = "full" in self.choices.robust_horizons, self.choices.terminal.K is not None
        return len(self.model.probabilities) > 1 and (full or given)

    @property
    def lightest(self) -> float:
        """The weight of the variable that the cost cares least for, up to 1."""
        targets, model = next(iter(self.points.values())).targets, self.model
        v = targets[0].steady.v if targets else self.start
        theta = model.theta_values(model.first_point, 0)
        return self.steady_solver.lightest((v - self.scaling.offset) / self.scaling.scale, theta)

    def point(self, parameters: Array, name: str = "") -> Point:
        """The ingredients for any parameter values."""
        try:
            count = len(self.model.probabilities)
            steadies = [self.steady(self.model.theta_values(parameters, r)) for r in range(count)]
            return self._designer.design(name, parameters, steadies)
        except NoDesign as obstacle:
            return Point(parameters, [], [], str(obstacle))

    def steady(self, theta: Array, solver: SteadySolver | None = None) -> Steady:
        if self.model.timing.duration:
            raise NoDesign("the duration is free")
        given = self.choices.terminal.steady_state
        if given is None:
            return (solver or self.steady_solver).solve(theta, self.start)
        return given_steady(self.model, given, self.translator, theta, self.start)

    def _steady_or_none(self) -> Steady | None:
        """The nominal steady state, under the rough scaling that is known before it."""
        model = self.model
        try:
            theta = model.theta_values(model.first_point, model.nominal)
            return self.steady(theta, SteadySolver(model, self.scaling, self.ignored, self._finals))
        except NoDesign:
            return None

    def _scale(self, target: Array, travel: Array, steady: Steady | None = None) -> None:
        model = self.model
        weights = np.full(model.nv, model.margin or 0.0)
        theta = model.theta_values(model.first_point, model.nominal, target, weights)
        samples = math.ceil(sum(model.timing.grid)) or self.choices.horizons[-1]
        scaling, self.excursions = choose_scaling(model, self.start, target, travel, theta, samples)
        curvature = np.zeros((model.nv, model.nv))
        if steady:
            with np.errstate(all="ignore"), contextlib.suppress(NoDesign):
                lagrangian = SteadyLagrangian(model, model.cost, None, self.ignored)
                curvature = lagrangian.hessian(steady, theta, scaling.scale)
        anchors, curvature = [self.start, target], np.nan_to_num(curvature)
        cost = cost_scale(model, scaling.scale, anchors, theta, curvature, self.excursions)
        self.scaling: Scaling = replace(scaling, cost=cost)

    def _design_estimator(self) -> Estimation | None:
        if self.choices.estimator is None:
            return None
        steadies = [target.steady for point in self.points.values() for target in point.targets]
        made = design_estimator(
            self.model, self.scaling, self.integrator, self.choices.estimator, self.start, steadies
        )
        self.checks += check_observable(made)
        return made

    def refusal(self, point: Point) -> str | None:
        """Why this build cannot run at the point, with the remedy; None if it can."""
        model, choices = self.model, self.choices
        if point.obstacle is None:
            return None
        if choices.shortens_by_region:
            need = "Without the tail, an adaptive horizon needs a terminal region"
            remedy = "Use Adaptive(tail=True), or fix it, as in horizon=20"
        elif choices.terminal.mode != "free":
            need = f"Terminal mode {choices.terminal.mode!r} needs a terminal region"
            remedy = "Use the mode 'free'"
        elif not point.targets and model.target.numel():
            need, remedy = "steady() and Gershgorin() need a steady state", "Leave them out"
        else:
            return None
        return f"{need}, but {point.obstacle}. {remedy}, or give the ingredients in Terminal()."

    def _settle_horizon(self) -> None:
        obstacles = self._obstacles()
        if self.choices.horizon is None:
            adapts = self.has_terminal_cost and not obstacles
            self.choices = replace(self.choices, horizon=Adaptive() if adapts else Adaptive().max)
        for obstacle in dict.fromkeys([] if self.model.timing.duration else obstacles):
            fixed = "" if self.choices.tail else "the horizon is fixed and "
            detail = f"{obstacle}, so {fixed}the terminal cost may be missing"
            self.checks.append(Check("terminal ingredients", "unchecked", detail))
        for point in self.points.values():
            if refusal := self.refusal(point):
                raise InputError(refusal)

    def as_dict(self) -> dict[str, Any]:
        """The design as JSON data: the nominal target at the top, and all under "targets"."""
        model = self.model
        targets = [
            {"operating_point": name, "realisation": model.kept[r]} | self._describe(target)
            for name, point in self.points.items()
            for r, target in enumerate(point.targets)
        ]
        first = next(iter(self.points.values())).targets
        return {
            "name": model.name,
            "states": [each.name for each in model.measured],
            "inputs": [each.name for each in model.inputs[: model.ni]],
            "integrator": describe(self.integrator) if self.integrator else "discrete",
            **(self._describe(first[model.nominal]) if first else {"steady_state": None}),
            "targets": targets,
            **({"estimator": self.estimation.as_dict()} if self.estimation else {}),
            "checks": [vars(check) for check in self.checks],
        }

    def _describe(self, target: Target) -> dict[str, Any]:
        nu, nd, v = self.model.nu, self.model.nm, target.steady.v
        region = {"kind": "ball" if target.radius else "level_set", "radius": target.radius}
        region |= {"level": target.level, "radius_bounds": target.radii}  # type: ignore[dict-item]
        limits = {
            self.model.rows[i].name: target.steady.multipliers[i] for i in target.steady.on_bound
        }
        regularised = self.model.margin is not None
        weights = {"x": target.weights[nu : nu + nd].tolist(), "u": target.weights[:nu].tolist()}
        return {
            "steady_state": {
                "x": v[nu : nu + nd].tolist(),
                "u": v[:nu].tolist(),
                "cost": target.cost,
            },
            "multipliers": target.multipliers.tolist(),
            "active_limits": limits,
            "linear_term": target.gradient.tolist(),
            "P": None if target.P is None else target.P.tolist(),
            "K": None if target.K is None else target.K.tolist(),
            "sigma": target.sigma,
            "spectral_radius": target.spectral_radius,
            "M": target.bound and target.bound.M,
            "q": target.bound and target.bound.q,
            "region": None if target.shape is None else region,
            "gershgorin": weights if regularised else None,
        }
