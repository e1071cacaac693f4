"""Sizes for the variables that no simulation moves, from the expressions that they appear in.

A variable's balance in an expression is the change of it that has as much effect there as the
variables with a scale have over their range. It is a secant, since a norm or a product has no
slope at zero.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from forestep.runtime.values import Array

from ..describe.model import Model
from ..describe.symbols import column, structure
from .estimates import finite, first_known
from .scaling import bounds_of, change_per_sample

_POINTS = 7  # at which a balance is found; the median counts
_STEPS = 10.0 ** np.arange(-15, 15.1, 0.5)
_ROUNDING = 1e-12  # of an expression's value


@dataclass(frozen=True, eq=False)
class Balances:
    """A row for each element of v and a column for each expression; 0 where there is none."""

    rates: Array
    relations: Array  # the algebraic equations and the constraints
    cost: Array
    optimum: Array  # in the slope of the cost in the variable itself, so how far its best moves

    @property
    def needed(self) -> Array:
        """What a variable needs to keep up with every equation and constraint that it is in."""
        return self.relations.max(axis=1, initial=0.0)

    @property
    def felt(self) -> Array:
        """The least change of a variable that counts in full anywhere."""
        every = np.c_[self.rates, self.relations, self.cost]
        return finite(first_known(every, np.inf).min(axis=1))


def idle_inputs(model: Model) -> NDArray[np.bool_]:
    """The inputs that move no state, directly or through an algebraic variable."""
    nu, first = model.nu, model.nu + model.nd
    in_rates = structure(ca.jacobian(change_per_sample(model)[: model.nd], model.v)).sum(axis=0)
    if not model.algebraics:
        return np.asarray(in_rates[:nu] == 0)
    in_equations = structure(ca.jacobian(model.residual, model.v))
    on_z = in_equations[:, first:]
    block = connected_components(on_z @ on_z.T, directed=False)[1]
    acting = np.isin(block, block[on_z @ in_rates[first:] > 0])
    return np.asarray(in_rates[:nu] + in_equations[acting, :nu].sum(axis=0) == 0)


def constant_states(model: Model) -> tuple[int, ...]:
    """The states that never change: parameters that are carried as states."""
    changes = ca.vertsplit(change_per_sample(model)[: model.nm])
    return tuple(i for i, each in enumerate(changes) if each.is_zero())


class Balancer:
    """Finds balances around a point of a model."""

    def __init__(self, model: Model, centre: Array, theta: Array) -> None:
        self._model, self._centre, self._theta = model, centre, theta
        rows = [row for row in model.rows if row.variable is None and not row.held_from]
        self._limits = np.array([(row.lower, row.upper) for row in rows], dtype=float)
        cost = model.cost + model.regularisation + model.final
        parts = [change_per_sample(model), column([row.expression for row in rows]), cost]
        self._expressions, self._slopes = ca.vertcat(*parts), ca.gradient(cost, model.v)
        self._appears = structure(ca.jacobian(self._expressions, model.v)) > 0

    def __call__(self, scale: Array, wanted: NDArray[np.bool_]) -> Balances:
        """Of the wanted variables, while all others vary by up to their scales."""
        model, count = self._model, self._expressions.numel()
        own = model.nv - len(model.remembered)
        reach = np.where(wanted, 0, scale)
        reach[own:] = reach[list(model.remembered)]
        lower, upper = bounds_of(model)
        low, high = np.maximum(self._centre - reach, lower), np.minimum(self._centre + reach, upper)
        shares = np.random.default_rng(0).uniform(size=(_POINTS, model.nv))
        points, found = low + shares * (high - low), np.zeros((model.nv, count + 1))
        for j in np.flatnonzero(wanted[:own] & self._appears[:, :own].any(axis=0)).tolist():
            where = np.r_[np.flatnonzero(self._appears[:, j]), count]
            function = model.function(ca.vertcat(self._expressions[where[:-1]], self._slopes[j]))
            found[j, where] = self._balance(function, points, j, where)
        return Balances(found[:, : model.nd], found[:, model.nd : -2], found[:, -2], found[:, -1])

    def _balance(
        self, function: ca.Function, points: Array, j: int, where: NDArray[np.int_]
    ) -> Array:
        """In each output of the function, which are the expressions with these numbers."""
        steps = np.r_[0, _STEPS, -_STEPS]
        moved = points[:, None] + steps[:, None] * np.eye(1, points.shape[1], j)
        values = function(moved.reshape(-1, points.shape[1]).T, self._theta).full()
        values = values.reshape(len(where), len(points), len(steps))
        at_centre = function(self._centre, self._theta).full()
        with np.errstate(all="ignore"):
            variation = _median(np.abs(values[:, :, 0] - at_centre))
            variation *= variation > _ROUNDING * np.abs(at_centre[:, 0])
            # A constraint that is violated takes at least the change that mends it.
            first = self._model.nd + len(self._model.algebraics)
            for k in np.flatnonzero((where >= first) & (where < first + len(self._limits))):
                lower, upper = self._limits[where[k] - first]
                variation[k] = max(variation[k], lower - at_centre[k, 0], at_centre[k, 0] - upper)
            effects = np.abs(values[:, :, 1:] - values[:, :, :1]) / variation[:, None, None]
            up, down = np.split(effects, 2, axis=2)
            return _median(_first_crossing(np.fmax(up, down))) * (variation > 0)


def _first_crossing(effects: Array) -> Array:
    """The step at which the effects on the last axis reach 1, exact for a power; NaN for none."""
    k = np.argmax(effects >= 1, axis=-1)[..., None]
    before, after = (np.log(np.take_along_axis(effects, i, axis=-1)) for i in (k - 1, k))
    share = np.nan_to_num(before / (before - after), nan=1.0)
    step = _STEPS[k - 1] * (_STEPS[k] / _STEPS[k - 1]) ** share
    return np.where(k > 0, step, np.nan)[..., 0]


def _median(values: Array) -> Array:
    """Of the finite values above zero in each row; 0 if there are none."""
    rows = [row[np.isfinite(row) & (row > 0)] for row in values]
    return np.array([np.median(row) if row.size else 0.0 for row in rows])
