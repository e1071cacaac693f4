"""The terminal law u = uf - K dx and its cost dx' P dx, from the linearised model."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array, to_array

from .findings import NoDesign

_MARGINAL = 1e-6  # a mode that changes by less in a sample stands still
_LEAST_WEIGHT = 1e-4  # of a direction in which the cost is flat, relative to its variables' own
_NEWTON_STEPS = 30
_BETTER = 1e-8  # a gain that lowers the cost by a smaller share is no better


@dataclass(frozen=True, eq=False)
class Linear:
    """dx+ = A dx + B du with the cost (du, dx)' weights (du, dx); `scale` is that of (u, x)."""

    A: Array
    B: Array
    weights: Array
    scale: Array
    held: tuple[int, ...] = ()  # the inputs that press on a bound
    discount: float = 1.0  # per sample

    def closed(self, gain: Array) -> Array:
        """A - B K."""
        return self.A - self.B @ gain

    def stage_weight(self, gain: Array) -> Array:
        """W = Q + K'RK, with the cross terms if there are any."""
        law = np.vstack([-gain, np.eye(len(self.A))])
        return law.T @ self.weights @ law

    def spectral_radius(self, gain: Array) -> float:
        return float(np.abs(np.linalg.eigvals(self.closed(gain))).max())

    def is_stable(self, gain: Array) -> bool:
        """Under a discount, a mode may stand still, but not grow."""
        return self.spectral_radius(gain) < (1 - _MARGINAL if self.discount == 1 else 1 + _MARGINAL)


def matrix(given: Any, rows: int, columns: int, what: str) -> Array:
    """A finite matrix of this shape; a square one may be given by a number or its diagonal."""
    values = to_array(given, what)
    if rows == columns and values.ndim < 2 and values.size in (1, rows):
        values = np.diag(np.resize(values, rows))
    elif values.ndim < 2 and 1 in (rows, columns) and values.size == rows * columns:
        values = values.reshape(rows, columns)
    if values.shape != (rows, columns) or not np.isfinite(values).all():
        raise InputError(f"{what} must be a finite {rows} by {columns} matrix; got {given!r}.")
    return values


def weight(given: Any, size: int, what: str) -> Array:
    """As `matrix`, and symmetric with no negative eigenvalue."""
    values = matrix(given, size, size, what)
    values = (values + values.T) / 2
    if np.linalg.eigvalsh(values)[0] < -1e-12 * np.abs(values).max():
        raise InputError(f"{what} has a negative eigenvalue. Give a positive semidefinite weight.")
    return values


def weights_from_curvature(hessian: Array, scale: Array, cost_scale: float, priced: Any) -> Array:
    """Half the Hessian, made positive definite where it is not.

    Each variable is measured by its own curvature, so a definite Hessian stays as it is in any
    units. One without curvature gets a small weight on its scale. A slight curvature counts
    only where the cost itself is curved (`priced`); elsewhere it is the multipliers' rounding.
    """
    own = np.abs(np.diag(hessian)) * scale**2 / 2
    real = own > np.where(priced, 1e-14, 1e-8) * own.max()
    small = min(1e-4 * own.max(), 0.1 * own[real].min()) if real.any() else 1e-4 * cost_scale
    # A variable that appears in products alone is measured by those.
    products = np.abs(hessian * scale * scale[:, None]).max(axis=1) / 2
    sizes = np.where(real, own, np.maximum(products, small / _LEAST_WEIGHT))
    unit = np.sqrt(sizes) / scale
    values, vectors = np.linalg.eigh(hessian / (2 * unit * unit[:, None]))
    if values[0] > 1e-8:
        return hessian / 2
    return (vectors * np.maximum(np.abs(values), _LEAST_WEIGHT)) @ vectors.T * unit * unit[:, None]


def optimal_gain(linear: Linear) -> Array:
    """The discrete LQR gain. Held inputs stay still, if the others can do without them."""
    inputs = range(linear.B.shape[1])
    if linear.held:
        with contextlib.suppress(NoDesign):
            return _gain_of(linear, [i for i in inputs if i not in linear.held])
    return _gain_of(linear, list(inputs))


def _gain_of(linear: Linear, inputs: list[int]) -> Array:
    """With these inputs alone, solved in scaled variables."""
    nu, root = linear.B.shape[1], np.sqrt(linear.discount)
    su, sx = linear.scale[inputs], linear.scale[nu:]
    a, b = root * linear.A * sx / sx[:, None], root * linear.B[:, inputs] * su / sx[:, None]
    w = linear.weights * linear.scale * linear.scale[:, None]
    w = (w + w.T) / (2 * np.abs(w).max())
    r, s, gain = w[np.ix_(inputs, inputs)], w[inputs, nu:], np.zeros(linear.B.T.shape)
    problem = NoDesign("the model linearised at the steady state has no stabilising LQR")
    try:
        if inputs:
            p = scipy.linalg.solve_discrete_are(a, b, w[nu:, nu:], r, s=s.T)
            gain[inputs] = np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a + s) * su[:, None] / sx
    except (np.linalg.LinAlgError, ValueError):
        raise problem from None
    if not linear.is_stable(gain):
        raise problem
    return _refined(linear, gain, inputs) if inputs else gain


def _refined(linear: Linear, gain: Array, inputs: list[int]) -> Array:
    """Newton's method on the Riccati equation (Hewer 1971), for as long as it lowers the cost.

    SciPy balances the equation first, and entries that are zero but for rounding can mislead that
    into a gain which is stable but far from optimal.
    """
    nu, w, b = len(gain), linear.weights, linear.B[:, inputs]
    su, sizes = linear.scale[inputs, None], linear.scale[nu:] ** 2
    cost = closed_loop_cost(linear, gain)
    for _ in range(_NEWTON_STEPS):
        better, bp = np.zeros_like(gain), linear.discount * b.T @ cost
        curvature = (w[np.ix_(inputs, inputs)] + bp @ b) * su * su.T
        better[inputs] = su * np.linalg.solve(curvature, su * (bp @ linear.A + w[inputs, nu:]))
        if not (np.isfinite(better).all() and linear.is_stable(better)):
            break
        lower = closed_loop_cost(linear, better)
        if not np.diag(lower) @ sizes < (1 - _BETTER) * (np.diag(cost) @ sizes):
            break
        gain, cost = better, lower
    return gain


def closed_loop_cost(linear: Linear, gain: Array) -> Array:
    """The P of A_K' P A_K - P + W = 0; for the optimal gain, that of the Riccati equation."""
    sx = linear.scale[len(gain) :]
    outer = sx * sx[:, None]
    closed = np.sqrt(linear.discount) * linear.closed(gain) * sx / sx[:, None]
    p = scipy.linalg.solve_discrete_lyapunov(closed.T, linear.stage_weight(gain) * outer)
    return (p + p.T) / (2 * outer)


def common_gain(linears: Sequence[Linear], probabilities: Array) -> Array:
    """One gain for all realisations: the cheapest stable one of their LQR gains and the mean."""
    gains = [optimal_gain(each) for each in linears]
    gains.append(np.tensordot(probabilities, gains, axes=1))
    stable = [k for k in gains if all(each.is_stable(k) for each in linears)]
    if not stable:
        raise NoDesign("no gain was found that stabilises every realisation (give Terminal(K=...))")

    def expected_cost(gain: Array) -> float:
        sizes = linears[0].scale[len(gain) :] ** 2
        return float(probabilities @ [np.diag(closed_loop_cost(m, gain)) @ sizes for m in linears])

    return min(stable, key=expected_cost)
