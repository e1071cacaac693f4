"""Lays a Problem out as a Model."""

import itertools
import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size
from forestep.runtime.values import Array, check_finite, check_positive, plain, to_vector

from .consistency import check_algebraic_timing, check_complete, check_expressions
from .declarations import Constraint, Statement
from .model import Model, Row
from .problem import Problem, statement_of
from .symbols import Variable, check_name, column, stack


def build_model(problem: Problem) -> Model:
    """Check the problem, and raise an InputError for the first thing that is wrong."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a forestep.gen.Problem; got {type(problem).__name__}.")
    told = statement_of(problem)
    check_positive(plain(problem.sample_time), "sample_time")
    check_complete(problem, told)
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
        sample_time=float(problem.sample_time),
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
    check_expressions(model)
    check_algebraic_timing(model)
    return model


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
    check_size("realisations", count)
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
            check_size("constraints", len(rows) + len(realisations))
            for r, values in enumerate(realisations):
                fixed = ca.substitute(c.expression, uncertain, ca.SX(ca.DM(values)))
                rows.append(Row(c.name, fixed, c.lower, c.upper, c.soft, True, None, r, c.sided))
        else:
            rows.append(
                Row(c.name, c.expression, c.lower, c.upper, c.soft, on_input, sided=c.sided)
            )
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
