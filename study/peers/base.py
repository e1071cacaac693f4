"""What all peers share: the scaled problem as CasADi expressions, and a controller's manners."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from forestep.gen import RK4, Collocation, Shrinking
from forestep.gen.codegen.plant_data import target_fields
from forestep.gen.describe.options import Integrator
from forestep.gen.offline.integration import step_function
from forestep.gen.offline.scaling import make_consistent
from forestep.runtime import Controller, Settings
from forestep.runtime.controller import manifest_of
from forestep.runtime.values import Array

from ..course import Phase
from ..plant import designer_of
from ..processes import busy_clock
from .limits import Limit, limits_of

TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10)  # a peer gets the loosest that gives our closed loop
STARTS = ("held", "target")  # a cold plan stands at the measured state, or at the steady one


class CannotPose(Exception):
    """This peer, or the way it is connected here, has no form for the problem."""


@dataclass(frozen=True, eq=False)
class PeerStep:
    """The part of a Step that a closed loop reads.

    `busy_seconds` is no more than the process had the CPU, so other load does not mislead tuning.
    """

    u: Array
    status: str
    horizon: int
    iterations: int
    seconds: float
    objective: float = np.nan
    busy_seconds: float = np.nan
    feedback_seconds: float = np.nan
    plan: None = None
    fallbacks: tuple[str, ...] = ()
    reason: str = ""
    message: str = "The peer did not converge."


def integrator_name(method: Integrator) -> str:
    """As a peer's option "integrator" has it."""
    if isinstance(method, RK4):
        return f"rk4 x{method.substeps}"
    return f"{method.scheme} {method.points} x{method.substeps}"


def named_integrator(name: str) -> Integrator:
    *family, substeps = name.split()
    if family == ["rk4"]:
        return RK4(int(substeps[1:]))
    return Collocation(family[0], int(family[1]), int(substeps[1:]))


class Peer:
    """A solver at a fixed horizon. Peers get our scaling and our starting point.

    `OPTIONS` lists what the benchmark tries, the first of each by default, and `RECIPES` the
    combinations that it tries first. Every peer also takes "integrator"; by default it is ours.
    Nothing is built before `prepare` or the first step.
    """

    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = {}
    RECIPES: ClassVar[Sequence[Mapping[str, Any]]] = ()
    SAFEGUARDS = ("regularisation", "line_search")  # options that save no time where all goes well
    RTI = False  # it stops after one iteration, and so solves another problem

    def __init__(self, controller: Controller, horizon: int, depth: int) -> None:
        self.manifest, self.settings = manifest_of(controller), Settings()
        self._designer = designer_of(controller)
        self.design = design = self._designer.design()
        self.model, self.scaling = model, scaling = design.model, design.scaling
        if model.timing.grid or isinstance(model.timing.horizon, Shrinking):
            raise CannotPose("it is not connected for a grid, a duration or a batch")
        if any(row.between for row in model.rows):
            raise CannotPose("it is not connected for limits with between=True")
        if model.critical:
            raise CannotPose("it does not choose critical scenarios")
        if model.accrues or model.jumping or model.unmeasured:
            raise CannotPose(
                "it is not connected for integrate(), delayed(), or next() beside ode() or "
                "algebraic variables"
            )
        self.horizon, self.depth = horizon, depth if len(model.probabilities) > 1 else 0
        self.chosen = {name: values[0] for name, values in self.OPTIONS.items()}
        self.x, self.u = model.v[model.nu :], model.v[: model.nu]

        nx = model.nx
        target, gradient = ca.SX.sym("xf", nx), ca.SX.sym("gradient", nx)
        weight, shape = ca.SX.sym("P", nx, nx), ca.SX.sym("shape", nx, nx)
        dx = scaling.scale[model.nu :] * (self.x - target)
        self.cost = scaling.scaled(model, model.cost + model.regularisation) / scaling.cost
        self.final, self.limits = scaling.scaled(model, model.final), limits_of(design, horizon)
        self._leaf_symbols = {"x": target}
        if design.has_terminal_cost:
            self.final += ca.dot(gradient, dx) + ca.bilin(weight, dx)
            self._leaf_symbols |= {"gradient": gradient, "P": ca.vec(weight)}
        self.region: Limit | None = None
        if design.choices.terminal.mode in ("hard", "soft"):
            self.region = self._region(ca.bilin(shape, dx))
            self._leaf_symbols["region"] = ca.vec(shape)
        self.final /= scaling.cost
        self.data = ca.vertcat(model.theta, *self._leaf_symbols.values())
        self.bounds = np.array(
            [
                self.scaled(side)
                for side in np.array([(v.lower, v.upper) for v in model.variables]).T
            ]
        )
        self.bounds[:, model.nv - len(model.remembered) :] = [[-np.inf], [np.inf]]
        self.reset()

    def _region(self, level: ca.SX) -> Limit:
        terminal, last = self.design.choices.terminal, range(self.horizon, self.horizon + 1)
        if terminal.mode == "hard":
            return Limit(level, -np.inf, 1.0, last)
        if terminal.penalty is None:
            raise CannotPose("a soft terminal region is connected only with a given penalty")
        price = terminal.penalty / self.scaling.cost
        return Limit(ca.sqrt(level + 1e-12), -np.inf, 1.0, last, price)

    @property
    def all_limits(self) -> list[Limit]:
        """With the terminal region."""
        return [*self.limits, *filter(None, [self.region])]

    @property
    def method(self) -> Integrator | None:
        name = self.chosen.get("integrator")
        return named_integrator(name) if name else self.design.integrator

    def scaled(self, v: Array) -> Array:
        return (v - self.scaling.offset) / self.scaling.scale

    def next_state(self) -> ca.Function:
        """(scaled v, theta) -> the next scaled node state."""
        model, scaling = self.model, self.scaling
        v, theta = ca.MX.sym("v", model.nv), ca.MX.sym("theta", model.theta.numel())
        unit = step_function(model, scaling, self.method)
        after = unit(scaling.offset + scaling.scale * v, theta, 1)
        return ca.Function(
            "next", [v, theta], [(after - scaling.offset[model.nu :]) / scaling.scale[model.nu :]]
        )

    def remembered_inputs(self) -> ca.SX:
        """What the remembered inputs are at the next node."""
        model, offset, scale = self.model, self.scaling.offset, self.scaling.scale
        places = enumerate(model.remembered, model.nv - len(model.remembered))
        after = [(offset[i] + scale[i] * self.u[i] - offset[j]) / scale[j] for j, i in places]
        return ca.vertcat(ca.SX(0, 1), *after)

    def cold_point(self, root: Array, realisation: int) -> Array:
        """The scaled v at which every node of a cold plan starts."""
        if self.chosen.get("start", "target") == "target":
            return self.target(realisation)
        inputs = self.scaled(self.design.start)[: self.model.nu]
        return np.r_[np.clip(inputs, *self.bounds[:, : self.model.nu]), root]

    def target(self, realisation: int) -> Array:
        """The scaled steady v."""
        fields = self.phase.targets[realisation]
        return self.scaled(np.r_[fields["u"], fields["x"]])

    def data_values(self, stage: int, realisation: int) -> Array:
        """Numbers for `data`."""
        fields, table, v = (
            self.phase.targets[realisation],
            self.phase.table,
            self.target(realisation),
        )
        parameters = table[min(stage, len(table) - 1)]
        theta = self.model.theta_values(parameters, realisation, v, fields.get("weights"), stage)
        known = fields | {"x": v[self.model.nu :]}
        leaf = [
            np.ravel(known.get(key, np.zeros(s.numel()))) for key, s in self._leaf_symbols.items()
        ]
        return np.concatenate([theta, *leaf])

    def data_table(self, realisation: int) -> Array:
        """The same, with a row for each stage."""
        rows = np.tile(self.data_values(1, realisation), (self.horizon + 1, 1))
        table = self.phase.table
        rows[:, : table.shape[1]] = table[np.minimum(np.arange(len(rows)), len(table) - 1)]
        rows[0] = self.data_values(0, realisation)
        return rows

    def configure(self, chosen: Mapping[str, Any]) -> None:
        """Options that are not given take their defaults."""
        self.chosen = {name: values[0] for name, values in self.OPTIONS.items()} | dict(chosen)
        self.cold = True

    @classmethod
    def matters(cls, name: str, chosen: Mapping[str, Any]) -> bool:
        """Whether this option has any effect beside the others."""
        return True

    def prepare(self) -> None:
        """Build all that the chosen options need."""

    def enter(self, phase: Phase) -> None:
        """New parameters leave the warm start, unless the peer does better without."""
        self.phase, self.stale = phase, True
        self.cold |= self.chosen.get("restart", False)

    def look_ahead(self, phase: Phase) -> None:
        """A preview has moved on, which leaves the warm start."""
        if self.manifest.uses_targets:
            point = self._designer.point(phase.table[-1])
            phase = replace(
                phase,
                targets=target_fields(self.design, point) if point.targets else self.phase.targets,
            )
        self.phase, self.stale = phase, True

    def reset(self) -> None:
        self.previous, self.cold = self.design.start[: self.model.nu], True

    def step(self, x: Array) -> PeerStep:
        """Solve for the measured state; if a warm start fails, once more from cold."""
        model, v = self.model, self.design.start.copy()
        v[model.nu : model.nu + model.nd] = x
        v[model.nv - len(model.remembered) :] = self.previous[list(model.remembered)]
        v = make_consistent(model, v, model.theta_values(self.phase.table[0], model.nominal))
        root, began, self.feedback_seconds = self.scaled(v)[model.nu :], busy_clock(), np.nan
        u, solved, iterations, seconds, objective = self.solve(root)
        if not solved and not self.cold:
            self.cold = True
            u, solved, more, longer, objective = self.solve(root)
            iterations, seconds = iterations + more, seconds + longer
        busy = min(seconds, busy_clock() - began)
        u = np.clip(np.nan_to_num(u), *self.bounds[:, : model.nu])
        self.previous = self.scaling.offset[: model.nu] + self.scaling.scale[: model.nu] * u
        self.cold, self.stale = not solved, False
        status = "solved" if solved else "failed"
        rest = objective * self.scaling.cost, busy, np.fmin(self.feedback_seconds, seconds)
        return PeerStep(self.previous, status, self.horizon, iterations, seconds, *rest)

    def solve(self, root: Array) -> tuple[Array, bool, int, float, float]:
        """The scaled first input, success, iterations, seconds, and the scaled objective."""
        raise NotImplementedError
