"""acados as its own users run it: its integrators, CasADi's derivatives, and nothing of ours."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from forestep.gen.describe.backends import WHY_NO_ACADOS, find_acados
from forestep.runtime import Controller
from forestep.runtime.values import Array

from .acados_model import AcadosModel
from .acados_solver import REGULARISATIONS, AcadosSolver, Libraries
from .base import STARTS, TOLERANCES, CannotPose, Peer

# Ways to solve a cold sample, where they differ from the warm ones.
_SAFE = {"qp": "partial 1", "mode": "BALANCE", "warm_qp": 0, "barrier": 1.0, "square_root": 0}
_PLAIN = _SAFE | {"hessian": "gauss-newton", "regularisation": "none", "line_search": "none"}
_FIRST: Mapping[str, Mapping[str, Any]] = {
    "alike": {},
    "line search": {"line_search": "merit"},
    "gauss-newton": _PLAIN,
    "gauss-newton, line search": _PLAIN | {"line_search": "merit"},
    "damped": _PLAIN | {"line_search": "merit", "damping": 1e-2},
    "short steps": _PLAIN | {"step_length": 0.1},
    "projected": _SAFE | {"hessian": "exact", "regularisation": "project", "line_search": "merit"},
}


class Acados(Peer):
    """Timed by acados's own clock, so shifting and passing data cost it nothing."""

    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = {
        "tolerance": TOLERANCES,
        "hessian": ("gauss-newton", "exact", "of limits"),
        "unrolled": (False, True),  # the whole sample as one CasADi expression
        # With blocks of so many stages; "hot" keeps qpOASES's factors, which suits linear plants.
        "qp": (*(f"partial {n}" for n in (5, 10, 3, 1)), "full", "qpoases", "qpoases hot"),
        "shift": (1, 0),
        "mode": ("SPEED", "BALANCE"),
        "warm_qp": (0, 2),
        "barrier": (1.0, 1e-2, 1e2),
        "square_root": (0, 1),
        "newton_steps": (3, 1, 10),
        "reuse_jacobian": (1, 0),
        "regularisation": REGULARISATIONS,
        "damping": (0.0, 1e-6, 1e-4, 1e-2),  # Levenberg-Marquardt
        "line_search": ("none", "merit", "corrected"),
        "start": STARTS,
        "first": tuple(_FIRST),
        "restart": (False, True),
    }
    RECIPES: ClassVar[Sequence[Mapping[str, Any]]] = (
        {},
        {"hessian": "exact", "start": "target", "qp": "partial 1", "mode": "BALANCE", "shift": 0},
        {"hessian": "exact", "regularisation": "project"},
        {"hessian": "exact", "mode": "BALANCE", "first": "gauss-newton, line search"},
        {"damping": 1e-2},
        {"hessian": "exact", "regularisation": "reduced", "first": "damped"},
        {"hessian": "exact", "regularisation": "convexify", "first": "projected"},
        {"line_search": "merit"},
        {"hessian": "exact", "regularisation": "mirror", "line_search": "merit"},
        {"qp": "qpoases", "damping": 1e-6},
    )

    def __init__(self, controller: Controller, horizon: int, depth: int) -> None:
        if not find_acados():
            raise CannotPose(WHY_NO_ACADOS)
        super().__init__(controller, horizon, depth)
        if self.depth:
            raise CannotPose("acados solves chains, not trees")
        self._model, self._libraries = AcadosModel(self), Libraries()
        self._data = np.zeros((horizon + 1, self.data.numel()))
        self._solvers: dict[bool, AcadosSolver] = {}

    def configure(self, chosen: Mapping[str, Any]) -> None:
        super().configure(chosen)
        self._solvers = {}

    @classmethod
    def matters(cls, name: str, chosen: Mapping[str, Any]) -> bool:
        if name in ("mode", "warm_qp", "barrier"):
            return not chosen["qp"].startswith("qpoases")
        if name in ("newton_steps", "reuse_jacobian"):
            return not chosen.get("integrator", "").startswith("rk4")
        return name != "unrolled" or chosen.get("integrator", "rk4").startswith("rk4")

    def prepare(self) -> None:
        for cold in (True, False):
            self._solver(cold)

    def _solver(self, cold: bool) -> AcadosSolver:
        """A real-time iteration starts from a converged plan."""
        changes = _FIRST[self.chosen["first"]]
        cold = cold and bool(changes or self.RTI)
        if self.chosen["qp"] == "qpoases hot" and not self._model.linear:
            raise CannotPose("qpOASES keeps its factors only if the QP's matrices are constant")
        if cold not in self._solvers:
            chosen = self.chosen | dict(changes) if cold else self.chosen
            parts = self._model, self._libraries, self._data
            self._solvers[cold] = AcadosSolver(self, *parts, chosen, self.RTI and not cold)
        return self._solvers[cold]

    def solve(self, root: Array) -> tuple[Array, bool, int, float, float]:
        model, solver = self.model, self._solver(self.cold)
        if self.cold or self.stale:
            self._data[:] = self.data_table(model.nominal)
        if self.cold:
            known = self.phase.targets[model.nominal] if self.chosen["start"] == "target" else {}
            multipliers = known.get("multipliers", 0) * self.scaling.scale[model.nu :]
            solver.start(self.cold_point(root, model.nominal), multipliers / self.scaling.cost)
        else:
            solver.take(self._last, 0)
            solver.take(solver, self.chosen["shift"])
        self._last: AcadosSolver = solver
        u, solved, iterations, seconds = solver.solve(root, self.cold)
        self.feedback_seconds = seconds[-1]
        return u, solved, iterations, sum(seconds), np.nan


class AcadosRti(Acados):
    """One iteration per sample, which solves another problem: its cost is shown, not compared."""

    RTI = True
    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = dict(Acados.OPTIONS) | {
        "tolerance": TOLERANCES[:1],
        "line_search": ("none",),
        "restart": (False,),
    }
    RECIPES: ClassVar[Sequence[Mapping[str, Any]]] = ({}, {"first": "damped"})
