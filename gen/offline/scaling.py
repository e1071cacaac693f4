"""The solver's scaled variables, and a first point at which the model is defined."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import scipy.optimize

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array

from ..describe.model import Model
from ..describe.operations import codes
from ..describe.symbols import column

NO_LIMIT = 1e9  # people write this and more for "none", so such a bound is the last guide to size
WIDE = 1e3  # a bound this many times further than anything else suggests may be no real one
_JUMPS = codes("FLOOR CEIL SIGN FMOD REMAINDER COPYSIGN LT LE EQ NE")


@dataclass(frozen=True, eq=False)
class Scaling:
    """v = offset + scale * (the solver's v). Rows, residuals and the cost are divided by theirs."""

    offset: Array
    scale: Array
    residual: Array
    rows: Array
    cost: float = 1.0

    def scaled(self, model: Model, expression: ca.SX) -> ca.SX:
        """The expression with v and the target standing for their scaled values."""
        n = model.target.numel()
        symbols = ca.vertcat(model.v, model.target)
        offset, scale = (np.r_[each, each[:n]] for each in (self.offset, self.scale))
        return ca.substitute(expression, symbols, offset + scale * symbols)

    def rate(self, model: Model) -> ca.SX:
        """The scaled change of x per sample, then the scaled algebraic residuals."""
        scale = self.scale[model.nu : model.nu + model.nd]
        return self.scaled(model, change_per_sample(model) / np.r_[scale, self.residual])

    def general_rows(self, model: Model) -> ca.SX:
        """The scaled rows that are not bounds."""
        pairs = zip(model.rows, self.rows, strict=True)
        return self.scaled(
            model, column([r.expression / s for r, s in pairs if r.variable is None])
        )

    def flow(self, model: Model) -> ca.SX:
        """The same, with the states that jump standing still."""
        rate = self.rate(model)
        rate[model.jumping] = 0
        return rate


def change_per_sample(model: Model) -> ca.SX:
    """The change of x per sample at the present rate, then the algebraic residuals."""
    x = model.v[model.nu : model.nu + model.nd]
    both = zip(model.stepped, ca.vertsplit(model.dynamics), ca.vertsplit(x), strict=True)
    rates = [each - now if stepped else model.per_sample(each) for stepped, each, now in both]
    return ca.vertcat(*rates, model.residual)


def exact_at_jumps(model: Model, scaling: Scaling) -> Scaling:
    """The same, but free of rounding in the variables that a floor or a comparison can see.

    Their scales become powers of two. The others are not rounded, so that the solver meets the
    same problem in any units.
    """
    parts = [model.dynamics, model.residual, model.cost, model.regularisation, model.final]
    function = model.function(*parts, *(row.expression for row in model.rows))
    nodes = function.instructions_sx()
    jumps = [k for k in range(function.n_instructions()) if function.instruction_id(k) in _JUMPS]
    if not jumps:
        return scaling
    seen = {each.element_hash() for each in ca.symvar(nodes[jumps])}
    exact = np.array([each.element_hash() in seen for each in model.v.nonzeros()])
    inputs, again = list(model.remembered), slice(model.nv - len(model.remembered), None)
    exact[inputs] = exact[again] = exact[inputs] | exact[again]
    scale = 2.0 ** np.round(np.log2(scaling.scale))
    # A value within a factor of two of the offset is moved by it without rounding.
    offset = np.round(scaling.offset / scale) * scale * (np.abs(scaling.offset) > 4 * scale)
    return replace(
        scaling,
        offset=np.where(exact, offset, scaling.offset),
        scale=np.where(exact, scale, scaling.scale),
    )


def bounds_of(model: Model) -> tuple[Array, Array]:
    """The lower and the upper bounds of v."""
    lower, upper = np.array([(each.lower, each.upper) for each in model.variables], dtype=float).T
    return lower, upper


def first_guess(model: Model, theta: Array) -> Array:
    """A v from the declared starts and bounds, with consistent algebraic variables.

    Without a start, a variable lies midway between its bounds, or else as near zero as it may.
    Where very wide bounds leave that in doubt, the model's domain and the cost decide.
    """
    lower, upper = bounds_of(model)
    declared = np.array([each.start for each in model.variables], dtype=float)
    least = np.clip(0.0, lower, upper)
    real = np.maximum(-lower, upper) < NO_LIMIT
    middle = np.where(real, (np.where(real, lower, 0) + np.where(real, upper, 0)) / 2, least)
    wide = upper - lower > WIDE * np.maximum(np.abs(least), 1)
    off_the_bound = np.clip(least + np.where(least < upper, 1, -1), lower, upper)
    guesses = [middle, np.where(wide, least, middle), np.where(wide, off_the_bound, middle)]

    function = model.function(ca.vertcat(change_per_sample(model), model.cost))
    names = [f"the equation of {each.name!r}" for each in model.states]
    names += ["an algebraic equation"] * len(model.algebraics) + ["the cost"]
    defined: list[tuple[float, Array]] = []
    errors: list[InputError] = []
    for guess in guesses:
        if len(defined) + len(errors) == 2 and defined:
            break
        try:
            v = make_consistent(model, np.where(np.isnan(declared), guess, declared), theta)
            values = function(v, theta).full().ravel()
            if not np.isfinite(values).all():
                raise InputError(
                    f"At the start values, {names[np.argmin(np.isfinite(values))]} is NaN or "
                    "infinite. Give the states and inputs `start` values at which the model is "
                    "defined."
                )
            defined.append((abs(values[-1]), v))
        except InputError as error:
            errors.append(error)
    if not defined:
        raise errors[0]
    return min(defined, key=lambda each: each[0])[1]


def make_consistent(model: Model, v: Array, theta: Array) -> Array:
    """v with the past that its inputs and measured states would leave if held, and with its z."""
    if model.unmeasured:
        v, past = v.copy(), model.function(model.dynamics[model.nm :])
        for _ in range(model.unmeasured):
            v[model.nu + model.nm : model.nu + model.nd] = past(v, theta).full().ravel()
    return solve_algebraics(model, v, theta)


def solve_algebraics(model: Model, v: Array, theta: Array) -> Array:
    """v with the algebraic equations solved for z."""
    if not model.algebraics:
        return v
    part = slice(model.nu + model.nd, model.nu + model.nd + len(model.algebraics))
    equations = model.function(model.residual, ca.jacobian(model.residual, model.v[part]))
    v = v.copy()

    def evaluate(z: Array) -> tuple[Array, Array]:
        v[part] = z
        residual, jacobian = equations(v, theta)
        return residual.full().ravel(), jacobian.full()

    guess = v[part].copy()
    for start, method in ((guess, "hybr"), (guess, "lm"), (guess + 1, "lm")):
        residual, jacobian = evaluate(
            scipy.optimize.root(evaluate, start, jac=True, method=method).x
        )
        if np.isfinite(jacobian).all() and np.isfinite(residual).all():
            try:
                step = np.linalg.solve(jacobian, residual)
            except np.linalg.LinAlgError:
                continue
            if (np.abs(step) <= 1e-6 * (1e-3 + np.abs(v[part]))).all():
                v[part] -= step
                return v
    raise InputError(
        "The algebraic equations do not fix the algebraic variables at the start values. Give "
        "these `start` values near a solution; a DAE of index above 1 must be differentiated."
    )
