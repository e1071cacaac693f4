"""acados as its own users run it: its integrators, its derivative code, and nothing of ours."""

import ctypes as ct
import functools
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from forestep.gen import Collocation
from forestep.gen.codegen.acados.location import acados_home
from forestep.gen.codegen.acados.runner import run_template
from forestep.runtime import Controller
from forestep.runtime.values import Array

from .base import TOLERANCES, CannotPose, Peer, compile_library

_DISTANT = 1e3


class Acados(Peer):
    """Timed by acados's own clock, so shifting and passing data cost it nothing.

    It is given no terminal region; a row counts only if the closed loop agrees all the same.
    """

    SOLVER = "SQP"
    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = {
        "tolerance": TOLERANCES,
        "line_search": (0, 1),
        "unrolled": (False, True),  # the whole sample as one CasADi expression
        "shift": (0, 1),
        "stages_per_block": (1, 3, 5, 10),
        "speed_mode": (0, 1),
        "warm_qp": (0, 1),
        "square_root": (0, 1),
        "curvature": (1, 0),  # of the dynamics
    }

    def __init__(self, controller: Controller, horizon: int, depth: int) -> None:
        super().__init__(controller, horizon, depth)
        if self.depth:
            raise CannotPose("acados solves chains, not trees")
        self.needs_plain_limits()
        self._build = functools.cache(self._compile)
        self._release: Any = None
        self.configure(self.chosen)

    def _compile(self, unrolled: bool) -> ct.CDLL:
        model, method, nu = self.model, self.design.integrator, self.model.nu
        bounds = np.clip(self.bounds, -_DISTANT, _DISTANT)
        bounded = np.flatnonzero(np.isfinite(self.bounds[:, nu:]).any(axis=0))
        fields: dict[str, Any] = {"model.name": "peer", "dims.N": self.horizon}
        fields |= {"cost.cost_type": "EXTERNAL", "cost.cost_type_e": "EXTERNAL"}
        fields |= {
            "parameter_values": np.zeros(self.data.numel()),
            "constraints.x0": np.zeros(model.nx),
        }
        fields["constraints.idxbu"] = np.arange(nu)
        for side, values in zip("lu", bounds, strict=True):
            fields[f"constraints.{side}bu"] = values[:nu]
            for end in ("", "_e"):
                fields[f"constraints.idxbx{end}"] = bounded
                fields[f"constraints.{side}bx{end}"] = values[nu:][bounded]
        options: dict[str, Any] = {"tf": float(self.horizon), "hessian_approx": "EXACT"}
        options |= {"nlp_solver_type": self.SOLVER, "nlp_solver_max_iter": 100}
        symbols = {"x": self.x, "u": self.u, "p": self.data}
        expressions = {"cost_expr_ext_cost": self.cost, "cost_expr_ext_cost_e": self.final}
        if unrolled:
            options["integrator_type"] = "DISCRETE"
            expressions["disc_dyn_expr"] = ca.cse(self.next_state().expand()(model.v, model.theta))
        else:
            rate, symbols["xdot"] = self.scaling.rate(model), ca.SX.sym("xdot", model.nx)
            expressions |= {"f_expl_expr": rate, "f_impl_expr": symbols["xdot"] - rate}
            options |= {
                "integrator_type": "ERK",
                "sim_method_num_steps": method and method.substeps,
            }
        if isinstance(method, Collocation):
            scheme = "GAUSS_RADAU_IIA" if method.scheme == "radau" else "GAUSS_LEGENDRE"
            options |= {"integrator_type": "IRK", "collocation_type": scheme}
            options |= {"sim_method_num_stages": method.points, "sim_method_newton_iter": 3}
        files = run_template(
            symbols, expressions, fields | {f"solver_options.{k}": v for k, v in options.items()}
        )
        files["acados_solver_peer.inc"] = files.pop("acados_solver_peer.c")
        files["driver.c"] = Path(__file__).with_name("acados_driver.c").read_text(encoding="utf-8")
        include, lib = acados_home() / "include", acados_home() / "lib"
        flags = [f"-I{include / part}" for part in ("", "blasfeo/include", "hpipm/include")]
        files["driver.c"] = (
            f"#define PEER_ITERATES {int(self.SOLVER == 'SQP')}\n{files['driver.c']}"
        )
        link = [
            f"-L{lib}",
            f"-Wl,-rpath,{lib}",
            "-lfs022_acados",
            "-lfs022_hpipm",
            "-lfs022_blasfeo",
        ]
        return ct.CDLL(str(compile_library(files, flags, link)))

    def configure(self, chosen: Mapping[str, Any]) -> None:
        super().configure(chosen)
        discrete = self.model.discrete or bool(self.model.remembered)
        if isinstance(self.design.integrator, Collocation):
            if discrete:
                raise CannotPose("input changes are connected for explicit integrators only")
            self._library = self._build(False)
        else:
            self._library = self._build(discrete or chosen["unrolled"])
        blocks = -(-self.horizon // chosen["stages_per_block"])
        keys = ("speed_mode", "warm_qp", "square_root", "curvature", "line_search")
        self._library.peer_create.restype = ct.c_void_p
        options = (ct.c_int * 6)(blocks, *(chosen[key] for key in keys))
        self._capsule = ct.c_void_p(
            self._library.peer_create(options, ct.c_double(chosen["tolerance"]))
        )
        if self._release:
            self._release()
        self._release = weakref.finalize(self, self._library.peer_destroy, self._capsule)

    def solve(self, root: Array) -> tuple[Array, bool, int, float, float]:
        model = self.model
        if self.cold or self.stale:
            data = np.array([self.data_values(k, model.nominal) for k in range(self.horizon + 1)])
            self._library.peer_set_data(self._capsule, data.ctypes)
        if self.cold:
            multipliers = self.phase.targets[model.nominal].get("multipliers", np.zeros(model.nx))
            multipliers = multipliers * self.scaling.scale[model.nu :] / self.scaling.cost
            self._library.peer_start(
                self._capsule, self.target(model.nominal).ctypes, multipliers.ctypes
            )
        answer = np.zeros(model.nu + 2)
        shift = self.chosen["shift"] and not self.cold
        status = self._library.peer_step(self._capsule, root.ctypes, int(shift), answer.ctypes)
        return answer[:-2], status == 0, int(answer[-1]), answer[-2], np.nan


class AcadosRti(Acados):
    """One iteration per sample, which solves another problem: its cost is shown, not compared."""

    SOLVER = "SQP_RTI"
