"""Scales that make the solver's numbers of order one, whatever the user's units."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.linalg
import scipy.optimize

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array

from ..describe.model import Model

_TOO_WIDE = 1e3  # bounds this far apart, relative to the variable, say nothing of its scale
_ROOM = 100  # a state's scale is at most this many times its expected movement
_RESPONSE_SAMPLES = 40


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


def change_per_sample(model: Model) -> ca.SX:
    """The change of x per sample at the present rate, then the algebraic residuals."""
    x = model.v[model.nu : model.nu + model.nd]
    rate = model.dynamics - x if model.discrete else model.sample_time * model.dynamics
    return ca.vertcat(rate, model.residual)


def first_guess(model: Model, theta: Array) -> Array:
    """A v from the declared starts and bounds, with consistent algebraic variables."""
    v = np.zeros(model.nv)
    for i, each in enumerate(model.variables):
        if each.start is not None:
            v[i] = each.start
        elif np.isfinite([each.lower, each.upper]).all():
            v[i] = (each.lower + each.upper) / 2
        else:
            v[i] = np.clip(0.0, each.lower, each.upper)
    v = make_consistent(model, v, theta)
    values = model.function(change_per_sample(model), model.cost)(v, theta)
    names = [f"the equation of {each.name!r}" for each in model.states]
    names += ["an algebraic equation"] * len(model.algebraics) + ["the cost"]
    bad = np.flatnonzero(~np.isfinite(ca.vertcat(*values).full()))
    if bad.size:
        raise InputError(
            f"At the start values, {names[bad[0]]} is NaN or infinite. Give the states and inputs "
            "`start` values at which the model is defined."
        )
    return v


def make_consistent(model: Model, v: Array, theta: Array) -> Array:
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


def choose_scaling(model: Model, start: Array, target: Array, theta: Array) -> Scaling:
    """Scales from the bounds; where those say nothing, from how far each variable will move."""
    nu, n = model.nu, model.nu + model.nd
    own = n + len(model.algebraics)
    rate, rows = change_per_sample(model), ca.vertcat(*(row.expression for row in model.rows))
    parts = model.function(rate, ca.jacobian(rate, model.v), ca.jacobian(rows, model.v), rows)
    _, jacobian, row_jacobian, row_values = (_finite(each) for each in parts(target, theta))
    drift = np.abs(_finite(parts(start, theta)[0])).ravel()

    lower, upper = np.array([(each.lower, each.upper) for each in model.variables]).T
    size = np.maximum(np.abs(start), np.abs(target))
    scale = np.where(upper - lower <= _TOO_WIDE * np.maximum(size, 1), upper - lower, 0.0)
    scale[nu:] = np.nan_to_num(upper - lower, posinf=0.0)[nu:]
    given = np.array([each.scale or 0.0 for each in model.variables])
    scale = np.where(given > 0, given, scale)
    travel = np.abs(start - target)
    near = np.minimum(np.abs(target - lower), np.abs(upper - target))
    near = np.where(near <= _TOO_WIDE * np.maximum(size, 1) / 2, near, 0.0)

    def fill(part: slice, estimate: Array) -> None:
        """A range far wider than the movement would loosen every tolerance, so it is capped."""
        estimate = np.maximum(estimate, travel[part])
        cap = np.where(estimate > 1e-9 * size[part] + 1e-12, _ROOM * estimate, np.inf)
        estimate = np.maximum(estimate, np.minimum(near[part], cap))
        usable = estimate > 1e-9 * size[part] + 1e-12
        unbounded = np.where(usable, estimate, np.where(size[part] > 1e-12, size[part], 1.0))
        bounded = (
            np.minimum(scale[part], np.maximum(cap, size[part])) if part.start else scale[part]
        )
        scale[part] = np.where(
            given[part] > 0, given[part], np.where(scale[part] > 0, bounded, unbounded)
        )

    z_by_ux = -np.linalg.lstsq(jacobian[model.nd :, n:own], jacobian[model.nd :, :n])[0]
    response = _response(model, jacobian[: model.nd, :n] + jacobian[: model.nd, n:own] @ z_by_ux)
    plausible = (scale > 0) & (scale <= _TOO_WIDE * np.maximum(size, 1))
    known = np.where(plausible, scale, np.maximum(travel, near))[nu:n]
    effect = (response[known > 0] / known[known > 0, None]).max(axis=0, initial=0.0)
    fill(slice(0, nu), np.divide(1, effect, out=np.zeros(nu), where=effect > 0))
    # A fast state's rate overstates how far it moves in a sample.
    drift = drift[: model.nd] / np.maximum(1, np.abs(np.diag(jacobian[: model.nd, nu:n])))
    fill(slice(nu, n), np.maximum(response @ scale[:nu], drift))
    fill(slice(n, own), np.abs(z_by_ux) @ scale[:n])
    scale[own:] = scale[list(model.remembered)]

    residual = np.abs(jacobian[model.nd :] * scale).max(axis=1, initial=0.0)
    slope = np.abs(row_jacobian * scale).max(axis=1)
    row_scale = np.ones(len(model.rows))
    for i, row in enumerate(model.rows):
        room = min(abs(row.lower - row_values[i, 0]), abs(row.upper - row_values[i, 0]))
        # A row that is flat at the target, such as a norm, is scaled by the room it has.
        flat = slope[i] < 1e-6 * room < np.inf
        row_scale[i] = (
            scale[row.variable] if row.variable is not None else room if flat else slope[i]
        )
    return Scaling(target.copy(), scale, _nonzero(residual), _nonzero(row_scale))


def cost_scale(model: Model, scale: Array, points: list[Array], theta: Array, more: Array) -> float:
    """The largest scaled slope or curvature of the cost at the points, or of the Hessian `more`."""
    largest = np.abs(more * scale * scale[:, None]).max()
    function = model.function(*ca.hessian(model.cost + model.regularisation + model.final, model.v))
    for point in points:
        hessian, gradient = (_finite(each) for each in function(point, theta))
        largest = max(largest, np.abs(hessian * scale * scale[:, None]).max())
        largest = max(largest, np.abs(gradient.ravel() * scale).max())
    return float(largest) or 1.0


def _response(model: Model, jacobian: Array) -> Array:
    """How far each state moves per unit of each input, with any instability divided out."""
    nu = model.nu
    square = np.vstack([np.zeros((nu, jacobian.shape[1])), jacobian])
    with np.errstate(all="ignore"):
        step = _finite(
            np.eye(len(square)) + square if model.discrete else scipy.linalg.expm(square)
        )
    a, b = step[nu:, nu:], step[nu:, :nu]
    a = a / max(1.0, np.abs(np.linalg.eigvals(a)).max())
    largest = np.abs(b)
    for _ in range(_RESPONSE_SAMPLES):
        b = a @ b
        largest = np.maximum(largest, np.abs(b))
    return largest


def _finite(values: ca.DM) -> Array:
    return np.nan_to_num(np.array(values), nan=0.0, posinf=0.0, neginf=0.0)


def _nonzero(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)
