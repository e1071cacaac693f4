"""All realisations of the uncertain parameters, by index, without a table of them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array, check_finite, to_vector

from .declarations import Statement

_POOL = 512  # the realisations from which a sample is picked
_SWEEPS = 4  # of exchanging each member of a sample; more change little
_MEAN_FIRST = 8.0  # how much more a sample's mean counts than its second moments


@dataclass(frozen=True, eq=False)
class Axis:
    """Parameters that vary together: a row of `values` for each of the `probabilities`."""

    values: Array
    probabilities: Array

    @cached_property
    def offsets(self) -> Array:
        """The values less their mean, in units of their range."""
        spread = np.ptp(self.values, axis=0)
        return (self.values - self.probabilities @ self.values) / np.where(spread > 0, spread, 1)

    @property
    def deviations(self) -> Array:
        """The standard deviation of each parameter."""
        return np.sqrt(self.probabilities @ self.offsets**2) * np.ptp(self.values, axis=0)


@dataclass(frozen=True, eq=False)
class Grid:
    """The product of the axes, the first varying fastest. A list of combinations is one axis."""

    axes: tuple[Axis, ...]

    @property
    def count(self) -> int:
        return math.prod(len(axis.values) for axis in self.axes)

    def digits(self, index: int) -> list[int]:
        """Which value of each axis a realisation has."""
        digits = []
        for axis in self.axes:
            index, digit = divmod(index, len(axis.values))
            digits.append(digit)
        return digits

    def index(self, digits: list[int]) -> int:
        index = 0
        for axis, digit in zip(self.axes[::-1], digits[::-1], strict=True):
            index = index * len(axis.values) + int(digit)
        return index

    def values(self, index: int) -> Array:
        """The uncertain parameters of one realisation."""
        pairs = zip(self.axes, self.digits(index), strict=True)
        return np.concatenate([np.zeros(0), *(axis.values[digit] for axis, digit in pairs)])

    def probability(self, index: int) -> float:
        pairs = zip(self.axes, self.digits(index), strict=True)
        return float(math.prod(axis.probabilities[digit] for axis, digit in pairs))

    @cached_property
    def nominal(self) -> int:
        """The realisation nearest to the mean."""
        return self.index([int((a.offsets**2).sum(axis=1).round(9).argmin()) for a in self.axes])

    def sample(self, size: int) -> tuple[int, ...]:
        """The nominal realisation, and others that bring mean and covariance near the grid's."""
        random = np.random.default_rng(0)
        drawn = [random.choice(len(a.values), _POOL, p=a.probabilities) for a in self.axes]
        likely = [self.index(list(digits)) for digits in zip(*drawn, strict=True)]
        pool = list(dict.fromkeys([self.nominal, *likely, *range(size)]))
        deviations = np.concatenate([axis.deviations for axis in self.axes])
        mean = np.concatenate([axis.probabilities @ axis.values for axis in self.axes])
        points = np.array([self.values(each) for each in pool]) - mean
        points /= np.where(deviations > 0, deviations, 1) * math.sqrt(len(mean))
        inner = points @ points.T
        kernel = _MEAN_FIRST * inner + inner**2
        wanted = (inner[:, [pool.index(each) for each in likely]] ** 2).mean(axis=1)
        chosen = list(range(size))
        for place in list(range(1, size)) * _SWEEPS:
            others = chosen[:place] + chosen[place + 1 :]
            misfit = kernel.diagonal() + 2 * kernel[:, others].sum(axis=1) - 2 * size * wanted
            misfit[others] = np.inf
            chosen[place] = int(misfit.round(9).argmin())
        return tuple(pool[each] for each in chosen)


def grid_of(told: Statement) -> Grid:
    names = [each.name for each in told.variables["uncertain"]]
    if told.combinations:
        listed, probabilities = told.combinations
        values = np.array([to_vector(each, names, "uncertain parameter") for each in listed])
        return Grid((Axis(check_finite(values, names, "uncertain parameter"), probabilities),))
    axes = []
    for name, axis in zip(names, told.grid, strict=True):
        if axis is None:
            raise InputError(
                f"The uncertain {name!r} has no values. Give values or realisations()."
            )
        axes.append(Axis(axis[0][:, None], axis[1]))
    return Grid(tuple(axes))
