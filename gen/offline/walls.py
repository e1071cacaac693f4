"""Tells the bounds that a plant cannot cross from those that are only wanted of it.

A concentration cannot be negative, but a temperature can exceed its limit, and an estimator must
be able to say so.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from forestep.runtime.values import Array

from ..describe.model import Model
from .scaling import Scaling, bounds_of

_POINTS = 48
_INSTANT = 1e-3  # of a sample
_CROSSING = 1e-10  # of a scale
_BEYOND = 0.1  # of a scale: how far past a bound that is no wall the plant is tried


def find_walls(
    model: Model,
    scaling: Scaling,
    step: ca.Function,
    centre: Array,
    inputs: Array,
    tested: Sequence[int],
) -> Array:
    """The lower and upper bounds of the estimator's v, without those that can be crossed.

    A tested state's bound stays if at no sampled point on it the model leads out, or if the model
    is undefined beyond it. The bounds of the drifting parameters are the user's word.
    """
    declared, scale = np.array(bounds_of(model)), scaling.scale
    walls, random = declared.copy(), np.random.default_rng(0)
    # Clipped from a wider box, so that faces and corners are among the points.
    offsets = random.uniform(-2, 2, (_POINTS, model.nv)) * (np.arange(model.nv) < model.nd)
    thetas = np.tile(model.theta_values(model.first_point, 0), (_POINTS, 1))
    mix = random.uniform(-0.5, 1.5, (_POINTS, inputs.shape[1])).clip(0, 1)
    thetas[:, : inputs.shape[1]] = inputs[1] + mix * (inputs[2] - inputs[1])

    def reached(j: int, value: float) -> Array:
        room = np.where(np.isfinite(walls), 0, _BEYOND * scale) * [[-1], [1]]
        points = np.clip(centre + scale * offsets, *(declared + room))
        points[:, j] = value
        return np.array(step(points.T, thetas.T, 1 if model.stepped[j] else _INSTANT))[j]

    def holds(j: int, side: int) -> bool:
        bound, outward = walls[side, j], (2 * side - 1) * scale[j]
        return not (
            ((reached(j, bound) - bound) / outward > _CROSSING).any()
            and np.isfinite(reached(j, bound + _INSTANT * outward)).any()
        )

    while fallen := [
        (side, j)
        for j in tested
        for side in (0, 1)
        if np.isfinite(walls[side, j]) and not holds(j, side)
    ]:  # one that falls lets the plant further out, where others may fall too
        for side, j in fallen:
            walls[side, j] = (2 * side - 1) * np.inf
    return walls
