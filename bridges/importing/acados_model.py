"""The variables and the dynamics of an AcadosOcp."""

import warnings
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen import RK4, Collocation
from forestep.gen.describe.naming import stacked_parts
from forestep.gen.describe.options import MOST_POINTS
from forestep.gen.describe.symbols import column, structure
from forestep.runtime.errors import InputError, check_choice
from forestep.runtime.values import Array

from .acados_fields import Fields
from .draft import Block, Draft, called, refusal
from .written_out import Point, collocate, extrapolated_z, runge_kutta

_SCHEMES = {"GAUSS_LEGENDRE": "legendre", "GAUSS_RADAU_IIA": "radau", "EXPLICIT_RUNGE_KUTTA": ""}


class Plant:
    """Our symbols for acados's. `z` and `t` stand in until the dynamics say what they are."""

    def __init__(self, fields: Fields, draft: Draft) -> None:
        self._fields, self._draft = fields, draft
        self._blocks = {name: self._blocks_of(name) for name in ("x", "u", "z", "p", "p_global")}
        sizes = {name: sum(shape[0] for _, shape in each) for name, each in self._blocks.items()}
        self._start = self._initial_state(sizes["x"])
        self.x = draft.declare("state", self._blocks["x"], self._start)
        self.u = draft.declare("input", self._blocks["u"])
        self.z, self.t = ca.SX.sym("z", sizes["z"]), ca.SX.sym("t")
        self._xdot = ca.SX.sym("xdot", sizes["x"])
        self._ours = {"x": self.x, "u": self.u, "z": self.z, "t": self.t, "xdot": self._xdot}
        for name, path in (("p", "parameter_values"), ("p_global", "p_global_values")):
            values = fields.vector(path, sizes[name])
            self._ours[name] = draft.declare("parameter", self._blocks[name], values)
        for name in ("x", "u", "p", "p_global"):
            draft.told.translator.alias(fields[f"model.{name}"], self._ours[name])
        self.points: list[Point] = []  # of the collocation, if that is written out
        self._z_at_start = self.z

    def _blocks_of(self, name: str) -> list[Block]:
        """The symbols' own names, unless they do not tell the elements apart."""
        symbols = self._fields[f"model.{name}"]
        if symbols is None:
            return []
        if not isinstance(symbols, ca.SX | ca.MX) or not symbols.is_valid_input():
            raise InputError(f"ocp.model.{name} is not a vector of CasADi symbols. Make it one.")
        parts = [(part.name, (part.given.numel(), 1)) for part in stacked_parts(symbols)]  # type: ignore[union-attr]
        return parts if len(dict(parts)) == len(parts) else [(name, (symbols.numel(), 1))]

    def _initial_state(self, size: int) -> Array:
        fields = self._fields
        places = fields.indices("constraints.idxbx_0", size)
        lower, upper = (fields.vector(f"constraints.{s}bx_0", len(places)) for s in "lu")
        if sorted(places) != list(range(size)) or (lower != upper).any():
            raise refusal(
                "A first state that ocp.constraints.lbx_0 and ubx_0 leave free",
                "a plan starts at the measured state",
                "Set ocp.constraints.x0",
            )
        return lower[np.argsort(places)]

    def expression(self, path: str, why: str, inner: tuple[str, ca.SX] | None = None) -> ca.SX:
        """The field in our symbols. `inner` is the field of one more symbol, and its value."""
        given, symbols = self._fields.required(path, why), []
        if not isinstance(given, ca.SX | ca.MX):
            return ca.vec(ca.SX(ca.DM(given)))
        pairs = [(f"model.{name}", ours) for name, ours in self._ours.items()]
        for name, ours in [*pairs, *([inner] if inner else [])]:
            theirs = self._fields[name]
            if isinstance(theirs, type(given)):
                if theirs.numel() != ours.numel():
                    raise InputError(
                        f"ocp.{name} has {theirs.numel()} elements. Give it {ours.numel()}."
                    )
                symbols.append((theirs, ours))
        function = ca.Function("part", [s for s, _ in symbols], [given], {"allow_free": True})
        if function.has_free():
            raise InputError(
                f"ocp.{path} uses the symbol {function.get_free()[0]!r}, which is in none of the "
                "model's x, u, z and p. Add it to one."
            )
        return called(function, [ours for _, ours in symbols], f"ocp.{path}")

    def at_start(self, value: ca.SX) -> ca.SX:
        """At a shooting node, where acados's time is 0."""
        return self.at(Point(self.x, self._z_at_start, 0.0, 1.0), value)

    def at(self, point: Point, value: ca.SX) -> ca.SX:
        symbols = ca.vertcat(self.x, self.z, self.t)
        return ca.substitute(value, symbols, column([point.x, point.z, point.time]))

    def add_dynamics(self, at_nodes: Sequence[ca.SX], integrated: ca.SX) -> None:
        """The costs and limits at the nodes, and the integrated cost, decide on the form."""
        fields, problem = self._fields, self._draft.problem
        kind = fields["solver_options.integrator_type"]
        check_choice("integrator_type", kind, ("ERK", "IRK", "LIFTED_IRK", "GNSF", "DISCRETE"))
        why, scheme = f"the integrator_type {kind}", fields["solver_options.collocation_type"]
        if kind in ("ERK", "DISCRETE") and self.z.numel():
            raise InputError(f"ocp.model.z has no equations with {why}. Use IRK.")
        if kind == "DISCRETE":
            problem.next(self.x, self.at_start(self.expression("model.disc_dyn_expr", why)))
            return
        stages, steps = self._method("stages"), self._method("steps")
        if kind == "ERK":
            self._add_explicit(self.expression("model.f_expl_expr", why), stages, steps)
            return
        check_choice("collocation_type", scheme, _SCHEMES)
        if not _SCHEMES[scheme]:
            reason = "it is an explicit method in an implicit integrator"
            raise refusal(f"The collocation_type {scheme}", reason, "Use the integrator_type ERK")
        if stages > MOST_POINTS:
            reason, remedy = f"it is above {MOST_POINTS}", "Lower it, and raise the steps"
            raise refusal("ocp.solver_options.sim_method_num_stages", reason, remedy)
        method, residual = (
            Collocation(_SCHEMES[scheme], stages, steps),
            self.expression("model.f_impl_expr", why),
        )
        if residual.numel() != self.x.numel() + self.z.numel():
            raise InputError(
                "ocp.model.f_impl_expr needs an element for each of x and z. Correct it."
            )
        if ca.depends_on(column([*at_nodes, integrated]), self.z):
            self._write_out(method, residual, "A cost or constraint on ocp.model.z")
        elif ca.depends_on(ca.vertcat(residual, integrated), self.t):
            self._write_out(method, residual, "ocp.model.t")
        else:
            self._add_implicit(residual)
            problem.integrator = method

    def _method(self, what: str) -> int:
        """acados takes a number for each stage."""
        path = f"solver_options.sim_method_num_{what}"
        counts = self._fields.vector(path)
        if np.ptp(counts):
            warnings.warn(
                f"ocp.{path} differs among the stages. forestep integrates all of them with "
                f"{counts.max():g}, which is more accurate, so its inputs may differ.",
                stacklevel=6,
            )
        return int(counts.max())

    def _check_uniform(self, what: str, remedy: str = "Use equal time steps") -> None:
        if self._draft.problem.grid:
            raise refusal(
                f"{what}, with time steps that differ,", "it needs a discrete model", remedy
            )

    def _add_explicit(self, rate: ca.SX, stages: int, steps: int) -> None:
        problem, path = self._draft.problem, "ocp.solver_options.sim_method_num_stages"
        if ca.depends_on(rate, ca.vertcat(self.t, self._xdot)) or stages not in (1, 2, 3, 4):
            raise InputError(
                f"ERK takes no t or xdot in f_expl_expr, and 1 to 4 in {path}. Use IRK."
            )
        if stages == 4:
            problem.ode(self.x, rate)
            problem.integrator = RK4(steps)
            return
        self._check_uniform(f"{path} below 4", "Set it to 4")
        after = runge_kutta(
            lambda x: ca.substitute(rate, self.x, x), self.x, problem.sample_time, stages, steps
        )
        problem.next(self.x, after)

    def _add_implicit(self, residual: ca.SX) -> None:
        """Most are explicit but for a constant matrix, and then need no rates as variables."""
        problem = self._draft.problem
        z = self._draft.declare("algebraic", self._blocks["z"])
        self._draft.told.translator.alias(self._fields["model.z"], z)
        residual = ca.substitute(residual, self.z, z)
        slopes = ca.jacobian(residual, self._xdot)
        moving = structure(slopes).any(axis=1)
        rows, others = np.flatnonzero(moving).tolist(), np.flatnonzero(~moving).tolist()
        mass: Any = ca.evalf(slopes[rows, :]).full() if slopes.is_constant() else np.zeros((0, 0))
        if len(mass) == self.x.numel() and np.linalg.matrix_rank(mass) == len(mass):
            rest = ca.substitute(residual, self._xdot, ca.SX.zeros(self.x.numel()))
            problem.ode(self.x, ca.sparsify(ca.DM(-np.linalg.inv(mass))) @ rest[rows, 0])
            problem.equation(rest[others, 0])
        else:
            problem.equation(ca.substitute(residual, self._xdot, problem.rate(self.x)))

    def _write_out(self, method: Collocation, residual: ca.SX, what: str) -> None:
        self._check_uniform(what)
        draft, last = self._draft, method.points * (method.substeps or 1)

        def unknowns(i: int) -> tuple[ca.SX, ca.SX]:
            x = draft.declare("algebraic", self._blocks["x"], self._start, f"_at{i}")
            return x, draft.declare("algebraic", self._blocks["z"], None, f"_at{i}" * (i < last))

        def require(rate: ca.SX, point: Point) -> None:
            draft.problem.equation(ca.substitute(self.at(point, residual), self._xdot, rate))

        substeps = collocate(method, self.x, draft.problem.sample_time, unknowns, require)
        draft.problem.next(self.x, substeps[-1].end)
        self.points = [point for substep in substeps for point in substep.points]
        draft.told.translator.alias(self._fields["model.z"], self.points[-1].z)
        self._z_at_start = extrapolated_z(substeps[0])  # as acados gets it
