"""Lays a Problem out as a Model."""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size
from forestep.runtime.values import Array, check_finite, check_positive, plain, to_vector

from .conflicts import conflict
from .consistency import (
    check_algebraic_timing,
    check_between,
    check_complete,
    check_expressions,
    check_measurements,
    check_stepped_timing,
)
from .critical import Critical, first_kept
from .declarations import Constraint, Statement
from .model import Model, Row
from .problem import Horizon, Problem, statement_of
from .realisations import grid_of
from .symbols import Variable, check_name, column, stack
from .timing import Timing, choose_timing, repeated_over_stage


def build_model(
    problem: Problem, horizon: Horizon | None = None, scenarios: Critical | None = None
) -> Model:
    """Check the problem, and raise an InputError for the first thing that is wrong."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a forestep.gen.Problem; got {type(problem).__name__}.")
    told = statement_of(problem)
    check_positive(plain(problem.sample_time), "sample_time")
    check_complete(problem, told)
    inputs, states, algebraics = (told.variables[k] for k in ("input", "state", "algebraic"))
    states, algebraics = states + told.unmeasured, algebraics + list(told.rates.values())
    horizon = problem.horizon if horizon is None else horizon
    timing = choose_timing(told, problem.sample_time, horizon, problem.grid, problem.moves)
    inputs = [*inputs, timing.duration] if timing.duration else inputs
    own = inputs + states + algebraics
    dynamics = {name: rate.symbol for name, rate in told.rates.items()} | told.dynamics
    known_rates = [r.symbol - told.dynamics[n] for n, r in told.rates.items() if n in told.dynamics]
    stepped = tuple(state.name in told.discrete for state in states)
    grid, scenarios = grid_of(told), problem.scenarios if scenarios is None else scenarios
    kept = first_kept(told, grid, scenarios)
    critical = scenarios if len(kept) < grid.count else None
    realisations = np.array([grid.values(r) for r in kept])
    probabilities = np.array([1 / len(kept) if critical else grid.probability(r) for r in kept])
    branches = ca.SX.sym("kept", *realisations.T.shape) if critical else ca.SX(realisations.T)

    constraints = [c for c in told.constraints if not c.steady_only]
    for each in inputs:
        if each.max_change is not None:
            change, limit = each.symbol - told.before(each), each.max_change
            constraints.append(Constraint(f"change({each.name})", change, -limit, limit))
    cost, integrand, regularisation, final = (
        ca.densify(sum(terms, ca.SX(0)))
        for terms in (told.costs, told.integrands, told.regularisers, told.finals)
    )
    final = _at_a_state(told, final)
    rows = _rows(told, own, len(inputs), constraints, branches) + _hold_rows(told, timing)
    limited = [c.expression for c in told.constraints] + [row.expression for row in rows]
    used = column([cost, integrand, regularisation, final, *limited])
    solved_cost = ca.SX(0)
    if all(stepped) and algebraics:
        solved_cost, cost = _split_terms(cost, stack(algebraics))
    remembered = [i for i, each in enumerate(inputs) if ca.depends_on(used, told.before(each))]
    v = column([stack(own), *(told.before(inputs[i]) for i in remembered)])

    later, weights = ca.fmin(told.stage, 1), ca.SX(0, 1)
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
        timing=timing,
        integrator=problem.integrator,
        inputs=tuple(inputs),
        states=tuple(states),
        unmeasured=len(told.unmeasured),
        algebraics=tuple(algebraics),
        parameters=tuple(told.variables["parameter"]),
        uncertain=tuple(told.variables["uncertain"]),
        remembered=tuple(remembered),
        v=v,
        stage=told.stage,
        staged=ca.depends_on(used, told.stage)
        or any(row.span.first > 1 or (row.span.last or 0) > 0 for row in rows),
        target=target,
        weights=weights,
        stepped=stepped,
        dynamics=repeated_over_stage(
            told, timing, states, column([dynamics[state.name] for state in states])
        ),
        residual=column(told.residuals + known_rates),
        node_cost=timing.weight * cost,
        solved_cost=solved_cost,
        integrand=integrand,
        regularisation=timing.weight * regularisation,
        final=final,
        has_final_cost=bool(told.finals),
        margin=told.gershgorin.margin if told.gershgorin else None,
        balances=None if balances is None else told.expression(balances, "balances"),
        rows=tuple(rows),
        steady_rows=tuple(c for c in told.constraints if c.steady_only),
        realisations=realisations,
        probabilities=probabilities,
        grid=grid,
        kept=kept,
        critical=critical,
        branches=ca.vec(branches) if critical and any(r.realisation for r in rows) else ca.SX(0, 1),
        points=_points(told),
        measurements=tuple(told.measurements),
    )
    check_expressions(model)
    check_measurements(model)
    check_between(model)
    check_algebraic_timing(model)
    check_stepped_timing(model)
    return model


def _split_terms(total: ca.SX, symbols: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The sum of the terms that depend on the symbols, and that of the others."""
    with_them, without, left = ca.SX(0), ca.SX(0), [(ca.SX(1), total)]
    while left:
        factor, term = left.pop()
        if not ca.depends_on(term, symbols):
            without += factor * term
        elif term.is_op(ca.OP_ADD) or term.is_op(ca.OP_SUB):
            sign = 1 if term.is_op(ca.OP_ADD) else -1
            left += [(factor, term.dep(0)), (sign * factor, term.dep(1))]
        elif term.is_op(ca.OP_MUL) and term.dep(0).is_constant():
            left.append((factor * term.dep(0), term.dep(1)))
        else:
            with_them += factor * term
    return with_them, without


def _at_a_state(told: Statement, expression: ca.SX) -> ca.SX:
    """A node without an input knows the duration from the stage before."""
    if not told.duration:
        return expression
    return ca.substitute(expression, told.duration.symbol, told.before(told.duration))


def _rows(
    told: Statement,
    own: Sequence[Variable],
    nu: int,
    constraints: Sequence[Constraint],
    branches: ca.SX,
) -> list[Row]:
    inputs, uncertain = stack(told.variables["input"]), stack(told.variables["uncertain"])
    rows = [
        Row(
            v.name,
            v.symbol,
            v.lower,
            v.upper,
            v.soft,
            i < nu,
            i,
            quadratic=v.quadratic,
            span=v.span,
            between=v.between,
        )
        for i, v in enumerate(own)
        if i < nu or np.isfinite([v.lower, v.upper]).any()
    ]
    for c in constraints:
        on_input = ca.depends_on(c.expression, inputs)
        if on_input and c.final:
            raise conflict("final constraint", "input", f"The final constraint {c.name!r}")
        value = c.expression if on_input else _at_a_state(told, c.expression)
        row = Row(c.name, value, c.lower, c.upper, c.soft, on_input, between=c.between)
        row = replace(row, sided=c.sided, quadratic=c.quadratic, final=c.final, span=c.span)
        if on_input and ca.depends_on(value, uncertain):
            check_size("constraints", len(rows) + branches.size2())
            for r in range(branches.size2()):
                fixed = ca.substitute(value, uncertain, branches[:, r])
                rows.append(replace(row, expression=fixed, realisation=r, unfixed=value))
        else:
            rows.append(row)
    return rows


def _hold_rows(told: Statement, timing: Timing) -> list[Row]:
    held = [(each, timing.moves) for each in told.variables["input"] if timing.moves]
    held += [(timing.duration, 1)] if timing.duration else []
    return [
        Row(
            f"held({v.name})", v.symbol - told.before(v), 0, 0, None, True, sided=False, held_from=k
        )
        for v, k in held
    ]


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
