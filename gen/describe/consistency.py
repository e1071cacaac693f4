"""The checks of a problem as a whole. Each raises an InputError with the cause and the remedy."""

import math

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array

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


def check_algebraic_timing(model: Model) -> None:
    """At a node, z belongs to the input before. One that jumps with the input must not meet it."""
    if not model.algebraics:
        return
    u, z, random = stack(model.inputs), stack(model.algebraics), np.random.default_rng(0)

    def pattern(expression: ca.SX, symbols: ca.SX) -> Array:
        filled = structure(ca.jacobian(expression, symbols))
        return filled * random.uniform(1, 2, filled.shape)

    jumps = (
        np.abs(
            np.linalg.lstsq(pattern(model.residual, z), pattern(model.residual, u), rcond=None)[0]
        )
        > 1e-9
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
