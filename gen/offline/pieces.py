"""How finely a stage is divided for the limits that hold between the samples."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from forestep.runtime.values import Array

from ..describe.model import Model
from .scaling import Scaling

# The radians of the fastest oscillation in a piece. A control point then lies beyond the peak by
# less than a hundredth of the amplitude.
ANGLE = 0.25
_LEAST_PIECES, _MOST_PIECES = 4, 32  # each costs a row and an integration at every edge
_DECAY = 0.5  # a decay rate times the first piece, at which a parabola still follows the mode
_MOST_HALVINGS = 10  # of the first pair of pieces; each adds a pair
_VISIBLE = 1e-2  # of a limit's scale, for a step of the inputs by their scale
_USUAL = 0.9  # the share of the excursions that counts; the verifier answers for the others
_MOST_POINTS = 24  # of the excursions, since each takes an eigendecomposition
_STRETCH = 2.0  # a free duration is expected to reach this many times its start


@dataclass(frozen=True, eq=False)
class Pieces:
    """The borders of the pieces, as shares of a stage. Each pair of pieces has equal halves."""

    borders: Array
    angle: float  # of the fastest oscillation in the longest piece


def choose_pieces(
    model: Model, scaling: Scaling, limits: ca.SX, start: Array, points: Array, thetas: Array
) -> Pieces:
    """Equal pieces for the oscillations, and shorter ones at the start of the stage, where a new
    input sets off the fast decays that show in these scaled limits."""
    timing, rate = model.timing, scaling.flow(model)
    own = model.v[: model.nu + rate.numel()]
    slopes = model.function(ca.jacobian(rate, own), ca.jacobian(limits, own))
    longest = max((*timing.grid, 1.0))
    stretch = 1.0
    if timing.duration:
        first = start[model.ni]
        sample = timing.samples * model.sample_time / first
        stretch = max(min(_STRETCH, timing.duration.upper / first), sample / longest)

    def rates(v: Array, theta: Array) -> tuple[float, float]:
        v, theta = np.r_[v[: model.ni], start[model.ni : model.nu], v[model.nu :]], theta.copy()
        theta[len(theta) - bool(timing.grid) :] = longest
        of_rate, of_limits = slopes((v - scaling.offset) / scaling.scale, theta)
        return _fastest(model, of_rate.full(), of_limits.full())

    extremes = sorted({0, model.grid.nominal, model.grid.count - 1})
    found = [rates(start, model.theta_of(p, r)) for p in model.points.values() for r in extremes]
    every = max(1, len(points) // _MOST_POINTS)
    if seen := [rates(*each) for each in zip(points[::every], thetas[::every], strict=True)]:
        found.append(tuple(np.quantile(seen, _USUAL, axis=0)))
    turn, decay = stretch * np.max(found, axis=0)

    count = int(np.clip(2 * math.ceil(turn / ANGLE / 2), _LEAST_PIECES, _MOST_PIECES))
    halvings = min(math.ceil(math.log2(max(decay / count / _DECAY, 1))), _MOST_HALVINGS)
    ends = np.r_[0, 2.0 ** np.arange(-halvings, 0), 1 : count // 2 + 1] * 2 / count
    borders = np.interp(np.arange(2 * len(ends) - 1) / 2, np.arange(len(ends)), ends)
    return Pieces(borders, float(turn / count))


def _fastest(model: Model, of_rate: Array, of_limits: Array) -> tuple[float, float]:
    """Per stage: the fastest oscillation, and the fastest other mode that shows in the limits."""
    nu, nd = model.nu, model.nd
    if not (np.isfinite(of_rate).all() and np.isfinite(of_limits).all()):
        return 0.0, 0.0
    z = -np.linalg.pinv(of_rate[nd:, nu + nd :]) @ of_rate[nd:, : nu + nd]
    flow, shown = (m[:, : nu + nd] + m[:, nu + nd :] @ z for m in (of_rate[:nd], of_limits))
    poles, modes = np.linalg.eig(flow[:, nu:])
    # A value that is held over the sample steps as an input does.
    steps = flow[:, [*range(model.ni), *(nu + i for i in model.jumping)]]
    excited = np.abs(np.linalg.pinv(modes) @ steps).max(axis=1, initial=0)
    visible = np.abs(shown[:, nu:] @ modes).max(axis=0) * excited > _VISIBLE * np.abs(poles)
    swings = np.abs(poles.imag) > np.abs(poles.real)  # the others die out within half a turn
    return np.abs(poles[swings]).max(initial=0), np.abs(poles[visible & ~swings]).max(initial=0)
