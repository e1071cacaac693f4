"""Reads a do-mpc controller as a Problem."""

import functools
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen import Collocation, Problem
from forestep.gen.describe.symbols import column
from forestep.runtime.values import Array
from forestep.study import Scenario

from .dompc_checks import checked_twin
from .dompc_course import course_of, following
from .draft import Block, Draft, Limit, called, numbers, refusal, steps_for
from .written_out import Point, Substep, collocate


def _blocks(struct: Any) -> list[Block]:
    """Without the empty entry that do-mpc calls `default`."""
    return [(name, struct[name].shape) for name in struct.keys() if struct[name].numel()]  # noqa: SIM118


def _elements(struct: Any) -> list[tuple[str, int | None]]:
    sizes = [(name, shape[0] * shape[1]) for name, shape in _blocks(struct)]
    return [(name, i if size > 1 else None) for name, size in sizes for i in range(size)]


def _distinct(points: Iterable[ca.SX]) -> list[ca.SX]:
    """A Radau substep ends on its last point, so do-mpc has that twice."""
    return list({id(each): each for each in points}.values())


class DoMpcReader:
    """The `problem`, and what a scenario of this many `steps` needs.

    rewind: start where the controller's history does.
    between: carry over the bounds on states between the samples. `left_between` is whether
        there were any that it left out.
    """

    def __init__(
        self,
        mpc: Any,
        steps: int | None = None,
        name: str = "mpc",
        rewind: bool = False,
        between: bool = True,
    ) -> None:
        self._mpc = mpc = checked_twin(mpc)
        self._model, settings = mpc.model, mpc.settings
        self._course = course = course_of(mpc, steps or steps_for(settings.n_horizon), rewind)
        self._horizon = horizon = int(settings.n_horizon)
        self._depth = min(settings.n_robust, horizon)
        # do-mpc adds up the slacks of all scenarios, though it averages the costs.
        weights = float(course.p.shape[1]) ** np.minimum(np.arange(horizon + 1) + 1, self._depth)
        self._draft = draft = Draft(name, settings.t_step, np.ones(horizon), weights)
        self._start = self._first_state()
        self._x = draft.declare("state", _blocks(mpc.model.x), self._start)
        self._u = draft.declare("input", _blocks(mpc.model.u), course.u0)
        self._tvp = draft.declare("parameter", _blocks(mpc.model.tvp), course.tvp[0, 0])
        self._p = self._declare_p()
        self._z = draft.declare("algebraic", _blocks(mpc.model.z), course.z0)
        inner = settings.collocation_deg * settings.collocation_ni
        inner -= settings.collocation_type == "radau"
        bounded = bool(
            mpc.model.model_type == "continuous"
            and settings.cons_check_colloc_points
            and inner
            and horizon > 1
            and np.isfinite(self._bounds("x")).any()
        )
        self._between, self.left_between = bounded and between, bounded and not between
        self._substeps: list[Substep] = []
        self._solved: dict[int, ca.SX] = {}
        self._add_dynamics()
        self._add_costs()
        self._add_bounds()
        self._add_constraints()
        self.problem: Problem = draft.finish()
        for kind in ("x", "u", "z", "tvp", "p"):
            draft.told.translator.alias(mpc.model[kind].cat, getattr(self, f"_{kind}"))
        if course.uncertain.any():
            self.problem.robust_horizon = self._depth
            self._warn_of_mixed_branches()
        draft.told.preview = {
            each.name(): ahead
            for each, ahead in zip(self._tvp.nonzeros(), course.tvp[0].T, strict=True)
            if np.ptp(ahead)
        }

    @property
    def steps(self) -> int:
        """Those for which the functions of time have data."""
        return len(self._course.tvp)

    def complete(self, scenario: Scenario) -> Scenario:
        """The plant has the first combination, unless the scenario says otherwise."""
        course, known = self._course, np.flatnonzero(~self._course.uncertain).tolist()
        held = np.repeat(course.p[:, :1, known], self._horizon + 1, axis=1)
        names = [each.name() for each in ca.vertcat(self._tvp, self._p[known, 0]).nonzeros()]
        scenario = following(scenario, names, np.concatenate([course.tvp, held], axis=2))
        return replace(scenario, realisations=list(scenario.realisations) or [0])

    def _first_state(self) -> Array | None:
        """None if it is still do-mpc's default of zero, and the plant cannot be there."""
        course, (lower, upper) = self._course, self._bounds("x")
        rest = course.tvp[0, 0], course.p[0, 0], 0
        rates = numbers(self._model._rhs_fun(course.x0, course.u0, course.z0, *rest))
        if course.x0.any() or (np.isfinite(rates) & (lower <= 0) & (upper >= 0)).all():
            return course.x0
        warnings.warn(
            "mpc.x0 is zero, which is outside the bounds or the model's domain, so the steady "
            "state stands in for it. Set mpc.x0 to where the plant starts.",
            stacklevel=4,
        )
        return None

    def _declare_p(self) -> ca.SX:
        """A parameter that the combinations differ in is uncertain, element by element."""
        draft, table, uncertain = self._draft, self._course.p[0], self._course.uncertain
        symbols: list[ca.SX] = []
        declared = []
        for name, shape in _blocks(self._model.p):
            own = range(len(symbols), len(symbols) + shape[0] * shape[1])
            if not uncertain[own].any():
                symbols += draft.declare("parameter", [(name, shape)], table[0, own]).nonzeros()
                continue
            for i in own:
                label = draft.fresh(f"{name}_{i - own.start}" if len(own) > 1 else name)
                if uncertain[i]:
                    declared.append(i)
                    symbols.append(draft.problem.uncertain(label))
                else:
                    symbols.append(draft.problem.parameter(label, table[0, i]))
        if declared:
            draft.problem.realisations(table[:, declared].tolist())
        return column(symbols)

    def _equations(self, name: str, x: ca.SX, z: ca.SX) -> ca.SX:
        noise = ca.SX.zeros(self._model.n_w)
        arguments = [x, self._u, z, self._tvp, self._p, noise]
        return called(getattr(self._model, f"_{name}_fun"), arguments, f"The model's {name}")

    def _nl_cons(self, x: ca.SX, z: ca.SX) -> ca.SX:
        arguments = [x, self._u, z, self._tvp, self._p, ca.SX.zeros(self._mpc.n_eps)]
        return called(self._mpc._nl_cons_fun, arguments, "An nl_cons")

    @functools.cached_property
    def _stage_costs(self) -> list[ca.SX]:
        mpc, u, rest = self._mpc, self._u, [self._z, self._tvp, self._p]
        lterm, scaling = called(mpc.lterm_fun, [self._x, u, *rest], "The lterm"), mpc._u_scaling.cat
        told = self._draft.told
        previous = column([told.before(each) for each in told.variables["input"]])
        if mpc.flags["rterm_fun"]:  # which do-mpc gives the input as it is, and the last one scaled
            rterm = called(mpc.rterm_fun, [self._x, u, previous / scaling, *rest], "The rterm")
            return [lterm, rterm]
        return [lterm, ca.dot(mpc.rterm_factor.cat / scaling**2, (u - previous) ** 2)]

    def _bounds(self, kind: str) -> Array:
        return np.array([numbers(getattr(self._mpc, f"_{kind}_{end}")) for end in ("lb", "ub")])

    def _reads_collocation_points(self) -> bool:
        settings, limited = self._mpc.settings, self._nl_cons(self._x, self._z)
        return bool(
            self._between
            or (settings.nl_cons_check_colloc_points and limited.numel())
            or np.isfinite(self._bounds("z")).any()
            or ca.depends_on(column([limited, *self._stage_costs]), self._z)
        )

    def _add_dynamics(self) -> None:
        problem, settings, x, z = self._draft.problem, self._mpc.settings, self._x, self._z
        if self._model.model_type == "discrete":
            problem.next(x, self._equations("rhs", x, z))
            problem.equation(self._equations("alg", x, z))
            return
        scheme, points = settings.collocation_type, settings.collocation_deg
        method = Collocation(scheme, points, settings.collocation_ni)
        if not self._reads_collocation_points():
            problem.ode(x, self._equations("rhs", x, z))
            problem.equation(self._equations("alg", x, z))
            problem.integrator = method
            return

        def unknowns(i: int) -> tuple[ca.SX, ca.SX]:
            states = self._draft.declare(
                "algebraic", _blocks(self._model.x), self._start, f"_at{i}"
            )
            return states, z if i == points * settings.collocation_ni else self._new_z(f"_at{i}")

        def require(rate: ca.SX, at: Point) -> None:
            problem.equation(rate - self._equations("rhs", at.x, at.z))
            problem.equation(self._equations("alg", at.x, at.z))

        self._substeps = collocate(method, x, settings.t_step, unknowns, require)
        problem.next(x, self._substeps[-1].end)

    def _new_z(self, suffix: str) -> ca.SX:
        return self._draft.declare("algebraic", _blocks(self._model.z), self._course.z0, suffix)

    def _z_at_start(self, substep: int) -> ca.SX:
        """With the input of this sample. It is declared when first asked for."""
        if not self._substeps:
            return self._z
        if substep and self._mpc.settings.collocation_type == "radau":
            return self._substeps[substep - 1].points[-1].z
        if substep not in self._solved:
            self._solved[substep] = z = self._new_z(f"_start{substep or ''}")
            self._draft.problem.equation(self._equations("alg", self._substeps[substep].start, z))
        return self._solved[substep]

    def _inner_x(self) -> list[ca.SX]:
        """As do-mpc lists them: each substep's points, and its end."""
        return [x for step in self._substeps for x in (*(p.x for p in step.points), step.end)]

    def _inner_z(self) -> list[ca.SX]:
        """As do-mpc lists them: each substep's start, and its points."""
        steps = enumerate(self._substeps)
        return [z for i, s in steps for z in (self._z_at_start(i), *(p.z for p in s.points))]

    def _add_costs(self) -> None:
        """do-mpc's lterm sees z at the sample's last collocation point."""
        for cost in self._stage_costs:
            self._draft.problem.minimize(cost)
        arguments = [self._x, self._tvp, self._p]
        self._draft.problem.final_cost(called(self._mpc.mterm_fun, arguments, "The mterm"))

    def _bound(self, kind: str, struct: Any, places: Iterable[ca.SX], stages: range) -> None:
        for count, values in enumerate(_distinct(places)):
            sides = zip(_elements(struct), values.nonzeros(), *self._bounds(kind), strict=True)
            for (name, i), value, lower, upper in sides:
                stem = f"{name}_final" if kind == "x_terminal" else f"{name}_bound{count or ''}"
                self._draft.limit(Limit(stem, i, value, lower, upper, stages, bound=True))

    def _add_bounds(self) -> None:
        """The last state has only the terminal bounds, and the sample before it none."""
        model, horizon, inner = self._model, self._horizon, self._inner_x()
        self._bound("u", model.u, [self._u], range(horizon))
        self._bound("x", model.x, [self._x], range(1, horizon))
        self._bound("x_terminal", model.x, [self._x], range(horizon, horizon + 1))
        if self._between:
            within = [each for each in inner if each is not inner[-1]]
            self._bound("x", model.x, within, range(horizon - 1))
        if np.isfinite(self._bounds("z")).any():
            everywhere = self._substeps and self._mpc.settings.cons_check_colloc_points
            places = self._inner_z() if everywhere else [self._z_at_start(0)]
            self._bound("z", model.z, places, range(horizon))

    def _add_constraints(self) -> None:
        mpc, plain = self._mpc, self._nl_cons(self._x, self._z)
        if not plain.numel():
            return
        uses_z = ca.depends_on(plain, self._z)
        if mpc.settings.nl_cons_check_colloc_points:
            if uses_z:
                pairs = list(zip(self._inner_x(), self._inner_z(), strict=True))
            else:
                pairs = [(x, self._z) for x in _distinct(self._inner_x())]
            places = {f"_point{i}": self._nl_cons(x, z) for i, (x, z) in enumerate(pairs, 1)}
        else:
            places = {"": self._nl_cons(self._x, self._z_at_start(0)) if uses_z else plain}
        slacks = ca.SX.sym("slack", mpc.n_eps)
        prices = numbers(
            ca.evalf(ca.gradient(called(mpc.epsterm_fun, [slacks], "A penalty"), slacks))
        )
        softened = dict(
            zip(_elements(mpc._eps), zip(prices, numbers(mpc._eps_ub), strict=True), strict=True)
        )
        for suffix, values in places.items():
            uppers = numbers(mpc._nl_cons_ub)
            for key, value, upper in zip(
                _elements(mpc._nl_cons), values.nonzeros(), uppers, strict=True
            ):
                hard = Limit(key[0] + suffix, key[1], value, -np.inf, upper, range(self._horizon))
                price, most = softened.get(key, (0.0, 0.0))
                if price < 0:
                    raise refusal(f"The penalty of {key[0]!r}", "it is negative", "Correct it")
                if price:
                    self._limit_in_tree(replace(hard, price=(price, 0.0)))
                    hard = replace(hard, stem=f"{hard.stem}_maximum")
                self._limit_in_tree(replace(hard, upper=upper + most))

    def _limit_in_tree(self, limit: Limit) -> None:
        """Where the tree branches, do-mpc holds a node to the parameters of all its children, with
        one slack. forestep does so only for a hard limit on the input."""
        uncertain = np.flatnonzero(self._course.uncertain).tolist()
        symbols, on_input = self._p[uncertain, 0], ca.depends_on(limit.value, self._u)
        solved = column([each.symbol for each in self._draft.told.variables["algebraic"]])
        if (
            ca.depends_on(limit.value, symbols)
            and not ca.depends_on(limit.value, solved)
            and (limit.price or not on_input)
        ):
            cases = np.unique(self._course.p[0][:, uncertain], axis=0)
            values = [ca.substitute(limit.value, symbols, ca.SX(ca.DM(case))) for case in cases]
            for i, value in enumerate([ca.mmax(column(values))] if limit.price else values):
                stem = f"{limit.stem}_branch{i or ''}"
                self._draft.limit(replace(limit, stem=stem, value=value, stages=range(self._depth)))
            limit = replace(limit, stages=range(self._depth, self._horizon))
        self._draft.limit(limit)

    def _warn_of_mixed_branches(self) -> None:
        """At a stage that branches, do-mpc indexes some of a child's variables by the parent."""
        mpc, final = self._mpc, self._draft.told.finals[0]
        limited = self._nl_cons(self._x, self._z)
        parts = {
            "mterm": self._depth == self._horizon and ca.depends_on(final, self._x),
            "z in the costs and nl_cons": ca.depends_on(
                column([limited, *self._stage_costs]), self._z
            ),
            "nl_cons_check_colloc_points": mpc.settings.nl_cons_check_colloc_points
            and limited.numel(),
        }
        for name in (name for name, used in parts.items() if used):
            warnings.warn(
                f"For {name}, do-mpc reads the variables of another scenario where the tree "
                "branches. forestep reads each scenario's own, so its inputs may differ.",
                stacklevel=4,
            )
