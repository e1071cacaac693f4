"""Rough simulations under random inputs, which show where the plant can go and how fast."""

import contextlib
import io
from dataclasses import dataclass

import numpy as np

from forestep.runtime.values import Array

from ..describe.model import Model
from .integration import step_function
from .scaling import Scaling, bounds_of

_TOLERANCE = 1e-4
_MOST_GROWTH = 10.0  # an unstable mode counts until it has grown this much, as a loop would stop it


@dataclass(frozen=True, eq=False)
class Excursions:
    """The points visited, a row of v and of theta each, and how far each variable tends to move."""

    points: Array
    thetas: Array
    early: Array  # within the window
    movement: Array


def window(horizon: int) -> int:
    """The samples in which a controller makes a move: between one and the whole horizon."""
    return max(1, round(min(horizon, 100) ** 0.5))


def explore(
    model: Model, rough: Scaling, pushes: Array, anchors: list[Array], horizon: int, growth: float
) -> Excursions:
    """Simulate from the anchors with inputs pushed up to so far, and states kept in their bounds.

    Movement counts in full within the window, and ever less after it, since random inputs drive a
    plant further than a controller would. `growth` is the linearised model's, per sample.
    """
    nu, own = model.nu, model.nv - len(model.remembered)
    step, random = step_function(model, rough, None, _TOLERANCE), np.random.default_rng(0)
    lower, upper = bounds_of(model)
    most_change = np.array([each.max_change or np.inf for each in model.inputs])
    hold, parameters = window(horizon), list(model.points.values())
    small = model.nx <= 20  # a large model's every step is costly
    runs, length = (12, min(max(horizon, 4), 60)) if small else (4, 2 * hold)
    points, thetas = [], []
    peaks = np.zeros((2, runs, model.nv))
    for run in range(runs):
        anchor = anchors[run % len(anchors)]
        realisation = int(random.integers(len(model.probabilities)))
        theta = model.theta_values(parameters[run // 2 % len(parameters)], realisation, anchor)
        v = np.clip(anchor, lower, upper)
        for k in range(1, length + 1):
            if (k - 1) % hold == 0 and (k == 1 or run % 3):
                push = random.choice([-1, 1], nu) * random.uniform(0.25, 1, nu) * pushes
            change = np.clip(anchor[:nu] + push - v[:nu], -most_change, most_change)
            v[:nu] = np.clip(v[:nu] + change, lower[:nu], upper[:nu])
            after = np.full(model.nx, np.nan)
            with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
                after = step(v, theta, 1).full().ravel()
            if not np.isfinite(after).all():
                break
            if ((after >= lower[nu:]) & (after <= upper[nu:])).all():
                points.append(v.copy())
                thetas.append(theta)
            v[nu:] = np.clip(after, lower[nu:], upper[nu:])
            weight = min(1, hold / k) * min(1, _MOST_GROWTH * growth**-k)
            peak = peaks[int(k > hold) :, run, nu:own]
            np.maximum(peak, weight * np.abs(v - anchor)[nu:own], out=peak)
    # A few runs may blow up, and a few may be the only ones that move a variable at all.
    usual, most = np.quantile(peaks, 0.75, axis=1, method="lower"), peaks.max(axis=1)
    return Excursions(
        np.reshape(points, (-1, model.nv)),
        np.reshape(thetas, (-1, model.theta.numel())),
        *np.where(usual > 1e-6 * most, usual, most),
    )
