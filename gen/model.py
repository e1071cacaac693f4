"""A Problem checked as a whole and laid out as the solver sees it, in the user's units."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array, check_finite, to_vector

from .emit import check_generable
from .options import RK4, Collocation, Integrator
from .problem import Problem
from .statement import Constraint, Statement
from .symbols import Variable, check_name, column, free_symbol, stack

MAX_REALISATIONS = 1000


@dataclass(frozen=True, eq=False)
class Row:
    """One scalar constraint: a bound on v[variable], or a general one if `variable` is None.

    A row that involves an input holds on the inner nodes, and any other on all nodes but the
    root. An input row with an uncertain parameter is there once per realisation, and holds on
    the nodes that have a child with that `realisation`.
    """

    name: str
    expression: ca.SX
    lower: float
    upper: float
    soft: float | None
    on_input: bool
    variable: int | None = None
    realisation: int | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """A node's variables are v = (u, x, z, previous u), and its state is v without u.

    Expressions also see theta = (p, later, w, target, weights): the parameters, 0 at the root and
    1 elsewhere, the uncertain parameters, the steady v, and the Gershgorin weights. The last two
    are empty unless used.
    """

    name: str
    sample_time: float
    time_unit: str
    integrator: Integrator | None
    inputs: tuple[Variable, ...]
    states: tuple[Variable, ...]
    algebraics: tuple[Variable, ...]
    parameters: tuple[Variable, ...]
    uncertain: tuple[Variable, ...]
    remembered: tuple[int, ...]  # the inputs whose previous value is part of the state
    v: ca.SX
    later: ca.SX
    target: ca.SX
    weights: ca.SX
    discrete: bool
    dynamics: ca.SX  # dx/dt, or the next x
    residual: ca.SX
    cost: ca.SX
    regularisation: ca.SX
    final: ca.SX
    has_final_cost: bool
    margin: float | None  # of the Gershgorin weights
    balances: ca.SX | None
    rows: tuple[Row, ...]  # bounds first; every input has one
    steady_rows: tuple[Constraint, ...]
    realisations: Array  # one row of uncertain values each
    probabilities: Array
    points: dict[str, Array]  # parameter values; the first is in force at the start

    @property
    def nu(self) -> int:
        return len(self.inputs)

    @property
    def nd(self) -> int:
        """The number of differential, that is measured, states."""
        return len(self.states)

    @property
    def nv(self) -> int:
        return int(self.v.numel())

    @property
    def nx(self) -> int:
        return self.nv - self.nu

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """The declaration behind each element of v."""
        again = tuple(self.inputs[i] for i in self.remembered)
        return self.inputs + self.states + self.algebraics + again

    @cached_property
    def theta(self) -> ca.SX:
        return ca.vertcat(
            stack(self.parameters), self.later, stack(self.uncertain), self.target, self.weights
        )

    @cached_property
    def nominal(self) -> int:
        """The realisation nearest to the mean."""
        spread = np.ptp(self.realisations, axis=0)
        off = self.realisations - self.probabilities @ self.realisations
        return int(np.argmin(((off / np.where(spread > 0, spread, 1)) ** 2).sum(axis=1).round(9)))

    @property
    def first_point(self) -> Array:
        return next(iter(self.points.values()))

    def theta_values(
        self,
        parameters: Array,
        realisation: int,
        target: Array | None = None,
        weights: Array | None = None,
        later: bool = True,
    ) -> Array:
        """Numbers for theta."""
        parts = [parameters, np.array([float(later)]), self.realisations[realisation]]
        for symbol, values in ((self.target, target), (self.weights, weights)):
            parts.append(np.zeros(symbol.numel()) if values is None else values[: symbol.numel()])
        return np.concatenate(parts)

    def function(self, *outputs: ca.SX) -> ca.Function:
        """The outputs as a function of (v, theta)."""
        return ca.Function("part", [self.v, self.theta], list(outputs))


def build_model(problem: Problem) -> Model:
    """Check the problem, and raise an InputError for the first thing that is wrong."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a forestep.gen.Problem; got {type(problem).__name__}.")
    told = problem._statement
    _check_complete(problem, told)
    inputs, states, algebraics = (told.variables[k] for k in ("input", "state", "algebraic"))
    own = inputs + states + algebraics
    realisations, probabilities = _realisations(told)

    constraints = [c for c in told.constraints if not c.steady_only]
    for each in inputs:
        if each.max_change is not None:
            change, limit = each.symbol - told.before(each), each.max_change
            constraints.append(
                Constraint(f"change({each.name})", change, -limit, limit, None, False)
            )
    cost, regularisation, final = (
        ca.densify(sum(terms, ca.SX(0))) for terms in (told.costs, told.regularisers, told.finals)
    )
    used = column(
        [cost, regularisation, final, *(c.expression for c in told.constraints + constraints)]
    )
    remembered = [i for i, each in enumerate(inputs) if ca.depends_on(used, told.before(each))]
    v = column([stack(own), *(told.before(inputs[i]) for i in remembered)])

    later, weights = ca.SX.sym("later"), ca.SX(0, 1)
    target = column([told.target(each) for each in own])
    if told.gershgorin:
        weights = ca.SX.sym("weight", len(inputs) + len(states))
        terms = weights * (v - column([target, v[len(own) :, 0]]))[: weights.numel()] ** 2
        on_states = ca.sum1(terms[len(inputs) :])
        regularisation = regularisation + ca.sum1(terms[: len(inputs)]) + later * on_states
        final = final + on_states
    elif not ca.depends_on(used, target):
        target = ca.SX(0, 1)
    balances = told.gershgorin.balances if told.gershgorin else None

    model = Model(
        name=check_name(problem.name, "problem"),
        sample_time=problem.sample_time,
        time_unit=str(problem.time_unit),
        integrator=problem.integrator,
        inputs=tuple(inputs),
        states=tuple(states),
        algebraics=tuple(algebraics),
        parameters=tuple(told.variables["parameter"]),
        uncertain=tuple(told.variables["uncertain"]),
        remembered=tuple(remembered),
        v=v,
        later=later,
        target=target,
        weights=weights,
        discrete=told.discrete,
        dynamics=column([told.dynamics[state.name] for state in states]),
        residual=column(told.residuals),
        cost=cost,
        regularisation=regularisation,
        final=final,
        has_final_cost=bool(told.finals),
        margin=told.gershgorin.margin if told.gershgorin else None,
        balances=None if balances is None else told.expression(balances, "balances"),
        rows=tuple(_rows(told, own, constraints, realisations)),
        steady_rows=tuple(c for c in told.constraints if c.steady_only),
        realisations=realisations,
        probabilities=probabilities,
        points=_points(told),
    )
    _check_expressions(model)
    _check_algebraic_timing(model)
    return model


def _check_complete(problem: Problem, told: Statement) -> None:
    for kind in ("state", "input"):
        if not told.variables[kind]:
            raise InputError(f"The problem has no {kind}. Declare one with {kind}().")
    for state in told.variables["state"]:
        if state.name not in told.dynamics:
            raise InputError(
                f"The state {state.name!r} has no equation. Give it one with ode() or next()."
            )
    for each in told.variables["input"]:
        reach = each.max_change or math.inf
        if each.start is not None and not each.lower - reach <= each.start <= each.upper + reach:
            raise InputError(
                f"The input {each.name!r} starts at {each.start:g}, more than its max_change "
                "outside its bounds. Correct its start."
            )
    if not told.costs + told.finals:
        raise InputError("The problem has no cost. Give it one with minimize().")
    algebraics = told.variables["algebraic"]
    if len(algebraics) != len(told.residuals):
        raise InputError(
            f"There are {len(algebraics)} algebraic variables and {len(told.residuals)} algebraic "
            "equations. Give one equation() for each."
        )
    if not isinstance(problem.integrator, RK4 | Collocation | None):
        raise InputError(f"integrator must be RK4() or Collocation(); got {problem.integrator!r}.")
    if told.discrete and (algebraics or problem.integrator):
        raise InputError(
            "Discrete dynamics take no integrator and no algebraic variable: use ode()."
        )
    if algebraics and isinstance(problem.integrator, RK4):
        raise InputError("RK4 cannot integrate algebraic equations. Use integrator=Collocation().")


def _realisations(told: Statement) -> tuple[Array, Array]:
    names = [each.name for each in told.variables["uncertain"]]
    if told.combinations:
        listed, probabilities = told.combinations
        values = np.array([to_vector(each, names, "uncertain parameter") for each in listed])
        return check_finite(values, names, "uncertain parameter"), probabilities
    axes = []
    for name, axis in zip(names, told.grid, strict=True):
        if axis is None:
            raise InputError(
                f"The uncertain {name!r} has no values. Give values or realisations()."
            )
        axes.append(list(zip(*axis, strict=True)))
    count = math.prod(map(len, axes))
    if count > MAX_REALISATIONS:
        raise InputError(
            f"The uncertain parameters give {count:,} realisations, and the limit is "
            f"{MAX_REALISATIONS:,}. List the combinations that matter with realisations()."
        )
    grid = np.array([each[::-1] for each in itertools.product(*axes[::-1])])
    grid = grid.reshape(count, len(names), 2)
    return grid[:, :, 0], grid[:, :, 1].prod(axis=1)


def _rows(
    told: Statement, own: Sequence[Variable], constraints: Sequence[Constraint], realisations: Array
) -> list[Row]:
    inputs, uncertain = stack(told.variables["input"]), stack(told.variables["uncertain"])
    rows = [
        Row(each.name, each.symbol, each.lower, each.upper, each.soft, i < inputs.numel(), i)
        for i, each in enumerate(own)
        if i < inputs.numel() or np.isfinite([each.lower, each.upper]).any()
    ]
    for c in constraints:
        on_input = ca.depends_on(c.expression, inputs)
        if on_input and ca.depends_on(c.expression, uncertain):
            for r, values in enumerate(realisations):
                fixed = ca.substitute(c.expression, uncertain, ca.SX(ca.DM(values)))
                rows.append(Row(c.name, fixed, c.lower, c.upper, c.soft, True, realisation=r))
        else:
            rows.append(Row(c.name, c.expression, c.lower, c.upper, c.soft, on_input))
    return rows


def _points(told: Statement) -> dict[str, Array]:
    names = [each.name for each in told.variables["parameter"]]
    declared = np.array([each.start for each in told.variables["parameter"]], dtype=float)
    check_finite(declared, names, "parameter")
    points = {
        name: check_finite(to_vector(values, names, "parameter", declared), names, "parameter")
        for name, values in told.points.items()
    }
    first = next((name for name in points if np.array_equal(points[name], declared)), None)
    if first is None and "DEFAULT" in map(str.upper, points):
        raise InputError("The operating point 'default' is the declared values. Rename yours.")
    return {first or "default": declared} | points


def _check_expressions(model: Model) -> None:
    own = model.inputs + model.states + model.algebraics + model.parameters + model.uncertain
    if len({each.symbol.element_hash() for each in own}) != len(own):
        raise InputError("One CasADi symbol is declared as two variables. Give each its own.")
    equations = [
        (f"The equation of {state.name!r}", model.dynamics[i])
        for i, state in enumerate(model.states)
    ]
    equations.append(("An algebraic equation", model.residual))
    others = [("The cost", model.cost + model.regularisation), ("The final cost", model.final)]
    others += [(f"The constraint {c.name!r}", c.expression) for c in model.rows + model.steady_rows]
    if model.balances is not None:
        equations.append(("Gershgorin's balances", model.balances))
    for parts, known in ((equations, [stack(own)]), (others, [model.v, model.theta])):
        for what, expression in parts:
            function = ca.Function("part", known, [expression], {"allow_free": True})
            if function.has_free():
                name = function.get_free()[0]
                if name.startswith(("previous(", "steady(")) and parts is equations:
                    raise InputError(f"{what} uses {name}, which only costs and constraints can.")
                raise free_symbol(what, name)
            check_generable(function, what)
    if ca.depends_on(model.final, stack(model.inputs)):
        raise InputError("The final cost uses an input, but the plan ends with a state. Remove it.")


def _check_algebraic_timing(model: Model) -> None:
    """At a node, z belongs to the input before. One that jumps with the input must not meet it."""
    if not model.algebraics:
        return
    u, z, random = stack(model.inputs), stack(model.algebraics), np.random.default_rng(0)

    def pattern(expression: ca.SX, symbols: ca.SX) -> Array:
        filled = ca.DM(ca.jacobian(expression, symbols).sparsity(), 1).full()
        return filled * random.uniform(1, 2, filled.shape)

    jumps = (
        np.abs(np.linalg.lstsq(pattern(model.residual, z), pattern(model.residual, u))[0]) > 1e-9
    )
    slope = ca.gradient(model.cost + model.regularisation, u)
    parts = [("The cost", slope)]
    parts += [(f"The constraint {r.name!r}", r.expression) for r in model.rows if r.on_input]
    for what, expression in parts:
        for each, follows in zip(model.algebraics, jumps.any(axis=1), strict=True):
            if follows and ca.depends_on(expression, each.symbol):
                raise InputError(
                    f"{what} combines an input with {each.name!r}, which jumps with the inputs and "
                    "at a sample still belongs to the ones before. Declare the combination as an "
                    "algebraic variable with its own equation(), and use that."
                )
