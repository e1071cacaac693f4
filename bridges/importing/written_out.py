"""Integrators written out as discrete models, where the source's problem reads their insides or
forestep has no such method."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from forestep.gen import Collocation
from forestep.gen.offline.integration import tableau

# The explicit methods of one to four stages: the weights of earlier slopes, then of all.
_RUNGE_KUTTA: dict[int, tuple[list[list[float]], list[float]]] = {
    1: ([[]], [1]),
    2: ([[], [1 / 2]], [0, 1]),
    3: ([[], [1 / 2], [-1, 2]], [1 / 6, 2 / 3, 1 / 6]),
    4: ([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
}


@dataclass(frozen=True, eq=False)
class Point:
    """A collocation point. `weight` is its share of an integral over the sample."""

    x: ca.SX
    z: ca.SX
    time: float
    weight: float


@dataclass(frozen=True, eq=False)
class Substep:
    start: ca.SX
    points: list[Point]
    end: ca.SX


def runge_kutta(
    rate: Callable[[ca.SX], ca.SX], x: ca.SX, time: float, stages: int, steps: int
) -> ca.SX:
    """The state after this time."""
    earlier, weights = _RUNGE_KUTTA[stages]
    for _ in range(steps):
        moves: list[ca.SX] = []
        for row in earlier:
            moves.append(
                time / steps * rate(x + sum(a * m for a, m in zip(row, moves, strict=True)))
            )
        x = x + sum(b * move for b, move in zip(weights, moves, strict=True))
    return x


def collocate(
    method: Collocation,
    x: ca.SX,
    time: float,
    unknowns: Callable[[int], tuple[ca.SX, ca.SX]],
    require: Callable[[ca.SX, Point], None],
) -> list[Substep]:
    """`unknowns` declares x and z at a point, counted from 1. `require` states the model at one,
    for the rate that the polynomial has there."""
    table, count = tableau(method), method.substeps or 1
    shares, substeps = ca.collocation_points(method.points, method.scheme), []
    for step in range(count):
        points = [
            Point(*unknowns(step * method.points + j + 1), time * (step + share) / count, w / count)
            for j, (share, w) in enumerate(zip(shares, table.quadrature.tolist(), strict=True))
        ]
        moves = ca.horzcat(*(point.x - x for point in points))
        for point, slopes in zip(points, table.inverse, strict=True):
            require(moves @ ca.DM(slopes * count / time), point)
        end = points[-1].x if method.scheme == "radau" else x + moves @ ca.DM(table.end)
        substeps.append(Substep(x, points, end))
        x = end
    return substeps


def extrapolated_z(substep: Substep) -> ca.SX:
    """At time 0, of the polynomial through the points' z."""
    times = np.array([point.time for point in substep.points])
    weights = np.linalg.inv(np.vander(times / times[-1], increasing=True))[0]
    return ca.horzcat(*(point.z for point in substep.points)) @ ca.DM(weights)
