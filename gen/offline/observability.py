"""Checks which states and drifting parameters the measurements reveal."""

import casadi as ca
import numpy as np
import scipy.linalg

from forestep.runtime.values import Array

from ..describe.symbols import column
from .estimation import Estimation
from .findings import Check

_RANK = 1e-8  # a weaker link, relative to the strongest, is none
_INVOLVED = 1e-3  # a variable's least share in a hidden direction, to be named
_FADING = 1 - 1e-9  # a hidden direction with a smaller factor per sample dies out
_TRIALS = 3


def check_observable(made: Estimation) -> list[Check]:
    """By the linearised model, at whichever of a few points reveals most."""
    hidden = [_hidden(a, c) for a, c in _linearisations(made)]
    if not hidden:
        return [Check("estimator", "unchecked", "the model has no finite slopes to check it by")]
    basis, a = min(hidden, key=lambda each: each[0].shape[1])
    _, vectors, count = (
        scipy.linalg.schur(basis.T @ a @ basis, sort=lambda re, im: np.hypot(re, im) >= _FADING)
        if basis.size
        else (None, np.empty((0, 0)), 0)
    )

    def involved(directions: Array) -> list[str]:
        shares = np.linalg.norm(directions[: made.reported], axis=1)
        return [repr(made.model.states[i].name) for i in np.flatnonzero(shares > _INVOLVED)]

    lasting = involved(basis @ vectors[:, :count])
    fading = [name for name in involved(basis) if name not in lasting]
    checks = []
    if lasting:
        detail = (
            f"{', '.join(lasting)} cannot be seen from the measurements, alone or apart from each "
            "other, so an error there stays. Measure more, or let fewer parameters drift"
        )
        checks.append(Check("estimator", "failed", detail))
    if fading:
        detail = (
            f"{', '.join(fading)} cannot be seen from the measurements, but an error there dies "
            "out if the model is right"
        )
        checks.append(Check("estimator", "unchecked", detail))
    return checks or [Check("estimator", "passed", "the measurements reveal all that is estimated")]


def _linearisations(made: Estimation) -> list[tuple[Array, Array]]:
    """The scaled A and C, without the uncertain parameters, which are noise."""
    model, scale, random = made.model, made.scaling.scale, np.random.default_rng(0)
    n = model.nd - made.white
    v, theta = ca.MX.sym("v", model.nv), ca.MX.sym("theta", model.theta.numel())
    sense = model.function(column([each.expression for each in model.measurements]))
    settled = made.step(v, theta, 0) if model.algebraics else v
    slopes = [ca.jacobian(each, v) for each in (made.step(v, theta, 1), sense(settled, theta))]
    function = ca.Function("slopes", [v, theta], slopes)
    points = [(made.inputs[0], made.first), *made.rests[:_TRIALS]]
    for _ in range(_TRIALS):
        near = made.first + 0.2 * scale * random.uniform(-1, 1, model.nv)
        points.append((random.uniform(*made.inputs[1:]), np.clip(near, *made.limits)))
    pairs = []
    for inputs, point in points:
        a, c = (each.full()[:, :n] * scale[:n] for each in function(point, made.theta(inputs)))
        if np.isfinite(a).all() and np.isfinite(c).all():
            pairs.append((a[:n] / scale[:n, None], c))
    return pairs


def _hidden(a: Array, c: Array) -> tuple[Array, Array]:
    """An orthonormal basis of what no later measurement depends on, by a staircase; and A."""
    change = (a - np.eye(len(a))).T
    change /= np.abs(change).max() or 1.0
    new, seen = (c / np.abs(c).max(axis=1, keepdims=True).clip(1e-300)).T, np.empty((len(a), 0))
    while new.size and seen.shape[1] < len(a):
        for _ in range(2):  # once leaves too much of the rounding
            new = new - seen @ (seen.T @ new)
        directions, sizes, _ = np.linalg.svd(new, full_matrices=False)
        seen = np.c_[seen, directions[:, sizes > _RANK]]
        new = change @ directions[:, sizes > _RANK]
    return (scipy.linalg.null_space(seen.T) if seen.size else np.eye(len(a))), a
