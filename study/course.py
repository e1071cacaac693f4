"""How the parameters go in a scenario: as the controller is told them, and as they truly are."""

import bisect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen.codegen.plant_data import target_fields
from forestep.gen.codegen.retargeting import Designer
from forestep.gen.describe.conflicts import conflict
from forestep.gen.describe.model import Model
from forestep.runtime.errors import check_choice
from forestep.runtime.values import Array, positions, updated_table

from .scenario import Scenario
from .series import Series

_MOST_SOLVED = 16  # steady states along a series, if only the ISE needs them
_MOST_LISTED = 100_000  # realisations


@dataclass(frozen=True, eq=False)
class Phase:
    """The time from one change of the parameters to the next."""

    change: Any  # as the scenario gives it
    table: Array  # the parameters by stage
    thetas: list[Array]  # by branch of the tree
    targets: list[dict[str, Any]]  # by branch, as the C runtime takes them
    setpoint: Array  # the nominal steady x, or NaN


class Course:
    """`phases` has the scenario's changes by step, and at -1 what was in force before them.

    table: the controller's parameters by stage. retarget: whether its targets follow them.
    """

    _designer: Designer | None = None  # kept if the cost needs steady states that no branch has

    def __init__(
        self, designer: Designer, scenario: Scenario, table: Array, retarget: bool
    ) -> None:
        design = designer.design()
        model, horizon = design.model, design.choices.horizons[-1]
        names, uncertain = ([each.name for each in g] for g in (model.parameters, model.uncertain))
        self.phases: dict[int, Phase] = {}
        present = dict(zip(names, table.T, strict=True))
        for step, change in sorted({-1: present, **scenario.changes}.items()):
            if isinstance(change, str):
                check_choice("operating point", change, model.points)
                table = model.points[change][None, :]
            else:
                table = updated_table(table, change, names, horizon + 1)
            redesign = retarget or isinstance(change, str)
            self.phases[step] = _phase(designer, change, table, redesign, self.phases)
        self._changes = sorted(self.phases)

        self.true = Series(scenario.true, names + uncertain)
        self.previews = Series(scenario.previews, names)
        _check_previews(model, scenario, self.previews)
        lengths = model.timing.grid or [1] * horizon
        self._lookahead = np.floor(np.cumsum([0, *lengths]) + 1e-9).astype(int)
        # Where each is in theta, which has one number between the two kinds.
        places = {name: i + (i >= len(names)) for i, name in enumerate(names + uncertain)}
        self._true = np.array([places[name] for name in self.true.names], dtype=int)
        self._uncertain = [places[name] for name in uncertain]
        shown = [*(each.name for each in model.drifting), *self.true.names, *self.previews.names]
        self.shown = {name: places[name] for name in shown}
        self.grid, self._branches = model.grid, {index: r for r, index in enumerate(model.kept)}
        self._target = slice(len(places) + 1, len(places) + 1 + model.target.numel())
        self._x = slice(model.nu, model.nu + model.nm)  # in v
        if model.critical and ca.depends_on(model.cost, model.target):
            self._designer = designer
        self._plain = not (self.true.places or self.previews.places)
        self._steadies = self._solve(designer, scenario) if retarget and not self._plain else {}

    def _solve(self, designer: Designer, scenario: Scenario) -> dict[bytes, dict[int, Any]]:
        """The true plant's steady v by parameters and branch; many only if the cost needs them."""
        model, wanted = designer.design().model, {}
        judged = ca.vertcat(model.cost, *(row.expression for row in model.rows))
        needed = ca.depends_on(judged, model.target)
        for k in filter(self.moves_at, range(scenario.steps)):
            settled = self._settled(self._told(k).table, k)
            wanted[settled.tobytes()] = tuple(settled)
            if len(wanted) > _MOST_SOLVED + len(self.phases) and not needed:
                return {}
        branches = range(len(model.kept)) if needed else [model.nominal]
        return {
            key: {r: designer.steady(values, model.kept[r]) for r in branches}
            for key, values in wanted.items()
        }

    def moves_at(self, k: int) -> bool:
        """Whether a parameter of the controller or of the plant may change before this step."""
        return k in self.phases or self.true.moves_at(k) or self.previews.moves_at(k)

    def phase_at(self, k: int) -> Phase:
        """The controller's table at this step, with the true plant's thetas and setpoint."""
        phase = self._told(k)
        if self._plain:
            return phase
        steadies = self._steadies.get(self._settled(phase.table, k).tobytes(), {})
        thetas = np.array(phase.thetas)
        for r, steady in steadies.items():
            if steady is not None:
                thetas[r, self._target] = steady[: len(thetas[r, self._target])]
        thetas[:, : phase.table.shape[1]] = phase.table[0]
        thetas[:, self._true] = self.true.at(k)
        nominal = steadies.get(self._branches[self.grid.nominal])
        setpoint = np.full_like(phase.setpoint, np.nan) if nominal is None else nominal[self._x]
        return replace(phase, thetas=list(thetas), setpoint=setpoint)

    def theta(self, phase: Phase, k: int, realisation: int) -> Array:
        """The true plant's at step k."""
        if realisation in self._branches:
            return phase.thetas[self._branches[realisation]]
        theta = phase.thetas[self._branches[self.grid.nominal]].copy()
        theta[self._uncertain] = self.grid.values(realisation)
        theta[self._true] = self.true.at(k)
        if self._designer:
            steady = self._designer.steady(tuple(self._settled(phase.table, k)), realisation)
            if steady is not None:
                theta[self._target] = steady[: len(theta[self._target])]
        return theta

    def theta_after(self, theta: Array, k: int) -> Array:
        """What the state after step k is judged by: a previewed limit has moved on by then."""
        after = theta.copy()
        after[self.previews.places] = self.previews.at(k + 1)
        after[self._true] = self.true.at(k + 1)
        return after

    def draw_realisations(self, random: np.random.Generator, steps: int) -> list[int]:
        """One for each step, by their probabilities."""
        axes = [axis.probabilities for axis in self.grid.axes]
        if self.grid.count > _MOST_LISTED:
            digits = [random.choice(len(axis), steps, p=axis) for axis in axes]
            return [self.grid.index(list(each)) for each in zip(*digits, strict=True)]
        chances: Any = np.ones(1)
        for axis in axes:
            chances = np.kron(axis, chances)
        return random.choice(len(chances), steps, p=chances).tolist()

    def _told(self, k: int) -> Phase:
        phase = self.phases[self._changes[bisect.bisect(self._changes, k) - 1]]
        if not self.previews.places:
            return phase
        table = phase.table[np.minimum(np.arange(len(self._lookahead)), len(phase.table) - 1)]
        table[:, self.previews.places] = self.previews.at(k + self._lookahead)
        return replace(phase, table=table)

    def _settled(self, table: Array, k: int) -> Array:
        """The true parameters that the steady state belongs to."""
        values, known = table[-1].copy(), self._true < table.shape[1]
        values[self._true[known]] = self.true.at(k)[known]
        return values


def _phase(
    designer: Designer, change: Any, table: Array, redesign: bool, before: Mapping[int, Phase]
) -> Phase:
    """Where the parameters have no target the last one stays, as it does in the runtime."""
    design = designer.design()
    model = design.model
    point = designer.point(table[-1]) if redesign else next(iter(design.points.values()))
    fields = (
        target_fields(design, point) if point.targets or not before else before[max(before)].targets
    )
    thetas = [
        model.theta_values(table[0], r, np.r_[each["u"], each["x"]], each.get("weights"))
        for r, each in enumerate(fields)
    ]
    known = point.targets and np.array_equal(point.parameters, table[-1])
    setpoint = fields[model.nominal]["x"][: model.nm] if known else np.full(model.nm, np.nan)
    return Phase(change, table, thetas, fields, setpoint)


def _check_previews(model: Model, scenario: Scenario, previews: Series) -> None:
    names = [each.name for each in model.parameters]
    given = (name for c in scenario.changes.values() if isinstance(c, Mapping) for name in c)
    changed = {i for name in given for i in positions(name, names, "parameter")}
    for i in previews.places:
        if model.parameters[i].drift:
            raise conflict("previews", "drift", repr(names[i]))
        if i in changed:
            raise conflict("previews", "changes", repr(names[i]))
    if previews.places and model.timing.duration:
        raise conflict("previews", "duration")
