"""The checks of a problem as a whole. Each raises an InputError with the cause and the remedy."""

import itertools
import math
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array

from .conflicts import conflict
from .declarations import Statement
from .model import Model
from .operations import check_generable
from .options import RK4, Collocation
from .problem import Problem
from .symbols import free_symbol, stack, structure


def check_complete(problem: Problem, told: Statement) -> None:
    """Every variable has its equation, and the integrator suits them."""
    for kind in ("state", "input"):
        if not told.variables[kind]:
            raise InputError(f"The problem has no {kind}. Declare one with {kind}().")
    for state in told.variables["state"]:
        if state.name in told.rates and state.name in told.discrete:
            raise conflict("next", "rate", f"The state {state.name!r}")
        if state.name not in told.dynamics and state.name not in told.rates:
            raise InputError(
                f"The state {state.name!r} has no equation. Give it one with ode() or next(), "
                "or use its rate() in an equation()."
            )
    for each in told.variables["input"]:
        reach = each.max_change or math.inf
        if each.start is not None and not each.lower - reach <= each.start <= each.upper + reach:
            raise InputError(
                f"The input {each.name!r} starts at {each.start:g}, more than its max_change "
                "outside its bounds. Correct its start."
            )
    if not told.costs + told.integrands + told.finals:
        raise InputError("The problem has no cost. Give it one with minimize().")
    algebraics = told.variables["algebraic"]
    implicit = len(told.rates.keys() - told.dynamics.keys())
    if implicit and len(algebraics) + implicit != len(told.residuals):
        raise InputError(
            f"There are {implicit} states with only a rate(), {len(algebraics)} algebraic "
            f"variables and {len(told.residuals)} equations. Give one equation() for each."
        )
    if len(algebraics) + implicit != len(told.residuals):
        raise InputError(
            f"There are {len(algebraics)} algebraic variables and {len(told.residuals)} algebraic "
            "equations. Give one equation() for each."
        )
    if not isinstance(problem.integrator, RK4 | Collocation | None):
        raise InputError(f"integrator must be RK4() or Collocation(); got {problem.integrator!r}.")
    if problem.integrator and all(each.name in told.discrete for each in told.variables["state"]):
        raise conflict("next", "integrator")
    if (algebraics or told.rates) and isinstance(problem.integrator, RK4):
        raise conflict("rk4", "algebraic")


def check_expressions(model: Model) -> None:
    """Every expression uses known symbols only, and has a C form."""
    own = model.inputs + model.states + model.algebraics + model.parameters + model.uncertain
    if len({each.symbol.element_hash() for each in own}) != len(own):
        raise InputError("One CasADi symbol is declared as two variables. Give each its own.")
    equations = [
        (f"The equation of {state.name!r}", model.dynamics[i])
        for i, state in enumerate(model.states)
    ]
    equations.append(("An algebraic equation", model.residual))
    others = [("The cost", model.cost + model.regularisation), ("The final cost", model.final)]
    if ca.depends_on(model.accrual, model.v[model.nv - len(model.remembered) :, 0]):
        raise conflict("integrate", "change")
    others += [(f"The constraint {c.name!r}", c.expression) for c in model.rows + model.steady_rows]
    if model.balances is not None:
        equations.append(("Gershgorin's balances", model.balances))
    for parts, known in (
        (equations, [stack(own), model.timing.length]),
        (others, [model.v, model.theta]),
    ):
        for what, expression in parts:
            function = ca.Function("part", known, [expression], {"allow_free": True})
            if function.has_free():
                name = function.get_free()[0]
                if name.startswith(("previous(", "steady(")) and parts is equations:
                    raise conflict("dynamics", "change", what, name)
                raise free_symbol(what, name)
            check_generable(function, what)
    if ca.depends_on(model.final, stack(model.inputs)):
        raise conflict("final cost", "input")


def check_measurements(model: Model) -> None:
    """Each sensor reads the plant, and nothing drifts unless something is measured."""
    if model.drifting and not model.measurements:
        raise InputError(
            f"The parameter {model.drifting[0].name!r} has a drift, but nothing is measured to "
            "estimate it from. Declare the sensors with measure(), or leave the drift out."
        )
    known = stack(model.states + model.algebraics + model.parameters + model.uncertain)
    for each in model.measurements:
        what = f"The measurement {each.name!r}"
        function = ca.Function("part", [known], [each.expression], {"allow_free": True})
        free = function.get_free()
        if ca.depends_on(each.expression, stack(model.inputs)) or "(" in "".join(free):
            raise conflict("measure", "input", what, free[0])
        if free:
            raise free_symbol(what, free[0])
        check_generable(function, what)


def check_between(model: Model) -> None:
    """Only a model in continuous time has values between its samples."""
    name = next((row.name for row in model.rows if row.between), None)
    if name and model.discrete:
        raise conflict("between", "next", repr(name))


def check_algebraic_timing(model: Model) -> None:
    """At a node, z belongs to the input before. One that jumps with the input must not meet it."""
    if not model.algebraics:
        return
    u = stack(model.inputs)
    slope = ca.gradient(model.node_cost + model.regularisation, u)
    parts = [("The cost", slope)]
    parts += [(f"The constraint {r.name!r}", r.expression) for r in model.rows if r.on_input]
    for what, expression in parts:
        for each, follows in zip(model.algebraics, tied_algebraics(model, u), strict=True):
            if follows and ca.depends_on(expression, each.symbol):
                raise conflict("jumping algebraic", "input", what, repr(each.name))


def check_stepped_timing(model: Model) -> None:
    """Discrete dynamics see z as solved within the sample, and the next node holds that z."""
    if not model.algebraics or not any(model.stepped):
        return
    stepped = stack([model.states[i] for i in model.jumping])
    flowing = stack([s for i, s in enumerate(model.states) if i not in model.jumping])
    behind = tied_algebraics(model, stepped) | model.discrete
    lagging = stack([model.algebraics[i] for i in np.flatnonzero(behind)])
    present = ca.vertcat(stepped, stack(model.inputs))
    parts = [(f"The constraint {row.name!r}", row.expression) for row in model.rows]
    mixed = [w for w, e in parts if ca.depends_on(e, lagging) and ca.depends_on(e, present)]
    if ca.depends_on(ca.gradient(model.node_cost, present), lagging):
        mixed.append("The cost")
    if mixed:
        raise conflict("lagging algebraic", "next", mixed[0])
    moving = [model.algebraics[i] for i in np.flatnonzero(tied_algebraics(model, flowing))]
    for i, each in itertools.product(model.jumping, moving):
        if ca.depends_on(model.dynamics[i], each.symbol):
            raise conflict("flowing algebraic", "next", repr(model.states[i].name), repr(each.name))


def tied_algebraics(model: Model, symbols: ca.SX) -> Any:
    """For each algebraic variable, whether the equations tie it to any of these symbols."""
    random = np.random.default_rng(0)

    def pattern(variables: ca.SX) -> Array:
        filled = structure(ca.jacobian(model.residual, variables))
        return filled * random.uniform(1, 2, filled.shape)

    slopes = np.linalg.lstsq(pattern(stack(model.algebraics)), pattern(symbols), rcond=None)[0]
    return (np.abs(slopes) > 1e-9).any(axis=1)
