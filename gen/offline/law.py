"""Which states the terminal law acts on, and what the user has given of it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from forestep.runtime.errors import InputError, unknown
from forestep.runtime.values import Array, to_array

from ..describe.model import Model
from ..describe.options import Ball, Terminal
from ..describe.symbols import structure
from . import lqr
from .scaling import Scaling

LEAST_NOISE = 0.01  # of a state's scale: what a plant is taken to have without saying so
_DEVIATIONS = 3


class Law:
    """The law has `size` states: the measured ones if the user gave matrices of that size, and
    otherwise the whole node state. It sees those that are not ignored, and its matrices here are in
    those alone. What the user has not given is None.
    """

    def __init__(
        self,
        model: Model,
        terminal: Terminal,
        scaling: Scaling,
        ignored: tuple[int, ...],
        discount: float,
    ) -> None:
        self._model, self._terminal, self._scaling = model, terminal, scaling
        self.ignored, self.discount = ignored, discount
        given = [m for m in (terminal.Q, terminal.P, terminal.K) if m is not None]
        whole = all(to_array(m, "Q, P and K").shape[-1:] == (model.nx,) for m in given)
        self.size = model.nx if whole else model.nd
        self.seen = np.setdiff1d(np.arange(self.size), ignored).astype(int)
        self.variables = np.r_[np.arange(model.nu), model.nu + self.seen]  # in v

    @cached_property
    def priced(self) -> NDArray[np.bool_]:
        """For each element of v, whether the cost itself is curved in it."""
        model = self._model
        return structure(ca.hessian(model.cost + model.regularisation, model.v)[0]).diagonal() > 0

    @cached_property
    def weights(self) -> Array | None:
        """On (u, x)."""
        if self._terminal.Q is None:
            return None
        nu, weights = self._model.nu, np.zeros((len(self.variables),) * 2)
        weights[:nu, :nu] = lqr.weight(self._terminal.R, nu, "R")
        weights[nu:, nu:] = self._weight(self._terminal.Q, "Q")
        return weights

    @cached_property
    def cost(self) -> Array | None:
        return None if self._terminal.P is None else self._weight(self._terminal.P, "P")

    @cached_property
    def gain(self) -> Array | None:
        if self._terminal.K is None:
            return None
        size = self._given_size(self._terminal.K)
        gain = lqr.matrix(self._terminal.K, self._model.nu, size, "K")
        return np.pad(gain, ((0, 0), (0, self.size - size)))[:, self.seen]

    @cached_property
    def term(self) -> Array | None:
        """The terminal cost's linear term, on the whole node state."""
        model, linear = self._model, self._terminal.linear
        if isinstance(linear, bool):
            return None if linear else np.zeros(model.nx)
        return np.pad(lqr.matrix(linear, 1, model.nm, "linear")[0], (0, model.nx - model.nm))

    @cached_property
    def noise(self) -> Array | None:
        """How far noise reaches in each seen state, if the region is to be widened by that.

        It is, unless the user has shaped it or it is a constraint.
        """
        model, region = self._model, self._terminal.region
        if self._terminal.mode != "free" or isinstance(region, Ball) or region.level is not None:
            return None
        reach = LEAST_NOISE * self._scaling.scale[model.nu :]
        for i, state in enumerate(model.states):
            gauges = [
                m.noise for m in model.measurements if ca.is_equal(m.expression, state.symbol)
            ]
            reach[i] = max(reach[i], _DEVIATIONS * max(min(gauges, default=0), state.noise or 0))
        return reach[self.seen]

    def region_value(self, what: str, name: str, r: int) -> float | None:
        """One realisation's number. An undeclared operating point takes the first point's."""
        given, points = getattr(self._terminal.region, what), list(self._model.points)
        if isinstance(given, Mapping):
            for key in given.keys() - set(points):
                raise unknown("operating point", key, points)
            given = given.get(name, given.get(points[0]))
        if given is None:
            return None
        values, count = to_array(given, what).ravel(), len(self._model.probabilities)
        if values.size not in (1, count) or not ((values > 1e-100) & (values < 1e100)).all():
            raise InputError(
                f"The region's {what} must be a number above zero, or {count} of them; "
                f"got {given!r}."
            )
        return float(np.resize(values, count)[r])

    def padded(self, matrix: Array, square: bool = True) -> Array:
        """A matrix in the seen states, with zeros for the others."""
        spread = np.eye(self.size)[self.seen]
        return (spread.T @ matrix if square else matrix) @ spread

    def _given_size(self, given: Any) -> int:
        """What is given for the measured states alone is zero for the unmeasured ones."""
        whole = to_array(given, "Q, P and K").shape[-1:] == (self.size,)
        return self.size if whole else self.size - self._model.unmeasured

    def _weight(self, given: Any, what: str) -> Array:
        size = self._given_size(given)
        weight = np.pad(lqr.weight(given, size, what), (0, self.size - size))
        return weight[np.ix_(self.seen, self.seen)]
