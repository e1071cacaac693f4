"""IPOPT and fatrop, as CasADi ships them."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from forestep.gen.offline.steady import IPOPT_OPTIONS
from forestep.runtime import Controller
from forestep.runtime.controller import manifest_of
from forestep.runtime.values import Array

from .base import STARTS, TOLERANCES, CannotPose, Peer
from .transcription import Transcription

IPOPT_CHOICES: Mapping[str, Sequence[Any]] = {
    "tolerance": TOLERANCES,
    "mu_init": (1e-7, 1e-9, 1e-4),
    "mumps_pivot_order": (0, 7),  # AMD, automatic
    "mu_strategy": ("monotone", "adaptive"),
}
MUMPS_OPTIONS = {"mumps_permuting_scaling": 0, "mumps_scaling": 0, "fast_step_computation": "yes"}


def warm_barrier(chosen: Mapping[str, Any]) -> float:
    """The option "mu_init" is for the loosest tolerance, and shrinks with it."""
    return float(chosen["mu_init"] * chosen["tolerance"] / TOLERANCES[0])


def ipopt_options(chosen: Mapping[str, Any], cold: bool) -> dict[str, Any]:
    """Options for CasADi's nlpsol."""
    options = {name: chosen[name] for name in IPOPT_CHOICES} | {"max_iter": 500}
    options["tol"] = options.pop("tolerance")
    options |= MUMPS_OPTIONS
    options["mu_init"] = 1e-2 if cold else warm_barrier(chosen)
    if not cold:
        pushed = (
            "bound_push",
            "bound_frac",
            "slack_bound_push",
            "slack_bound_frac",
            "mult_bound_push",
        )
        options |= {f"warm_start_{name}": 1e-9 for name in pushed} | {
            "warm_start_init_point": "yes"
        }
    return (
        IPOPT_OPTIONS | {"record_time": True} | {f"ipopt.{name}": v for name, v in options.items()}
    )


class Ipopt(Peer):
    """Warm-started in primal and dual variables; timed by CasADi, without the Python around it."""

    PLUGIN = "ipopt"
    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = {
        "shift": (False, True),
        **IPOPT_CHOICES,
        "start": STARTS[::-1],
        "restart": (False, True),
    }
    RECIPES: ClassVar[Sequence[Mapping[str, Any]]] = ({"shift": True, "start": "held"}, {})
    FORM = Transcription

    def __init__(
        self, controller: Controller, horizon: int, depth: int, compiled: bool = True
    ) -> None:
        super().__init__(controller, horizon, depth)
        self._compiled = compiled
        self._forms: dict[Any, Transcription] = {}
        self._last: dict[str, Array] = {}
        self._solvers: dict[bool, ca.Function] = {}

    @property
    def form(self) -> Transcription:
        if self.method not in self._forms:
            self._forms[self.method] = self.FORM(self)
        return self._forms[self.method]

    def options(self, cold: bool) -> dict[str, Any]:
        return ipopt_options(self.chosen, cold)

    def configure(self, chosen: Mapping[str, Any]) -> None:
        super().configure(chosen)
        self._solvers = {}

    def prepare(self) -> None:
        for cold in (True, False):
            self._solver(cold)

    def _solver(self, cold: bool) -> ca.Function:
        if cold not in self._solvers:
            program, options = self.form.program, self.options(cold)
            if self._compiled:
                options["cache"] = program.compiled(self.PLUGIN)
            self._solvers[cold] = ca.nlpsol("peer", self.PLUGIN, program.nlp, options)
        return self._solvers[cold]

    def _start(self) -> dict[str, Array]:
        form, model, last = self.form, self.model, self._last
        realisations = range(len(model.probabilities))
        if self.cold or self.stale:
            self._data = ca.DM(np.hstack([self.data_table(r) for r in realisations]).ravel())
        if self.cold:
            points = [self.cold_point(self._root, r) for r in realisations]
            targets = np.array(points)[form.tree.realisation]
            w, n = np.zeros(len(form.lower)), model.nd + len(model.algebraics)
            w[form.u], w[form.x] = targets[: len(form.u), : model.nu], targets[:, model.nu :]
            w[form.points] = np.tile(
                targets[1:, model.nu : model.nu + n], form.points.shape[1] // n
            )
            return {"x0": w}
        if self.chosen["shift"] and not self.depth:
            for key, tables in (
                ("x0", form.variables),
                ("lam_x0", form.variables),
                ("lam_g0", form.constraints),
            ):
                for places in tables:
                    last[key][places[:-1]] = last[key][places[1:]]
        return last

    def solve(self, root: Array) -> tuple[Array, bool, int, float, float]:
        self._root = root
        form, start, solver = self.form, self._start(), self._solver(self.cold)
        form.lower[form.x[0]] = form.upper[form.x[0]] = start["x0"][form.x[0]] = root
        limits = {"lbx": form.lower, "ubx": form.upper, "lbg": form.g_lower, "ubg": form.g_upper}
        found = solver(p=self._data, **start, **limits)
        self._last = {f"{key}0": found[key].full().ravel() for key in ("x", "lam_x", "lam_g")}
        stats = solver.stats()
        u = self._last["x0"][form.u[0]]
        # fatrop's own clock leaves out that CasADi sets it up anew for each solve.
        seconds = stats.get("fatrop", {}).get("time_total") or stats["t_wall_total"]
        return u, stats["success"], stats["iter_count"], seconds, float(found["f"])


class Fatrop(Ipopt):
    """The same NLP; fatrop detects its stages."""

    PLUGIN = "fatrop"
    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = {
        "shift": (False, True),
        "tolerance": TOLERANCES,
        "mu_init": (1e-7, 1e-6, 1e-4, 1e-2),
        "bound_push": (1e-7, 1e-4, 1e-2),
        "refine": (True, False),
        "start": STARTS[::-1],
        "restart": (False, True),
    }

    def __init__(
        self, controller: Controller, horizon: int, depth: int, compiled: bool = True
    ) -> None:
        if depth and len(manifest_of(controller).probabilities) > 1:
            raise CannotPose("fatrop solves chains, not trees")
        super().__init__(controller, horizon, depth, compiled)

    def options(self, cold: bool) -> dict[str, Any]:
        own = {
            "print_level": 0,
            "linsol_it_ref": self.chosen["refine"],
            "tol": self.chosen["tolerance"],
            "mu_init": 1e-1 if cold else warm_barrier(self.chosen),
        }
        if not cold:
            own |= dict.fromkeys(("bound_push", "bound_frac"), self.chosen["bound_push"])
        equality = (self.form.g_lower == self.form.g_upper).tolist()
        options = {"structure_detection": "auto", "equality": equality, "fatrop": own}
        return options | {
            "print_time": False,
            "record_time": True,
            "calc_lam_p": False,
            "show_eval_warnings": False,
        }
