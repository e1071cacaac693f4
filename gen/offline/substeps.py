"""Checks the integrator against an accurate one, and picks or advises its substeps."""

import contextlib
import io
import itertools
from dataclasses import replace

import casadi as ca
import numpy as np

from forestep.runtime.values import Array

from ..describe.model import Model
from ..describe.options import RK4, Collocation, Integrator
from .findings import Check
from .integration import step_function
from .scaling import Scaling, make_consistent

# Errors in one sample, as shares of each state's scale.
_AIM = 1e-6
TOLERABLE = 5e-3
_EXPLICIT = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_IMPLICIT = (1, 2, 3, 4, 6, 8, 12, 16)


def describe(method: Integrator) -> str:
    """The integrator in words."""
    name = (
        "RK4" if isinstance(method, RK4) else f"{method.points}-point {method.scheme} collocation"
    )
    return f"{name} with {method.substeps} substep{'s' * (method.substeps != 1)}"


def choose_integrator(
    model: Model, scaling: Scaling, points: list[Array], thetas: list[Array]
) -> tuple[Integrator | None, Check]:
    """The problem's integrator with its substeps filled in, and how accurate it is.

    It is tried from the points, with their inputs as they are and up to a tenth of their scale
    to either side.
    """
    if model.discrete:
        return None, Check("integrator", "passed", "the dynamics are discrete")
    trials = _accurate_steps(model, scaling, points, thetas)
    scale = scaling.scale[model.nu : model.nu + model.nd]

    def error(method: Integrator) -> float:
        step = step_function(model, scaling, method)
        ends = [step(v, theta, 1).full().ravel()[: model.nd] - end for v, theta, end in trials]
        return float(np.nan_to_num(np.abs(ends / scale).max(), nan=np.inf, posinf=np.inf))

    given = model.integrator
    families: list[Integrator] = (
        [given] if given else [Collocation()] if model.algebraics else [RK4(), Collocation()]
    )
    if not trials:
        method = replace(families[0], substeps=families[0].substeps or 8)
        return method, Check(
            "integrator", "unchecked", "the accurate integrator failed; using " + describe(method)
        )

    def search(aim: float) -> tuple[Integrator, float]:
        tried = []
        for family in families:
            for substeps in _EXPLICIT if isinstance(family, RK4) else _IMPLICIT:
                method = replace(family, substeps=substeps)
                tried.append((method, error(method)))
                if tried[-1][1] <= aim:
                    return tried[-1]
        return min(tried, key=lambda each: each[1])

    method, worst = (given, error(given)) if given and given.substeps else search(_AIM)
    detail = f"{describe(method)} errs by {worst:.1e} of a state's scale in one sample"
    if worst <= TOLERABLE:
        return method, Check("integrator", "passed", detail)
    families.append(Collocation())
    better, achieved = search(TOLERABLE / 100)
    advice = f"use {describe(better)}" if achieved <= TOLERABLE else "shorten the sample time"
    return method, Check("integrator", "failed", f"{detail}; {advice}")


def _accurate_steps(
    model: Model, scaling: Scaling, points: list[Array], thetas: list[Array]
) -> list[tuple[Array, Array, Array]]:
    accurate = step_function(model, scaling, None)
    nu, nd = model.nu, model.nd
    lower, upper = np.array([(each.lower, each.upper) for each in model.variables]).T
    low, high = (
        side[nu : nu + nd] for side in (lower - 0.05 * scaling.scale, upper + 0.05 * scaling.scale)
    )
    trials = []
    for point, theta, push in itertools.product(points, thetas, (0.0, -0.01, 0.01, -0.1, 0.1)):
        v = point.copy()
        v[:nu] = np.clip(v + push * scaling.scale, lower, upper)[:nu]
        trial = accurate_step(model, accurate, v, theta)
        if trial and (not push or ((trial[2] >= low) & (trial[2] <= high)).all()):
            trials.append(trial)
    return trials


def accurate_step(
    model: Model, accurate: ca.Function, v: Array, theta: Array
) -> tuple[Array, Array, Array] | None:
    """(v made consistent, theta, x after a sample), or None if that leaves the model's domain."""
    with contextlib.suppress(RuntimeError, ValueError), contextlib.redirect_stderr(io.StringIO()):
        v = make_consistent(model, v, theta)
        end = accurate(v, theta, 1).full().ravel()[: model.nd]
        if np.isfinite(end).all():
            return v, theta, end
    return None
