"""One acados solver, set up through its C interface, which lets each stage have its own limits."""

import ctypes as ct
import functools
import weakref
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen import Collocation
from forestep.gen.codegen.acados.location import acados_home
from forestep.runtime.values import Array

from .acados_model import AcadosModel, Functions
from .base import Peer
from .compiled import compile_functions, compile_library
from .limits import Limit

DYNAMICS = ("discrete", "erk", "irk")
QPS = ("partial", "full", "qpoases")
REGULARISATIONS = ("none", "convexify", "mirror", "project", "reduced")
_COLLOCATIONS = ("legendre", "radau")
_ENTRIES = ("", "_work", "_sparsity_in", "_sparsity_out", "_n_in", "_n_out")
_DISTANT = 1e3  # in scales; this version of acados has no one-sided limits
_MOST_ITERATIONS = 1000
_MOST_WARM_ITERATIONS = 200  # after which a cold start is tried


@functools.cache
def _driver() -> ct.CDLL:
    include, lib = acados_home() / "include", acados_home() / "lib"
    flags = [f"-I{include / part}" for part in ("", "blasfeo/include", "hpipm/include")]
    flags += ["-DACADOS_WITH_QPOASES", f"-L{lib}", f"-Wl,-rpath,{lib}", "-lfs022_acados"]
    source = Path(__file__).with_name("acados_driver.c").read_text(encoding="utf-8")
    return ct.CDLL(str(compile_library(source, flags)))


def _call(name: str, *arguments: Any) -> Any:
    """Arrays go by address. What is returned is a pointer, unless it is a solver's status."""
    function = getattr(_driver(), name)
    function.restype = ct.c_int if name == "ocp_nlp_solve" else ct.c_void_p
    given = [each.encode() if isinstance(each, str) else each for each in arguments]
    result = function(*(each.ctypes if isinstance(each, np.ndarray) else each for each in given))
    return result if name == "ocp_nlp_solve" else ct.c_void_p(result)


def _ints(values: Any) -> Any:
    return np.array(values, np.intc, ndmin=1)


def _pointed(value: Any) -> Any:
    """An option's value as acados reads it; a small int is a C bool too."""
    if isinstance(value, str):
        return value
    return np.array([value]) if isinstance(value, float) else _ints(value)


def _release(calls: list[tuple[str, Any]]) -> None:
    for name, pointer in reversed(calls):
        _call(name, pointer)


class Libraries:
    """A peer's compiled functions, each made when first asked for."""

    def __init__(self) -> None:
        self._made: dict[Any, dict[str, Any]] = {}

    def entries(self, key: Any, make: Callable[..., Functions], *arguments: Any) -> dict[str, Any]:
        """acados's name -> the addresses of a function and of those that describe it."""
        if key not in self._made:
            parts = make(*arguments)
            functions = [ca.Function(name, *ends, {"cse": True}) for name, ends in parts.items()]
            library = ct.CDLL(str(compile_functions(functions, casadi_int="int")))
            self._made[key] = {
                name: (ct.c_void_p * len(_ENTRIES))(
                    *(ct.cast(library[name + end], ct.c_void_p) for end in _ENTRIES)
                )
                for name in parts
            }
        return self._made[key]


class AcadosSolver:
    """It reads the parameters from `data`, which has a row per stage."""

    def __init__(
        self,
        peer: Peer,
        model: AcadosModel,
        libraries: Libraries,
        data: Array,
        chosen: Mapping[str, Any],
        rti: bool,
    ) -> None:
        self._peer, self._model, self._data, self._rti = peer, model, data, rti
        self._kind, self._owned = model.kind_of_dynamics(), list[tuple[str, Any]]()
        weakref.finalize(self, _release, self._owned)
        kinds = DYNAMICS.index(self._kind), QPS.index(chosen["qp"].split()[0])
        regularisation = REGULARISATIONS.index(chosen["regularisation"])
        plan = self._own("ocp_nlp_plan", "peer_plan", peer.horizon, rti, *kinds, regularisation)
        self._config = config = self._own("ocp_nlp_config", "peer_config", plan)
        self._dims = self._own("ocp_nlp_dims", "ocp_nlp_dims_create", config)
        stages = [self._limits_at(k) for k in range(peer.horizon + 1)]
        self._set_sizes(stages)
        self._in = self._own("ocp_nlp_in", "ocp_nlp_in_create", config, self._dims)
        for k, limits in enumerate(stages):
            self._set_functions(k, limits["h"], libraries, chosen["hessian"])
            self._set_limits(k, limits)
        self._options = self._own(
            "ocp_nlp_solver_opts", "ocp_nlp_solver_opts_create", config, self._dims
        )
        self._set_options(chosen)
        self._out = self._own("ocp_nlp_out", "ocp_nlp_out_create", config, self._dims)
        self._blank = self._own("ocp_nlp_out", "ocp_nlp_out_create", config, self._dims)
        self._solver = self._own(
            "ocp_nlp_solver", "ocp_nlp_solver_create", config, self._dims, self._options
        )
        _call("ocp_nlp_precompute", self._solver, self._in, self._out)

    def _own(self, kind: str, maker: str, *arguments: Any) -> Any:
        self._owned.append((f"{kind}_destroy", pointer := _call(maker, *arguments)))
        return pointer

    def _set(self, part: str, k: int, name: str, value: Any) -> None:
        _call(f"ocp_nlp_{part}_set", self._config, self._dims, self._in, k, name, value)

    def _limits_at(self, k: int) -> dict[str, list[Limit]]:
        """Bounds of inputs and of states, and other rows, in the order of acados's slacks."""
        model, groups = self._peer.model, {kind: list[Limit]() for kind in ("bu", "bx", "h")}
        for limit in self._peer.all_limits:
            if k in limit.stages and limit.realisation in (None, model.nominal):
                place = limit.variable
                groups["h" if place is None else "bu" if place < model.nu else "bx"].append(limit)
        return groups

    def _set_sizes(self, stages: list[dict[str, list[Limit]]]) -> None:
        model, both, count = self._model, (self._config, self._dims), self._peer.horizon
        sizes = {
            "nx": [len(model.kept)] * (count + 1),
            "nu": [model.u.numel()] * count + [0],
            "nz": [len(model.hidden)] * count + [0],
            "ns": [sum(each.soft for group in s.values() for each in group) for s in stages],
        }
        for name, values in sizes.items():
            _call("ocp_nlp_dims_set_opt_vars", *both, name, _ints(values))
        for k, groups in enumerate(stages):
            counts = {f"n{kind}": len(group) for kind, group in groups.items()}
            counts |= {f"ns{kind}": sum(e.soft for e in group) for kind, group in groups.items()}
            if k == 0:
                counts["nbx"] = counts["nbxe"] = len(model.kept)
            for name, value in (counts | {"nz": 0}).items():
                _call("ocp_nlp_dims_set_constraints", *both, k, name, _ints(value))
            _call("ocp_nlp_dims_set_cost", *both, k, "nz", _ints(0))

    def _set_functions(self, k: int, rows: list[Limit], made: Libraries, hessian: str) -> None:
        model, final, exact = self._model, k == self._peer.horizon, hessian == "exact"
        parts = [("cost", made.entries(("cost", final, exact), model.cost, final, exact))]
        if rows:
            parts.append(("constraints", made.entries((final, *rows), model.rows, rows, final)))
        for second in [] if final else {False, exact}:
            key = self._kind, second, self._kind == "discrete" and self._peer.method
            parts.append(("dynamics", made.entries(key, model.dynamics, self._kind, second)))
        for part, functions in parts:
            for name, entries in functions.items():
                function = _call("peer_function", entries, self._data[k], self._data.shape[1])
                self._owned.append(("peer_free_function", function))
                self._set(f"{part}_model", k, name, function)
        self._set("cost_model", k, "scaling", np.ones(1))
        if not final:
            self._set("in", k, "Ts", np.ones(1))

    def _set_limits(self, k: int, groups: dict[str, list[Limit]]) -> None:
        nu, kept = self._peer.model.nu, self._model.kept
        places = {"bu": list(range(nu)), "bx": [nu + i for i in kept]}
        fields: dict[str, Any] = {}
        for kind, group in groups.items():
            if kind in places:
                fields[f"idx{kind}"] = _ints([places[kind].index(e.variable or 0) for e in group])
            lower, upper = (
                np.array([getattr(e, end) for e in group]) for end in ("lower", "upper")
            )
            fields[f"l{kind}"] = np.maximum(lower, np.minimum(upper, 0) - _DISTANT)
            fields[f"u{kind}"] = np.minimum(upper, np.maximum(lower, 0) + _DISTANT)
            fields[f"idxs{kind}"] = soft = _ints(np.flatnonzero([e.soft for e in group]))
            fields[f"ls{kind}"] = fields[f"us{kind}"] = np.zeros(len(soft))
        if k == 0:
            fields["idxbx"] = fields["idxbxe"] = _ints(range(len(kept)))
        for name, values in fields.items():
            if values.size:
                self._set("constraints_model", k, name, values)
        priced = [each for group in groups.values() for each in group if each.soft]
        for side in "lu" if priced else "":
            self._set("cost_model", k, f"z{side}", np.array([e.linear for e in priced]))
            self._set("cost_model", k, f"Z{side}", np.array([2 * e.quadratic for e in priced]))

    def _option(self, name: str, value: Any) -> None:
        _call("ocp_nlp_solver_opts_set", self._config, self._options, name, _pointed(value))

    def _set_options(self, chosen: Mapping[str, Any]) -> None:
        """The order counts: a mode resets HPIPM's other options."""
        qp, _, detail = chosen["qp"].partition(" ")
        options: dict[str, Any] = {} if qp == "qpoases" else {"qp_hpipm_mode": chosen["mode"]}
        for residual in ("stat", "eq", "ineq", "comp"):
            options[f"{'qp_' * self._rti}tol_{residual}"] = float(chosen["tolerance"])
        warm = (2 if detail else 1) if qp == "qpoases" else chosen["warm_qp"]
        options |= {
            "exact_hess_dyn": chosen["hessian"] == "exact",
            "exact_hess_constr": chosen["hessian"] != "gauss-newton",
            "levenberg_marquardt": float(chosen["damping"]),
            "step_length": chosen.get("step_length", 1.0),
            "qp_warm_start": warm,
            "warm_start_first_qp": warm > 0,
            "qp_iter_max": _MOST_ITERATIONS if qp == "qpoases" else 50,
            "qp_cond_ric_alg": chosen["square_root"],
        }
        if qp != "qpoases":
            options["qp_mu0"] = float(chosen["barrier"])
        if qp == "partial":
            options["qp_cond_N"] = -(-self._peer.horizon // int(detail))
            options["qp_ric_alg"] = chosen["square_root"]
        if not self._rti:
            options["max_iter"] = _MOST_ITERATIONS
            if chosen["line_search"] != "none":
                options |= {"globalization": "merit_backtracking", "full_step_dual": 1}
                options["globalization_use_SOC"] = chosen["line_search"] == "corrected"
        for name, value in options.items():
            self._option(name, value)
        for name, value in self._integrator_options(chosen).items():
            for k in range(self._peer.horizon):
                at = self._config, self._options, k, f"dynamics_{name}"
                _call("ocp_nlp_solver_opts_set_at_stage", *at, _pointed(value))

    def _integrator_options(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        method = self._peer.method
        if method is None or self._kind == "discrete":
            return {}
        if not isinstance(method, Collocation):
            return {"num_steps": method.substeps, "num_stages": 4}
        return {
            "collocation_type": _COLLOCATIONS.index(method.scheme),
            "num_steps": method.substeps,
            "num_stages": method.points,
            "newton_iter": chosen["newton_steps"],
            "newton_tol": float(chosen["tolerance"]) / 100,
            "jac_reuse": chosen["reuse_jacobian"],
            "output_z": False,
            "sens_algebraic": False,
        }

    def start(self, v: Array, multipliers: Array) -> None:
        """Put every stage at a node's v, and forget all else."""
        model, nu, at = self._model, self._peer.model.nu, (self._config, self._dims, self._out)
        _call("peer_take", self._dims, self._out, self._blank, 0)
        for k in range(self._peer.horizon + 1):
            _call("ocp_nlp_out_set", *at, k, "x", v[nu:][model.kept])
            if k < self._peer.horizon:
                _call("ocp_nlp_out_set", *at, k, "u", v[:nu].copy())
                _call("ocp_nlp_out_set", *at, k, "pi", multipliers[model.kept])
                guesses = {"xdot_guess": np.zeros(len(model.kept)), "z_guess": v[nu:][model.hidden]}
                for name, guess in guesses.items() if self._kind == "irk" else ():
                    _call("ocp_nlp_set", self._config, self._solver, k, name, guess)

    def take(self, other: "AcadosSolver", ahead: int) -> None:
        """Start from a solver's iterate, which may be this one's, shifted by `ahead` stages."""
        if ahead or other is not self:
            _call("peer_take", self._dims, self._out, other.iterate, ahead)

    @property
    def iterate(self) -> Any:
        return self._out

    def solve(self, root: Array, cold: bool) -> tuple[Array, bool, int, list[float]]:
        """The first input, success, iterations, and the seconds of each phase."""
        for side in "lu":
            self._set("constraints_model", 0, f"{side}bx", root[self._model.kept])
        if not self._rti:
            self._option("max_iter", _MOST_ITERATIONS if cold else _MOST_WARM_ITERATIONS)
        seconds, iterations, u = [], _ints(0), np.zeros(self._peer.model.nu)
        for phase in (1, 2) if self._rti else (0,):
            self._option("rti_phase", phase)
            status = _call("ocp_nlp_solve", self._solver, self._in, self._out)
            _call("ocp_nlp_get", self._config, self._solver, "time_tot", clock := np.zeros(1))
            seconds.append(float(clock[0]))
        _call("ocp_nlp_get", self._config, self._solver, "sqp_iter", iterations)
        _call("ocp_nlp_out_get", self._config, self._dims, self._out, 0, "u", u)
        return u, status == 0 and bool(np.isfinite(u).all()), int(iterations[0]), seconds
