"""Sizes for the far states of a chain, which the inputs hardly move within a horizon.

A disturbance moves those as much as any others. So each is given the size at which it would count
in the cost as its input's effects do, or else that which it reaches in the end, but no more than
its limits and the states that it feeds leave room for. All that is of the linearised model.
"""

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from forestep.runtime.values import Array

from ..describe.model import Model
from .estimates import finite, first_known
from .scaling import NO_LIMIT

_STRIDE = 16  # steps, after which they double in length
_DOUBLINGS = 10  # so the response is followed for some 16,000 samples


def plausible_sizes(
    model: Model, steps: list[Array], scale: Array, v: Array, theta: Array, horizon: int
) -> Array:
    """How large each state may well be; at least its present scale.

    steps: the slopes of the next x in (u, x), first at v and then wherever else the plant goes.
    """
    nu, nd = model.nu, model.nd
    x, responses = slice(nu, nu + nd), [_gains(step, horizon) for step in steps]
    gains, settles = responses[0]
    feeds = np.max([each for each, _ in responses], axis=0)[:, nu:]
    cost = model.cost + model.regularisation + model.final
    hessian, slope = map(finite, model.function(*ca.hessian(cost, model.v))(v, theta))
    curvature, slope = np.abs(np.diag(hessian))[: nu + nd] / 2, np.abs(slope[: nu + nd, 0])

    # A part with inputs of its own keeps its scales, however light it is in the cost.
    pushed = np.vstack([np.eye(nu), gains[:, :nu]]) * scale[:nu]
    moved = np.minimum(pushed, scale[: nu + nd, None])
    worth = (curvature[:, None] * moved**2 + slope[:, None] * moved).max(axis=0)
    worth = worth[pushed[x].argmax(axis=1)] * pushed[x].any(axis=1)
    with np.errstate(all="ignore"):
        counts = finite(2 * worth / (slope[x] + np.sqrt(slope[x] ** 2 + 4 * curvature[x] * worth)))
        eventual = (gains * settles * scale[: nu + nd]).max(axis=1)
        # An integrator ends nowhere, so only the states that it feeds can tell its size.
        passes_on = np.where(feeds.any(axis=0) & pushed[x].any(axis=1), np.inf, 0)
        sizes = np.minimum(first_known(counts, eventual, passes_on), _widths(model, v, theta)[x])
        sizes = np.maximum(sizes, scale[x])
        for _ in range(nd):
            room = np.where(feeds > 0, sizes[:, None] / feeds, np.inf).min(axis=0)
            sizes, before = np.clip(room, scale[x], sizes), sizes
            if np.array_equal(sizes, before):
                break
    return first_known(finite(sizes), scale[x])


def _gains(step: Array, horizon: int) -> tuple[Array, NDArray[np.bool_]]:
    """The peak of each state after a step of each input, and after an offset of each other state.

    Also returns which responses settle. The others count within the horizon only.
    """
    nd, nu = len(step), step.shape[1] - len(step)
    step = np.vstack([np.eye(nu, nu + nd), step])
    now = np.eye(nd, nu + nd, nu)
    peaks = [np.zeros_like(now)]
    with np.errstate(all="ignore"):
        for steps in [horizon] + [_STRIDE] * _DOUBLINGS:
            peak = peaks[-1]
            for _ in range(steps):
                now = now @ step
                peak = np.maximum(peak, np.abs(now))
            peaks.append(peak)
            step = step @ step if len(peaks) > 2 else step
        # Over the last two doublings an integrator's response grows fourfold.
        settles = peaks[-1] < 2 * peaks[-3]
    gains = finite(np.where(settles, peaks[-1], peaks[1]))
    np.fill_diagonal(gains[:, nu:], 0)
    return gains, settles


def _widths(model: Model, v: Array, theta: Array) -> Array:
    """The change of each variable that takes some limit from its one side to the other."""
    rows = ca.vertcat(*(row.expression for row in model.rows))
    slopes = np.abs(finite(model.function(ca.jacobian(rows, model.v))(v, theta)))
    spans = np.array([row.upper - row.lower for row in model.rows])
    real = (spans > 0) & (spans < NO_LIMIT)
    with np.errstate(divide="ignore"):
        return np.asarray((spans[real, None] / slopes[real]).min(axis=0, initial=np.inf))
