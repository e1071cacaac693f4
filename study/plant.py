"""The simulated plant of a closed loop, with its scenario worked out in numbers."""

import contextlib
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen import RK4, Collocation
from forestep.gen.codegen.plant_data import target_fields
from forestep.gen.codegen.retargeting import Designer
from forestep.gen.describe.casadi_turn import casadi_turn
from forestep.gen.offline.design import Design
from forestep.gen.offline.integration import accrual_function, step_function
from forestep.gen.offline.scaling import make_consistent
from forestep.runtime import Controller
from forestep.runtime.controller import session_of
from forestep.runtime.errors import InputError, check_choice, unknown
from forestep.runtime.values import Array, check_finite, to_array, to_vector, updated_table

from .scenario import Scenario


def designer_of(controller: Controller) -> Designer:
    """The design behind a controller."""
    designer = session_of(controller).designer if isinstance(controller, Controller) else None
    if not isinstance(designer, Designer):
        raise InputError(
            "A simulation needs the model. Give it the controller that generate() returned."
        )
    return designer


@dataclass(frozen=True, eq=False)
class Phase:
    """The time from one change of the parameters to the next."""

    change: Any  # as the scenario gives it
    table: Array  # the parameters by stage
    thetas: list[Array]  # by realisation
    targets: list[dict[str, Any]]  # by realisation, as the C runtime takes them
    setpoint: Array  # the nominal steady x, or NaN


class Plant:
    """Holds numbers and CasADi functions only, so it can be sent to another process."""

    @casadi_turn()
    def __init__(self, controller: Controller, scenario: Scenario) -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(f"Expected a forestep.study.Scenario; got {scenario!r}.")
        designer, session = designer_of(controller), session_of(controller)
        design = designer.design()
        model, names = design.model, controller.states
        self.steps, self.nu, self.ni, self.nd = scenario.steps, model.nu, model.ni, model.nm
        self.unmeasured = slice(model.nu + model.nm, model.nu + model.nd)  # in v
        self.sample_time, self.probabilities = model.sample_time, model.probabilities
        self.scale = design.scaling.scale
        method = _method(design, scenario.plant)
        self._step = step_function(model, design.scaling, method)
        self._accrual = accrual_function(model, design.scaling, method) if model.accrues else None
        self._values = model.function(
            model.node_cost, ca.vertcat(*(row.expression for row in model.rows))
        )
        self.rows = [row.name for row in model.rows]
        self.lower, self.upper = np.array([session.limits[name] for name in self.rows]).T
        self.row_realisation = np.array(
            [-1 if r.realisation is None else r.realisation for r in model.rows]
        )
        self.row_judged = np.array(
            [r.throughout and r.variable not in range(model.ni, model.nu) for r in model.rows]
        )
        self.row_on_input = np.array([row.on_input for row in model.rows])
        self.bounds = np.array([(each.lower, each.upper) for each in model.measured]).T

        def state(given: Any, defaults: Array | None) -> Array:
            return check_finite(to_vector(given, names, "state", defaults), names, "state")

        self.start = design.start.copy()
        if model.timing.duration:  # a stage of the plant lasts one sample
            self.start[model.ni] = model.timing.samples * model.sample_time
            self.start[-1] = self.start[model.ni]
        if scenario.start is not None:
            self.x(self.start)[:] = state(scenario.start, self.x(self.start))
        self.pulses = {step: state(given, None) for step, given in scenario.pulses.items()}
        self.noise = noise_deviations(scenario.noise, names)
        self.realisations = list(scenario.realisations) or [model.nominal]
        if max(self.realisations) >= len(model.probabilities):
            raise unknown("realisation", max(self.realisations), range(len(model.probabilities)))

        self.phases: dict[int, Phase] = {}
        table = session.parameters
        present = {each.name: table[:, i] for i, each in enumerate(model.parameters)}
        for step, change in sorted({-1: present, **scenario.changes}.items()):
            if isinstance(change, str):
                check_choice("operating point", change, model.points)
                table = model.points[change][None, :]
            else:
                stages = design.choices.horizons[-1] + 1
                table = updated_table(table, change, [p.name for p in model.parameters], stages)
            self.phases[step] = self._phase(designer, change, table, session.manifest.uses_targets)
        self.start = make_consistent(model, self.start, self.phases[-1].thetas[model.nominal])

    def _phase(self, designer: Designer, change: Any, table: Array, retarget: bool) -> Phase:
        design = designer.design()
        model, first = design.model, next(iter(design.points.values()))
        point = designer.point(table[-1]) if retarget or isinstance(change, str) else first
        fields = designer(table[-1]) if retarget else target_fields(design, point)
        thetas = [
            model.theta_values(table[0], r, np.r_[each["u"], each["x"]], each.get("weights"))
            for r, each in enumerate(fields)
        ]
        known = point.targets and np.array_equal(point.parameters, table[-1])
        setpoint = fields[model.nominal]["x"][: self.nd] if known else np.full(self.nd, np.nan)
        return Phase(change, table, thetas, fields, setpoint)

    def x(self, v: Array) -> Array:
        """The measured states in v, as a view."""
        return v[self.nu : self.nu + self.nd]

    def values(self, v: Array, theta: Array) -> tuple[float, Array]:
        """The stage cost, and how far each limit is crossed."""
        cost, rows = self._values(v, theta)
        rows = rows.full().ravel()
        return float(cost), np.maximum(np.maximum(rows - self.upper, self.lower - rows), 0.0)

    def accrued(self, v: Array, theta: Array, share: float) -> float:
        """The integrated cost of this share of a sample; NaN if the integrator gives up."""
        if self._accrual is None:
            return 0.0
        with contextlib.suppress(RuntimeError), casadi_turn():
            return float(self._accrual(v, theta, share))
        return np.nan

    def advance(self, v: Array, theta: Array, share: float) -> Array:
        """v after this share of a sample; NaN if the integrator gives up."""
        with contextlib.suppress(RuntimeError), casadi_turn():
            return np.r_[v[: self.nu], self._step(v, theta, share).full().ravel()]
        return np.full(len(v), np.nan)


def _method(design: Design, choice: Any) -> RK4 | Collocation | None:
    if isinstance(choice, RK4 | Collocation):
        if choice.substeps is None or (design.model.algebraics and isinstance(choice, RK4)):
            raise InputError(
                "The plant's integrator needs substeps, and for a DAE must be Collocation."
            )
        return choice
    check_choice("plant integrator", choice, ("model", "accurate"))
    return design.integrator if choice == "model" else None


def noise_deviations(given: Any, names: list[str]) -> Array | None:
    """A scenario's noise as one number per state."""
    if given is None:
        return None
    if not isinstance(given, dict) and to_array(given, "noise").size == 1:
        given = np.full(len(names), np.ravel(given)[0])
    sigma = check_finite(to_vector(given, names, "noise", np.zeros(len(names))), names, "noise of")
    if (sigma < 0).any():
        raise InputError("The noise is a standard deviation, so it cannot be negative.")
    return sigma
