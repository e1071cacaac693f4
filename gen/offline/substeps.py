"""Checks the integrator against an accurate one, and picks or advises its substeps."""

import contextlib
import functools
import io
import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Literal

import casadi as ca
import numpy as np

from forestep.runtime.values import Array

from ..describe.model import Model
from ..describe.options import RK4, Collocation, Integrator
from .excursions import Excursions
from .findings import Check
from .integration import accrual_function, step_function
from .scaling import Scaling, bounds_of, solve_algebraics

# Errors in one sample, as shares of each state's scale.
_AIM = 1e-6  # at the start and the target
_AIM_OVER_RANGE = 1e-4  # at most of the points that the plant can reach
TOLERABLE = 5e-3
_USUAL = 0.75  # the share that "most" stands for; the runtime adds substeps for the rest
_EXPLICIT = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_IMPLICIT = (1, 2, 3, 4, 6, 8, 12, 16)
_MOST_SUBSTEPS = 128  # that the runtime may go to
_LEAST_HEADROOM = 4

Trial = tuple[Array, Array, Array]  # v, theta, and the accurate x a sample later


def describe(method: Integrator) -> str:
    """The integrator in words."""
    name = (
        "RK4" if isinstance(method, RK4) else f"{method.points}-point {method.scheme} collocation"
    )
    return f"{name} with {method.substeps} substep{'s' * (method.substeps != 1)}"


def choose_integrator(
    model: Model, scaling: Scaling, anchors: list[Array], thetas: list[Array], seen: Excursions
) -> tuple[Integrator | None, int, Check]:
    """The integrator with its substeps, the most that the runtime may use, and its accuracy.

    It is tried near the anchors, at points of the excursions, and all over the operating range,
    on the states and on an integrated cost.
    """
    if model.discrete:
        return None, 1, Check("integrator", "passed", "the dynamics are discrete")
    near, reached, anywhere = _trials(model, scaling, anchors, thetas, seen)
    scale = scaling.scale[model.nu : model.nu + model.nd]
    step = functools.cache(lambda method: step_function(model, scaling, method))

    cost_errors = _cost_errors(model, scaling, near + reached + anywhere)

    def cost_error(method: Integrator, trials: list[Trial]) -> float:
        return max((cost_errors(method, trial) for trial in trials), default=0.0)

    def error(method: Integrator, trials: list[Trial], share: float = 1.0) -> float:
        ends = [step(method)(v, t, 1).full().ravel()[: model.nd] - end for v, t, end in trials]
        errors = np.nan_to_num([np.abs(each / scale).max() for each in ends] or [0], nan=np.inf)
        return float(np.quantile(errors, share, method="higher"))

    def excess(method: Integrator, slack: float = 1.0) -> float:
        first = error(method, near) / (slack * _AIM)
        return first if first > 1 else error(method, reached, _USUAL) / (slack * _AIM_OVER_RANGE)

    def finest(method: Integrator) -> Integrator:
        """Enough for the worst point of the range, and twice that for those not sampled."""
        substeps = (method.substeps or 1) * _LEAST_HEADROOM // 2
        while 4 * substeps <= _MOST_SUBSTEPS and (
            error(replace(method, substeps=substeps), reached + anywhere) > TOLERABLE / 10
            or cost_error(replace(method, substeps=substeps), reached + anywhere) > _AIM_OVER_RANGE
        ):
            substeps *= 2
        return replace(method, substeps=2 * substeps)

    def for_cost(method: Integrator) -> Integrator:
        """A plan seeks out the places where the cost is understated, so the worst point counts."""
        for substeps in _EXPLICIT if isinstance(method, RK4) else _IMPLICIT:
            if substeps > (method.substeps or 1):
                if cost_error(method, near + reached) <= _AIM_OVER_RANGE:
                    break
                method = replace(method, substeps=substeps)
        return method

    def search(families: list[Integrator], slack: float = 1.0) -> Integrator:
        tried = []
        for family in families:
            for substeps in _EXPLICIT if isinstance(family, RK4) else _IMPLICIT:
                tried.append(method := replace(family, substeps=substeps))
                if excess(method, slack) <= 1:
                    if error(finest(method), reached) <= TOLERABLE or family is families[-1]:
                        return method
                    break  # the plant can turn too stiff for this family
        return min(tried, key=lambda method: error(method, near))

    given = model.integrator
    families: list[Integrator] = (
        [given] if given else [Collocation()] if model.algebraics else [RK4(), Collocation()]
    )
    fixed = given if given and given.substeps else None
    method = fixed or (for_cost(search(families)) if near else replace(families[0], substeps=8))
    most = fixed or finest(method)
    stretched = most.substeps or 1
    if not fixed:
        stretched = _for_longest_stage(model, stretched, anchors[0])
    if not near:
        detail = f"the accurate integrator failed; using {describe(method)}"
        return method, stretched, Check("integrator", "unchecked", detail)

    worst, over_range = error(method, near), error(most, reached + anywhere)
    detail = f"{describe(method)} errs by {worst:.1e} of a state's scale in one sample"
    if worst > TOLERABLE:
        better = search([*families, Collocation()], TOLERABLE / 100 / _AIM)
        good = error(better, near) <= TOLERABLE
        advice = f"use {describe(better)}" if good else "shorten the sample time"
        return method, stretched, Check("integrator", "failed", f"{detail}; {advice}")
    if (of_cost := cost_error(method, near)) > TOLERABLE:
        better = for_cost(method)
        good = cost_error(better, near) <= TOLERABLE
        advice = f"use {describe(better)}" if good else "shorten the sample time"
        detail += f", but by {of_cost:.1e} of its range in the integrated cost; {advice}"
        return method, stretched, Check("integrator", "failed", detail)
    refined = "" if fixed else f", with up to {most.substeps} substeps,"
    amount = f"by {over_range:.1e}" if over_range < 1 else "wholly"
    detail += f", and{refined} {amount} at the worst point sampled in its range"
    if over_range > TOLERABLE:
        detail += '; a plan that goes there is reported as "inaccurate"'
    outcome: Literal["passed", "unchecked"] = "passed" if over_range <= TOLERABLE else "unchecked"
    return method, stretched, Check("integrator", outcome, detail)


def _for_longest_stage(model: Model, substeps: int, start: Array) -> int:
    """The substeps, doubled until they are as short in the longest stage that a free duration
    allows, and in a whole sample, as they are at the start, or until the runtime's limit."""
    if duration := model.timing.duration:
        covered = start[model.ni]
        longest = max(duration.upper, model.timing.samples * model.sample_time)
        while covered < longest and 2 * substeps <= _MOST_SUBSTEPS:
            covered, substeps = 2 * covered, 2 * substeps
    return substeps


def _cost_errors(
    model: Model, scaling: Scaling, trials: list[Trial]
) -> Callable[[Integrator, Trial], float]:
    """A method's error in the integrated cost at one of these trials; 0 without such a cost.

    It is a share of the range of a sample's cost over the trials, or of the cost's scale if that
    is less. The range of a cost that is nearly constant says nothing, so it has a floor.
    """
    if not model.accrues or not trials:
        return lambda method, trial: 0.0
    accrual = functools.cache(lambda method: accrual_function(model, scaling, method))
    at_node, exact, totals = model.function(model.node_cost), {}, []
    for trial in trials:
        with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
            value = float(accrual(None)(*trial[:2], 1))
            if np.isfinite(total := value + float(at_node(*trial[:2]))):
                exact[id(trial)] = value
                totals.append(total)
    unit = np.clip(np.ptp(totals or [0]), _AIM_OVER_RANGE * scaling.cost, scaling.cost)

    def error(method: Integrator, trial: Trial) -> float:
        if id(trial) not in exact:
            return 0.0
        miss = abs(float(accrual(method)(*trial[:2], 1)) - exact[id(trial)])
        return float(np.nan_to_num(miss / unit, nan=np.inf))

    return error


def _trials(
    model: Model, scaling: Scaling, anchors: list[Array], thetas: list[Array], seen: Excursions
) -> tuple[list[Trial], list[Trial], list[Trial]]:
    """Accurate steps near the anchors, from the excursions, and from the corners of the range.

    The range is what lies within the bounds and within a scale of an anchor. A step that leaves
    the bounds is none that a plan could take.
    """
    accurate, nu, nd = step_function(model, scaling, None), model.nu, model.nd
    (lower, upper), random = bounds_of(model), np.random.default_rng(0)
    x, margin = slice(nu, nu + nd), 0.05 * scaling.scale
    low = np.maximum(np.min(anchors, axis=0) - scaling.scale, lower)
    high = np.minimum(np.max(anchors, axis=0) + scaling.scale, upper)

    def steps(points: Iterable[tuple[Array, Array]], anyhow: bool = False) -> list[Trial]:
        trials = filter(None, (accurate_step(model, accurate, v, theta) for v, theta in points))
        return [
            (v, theta, end)
            for v, theta, end in trials
            if anyhow or ((end >= (lower - margin)[x]) & (end <= (upper + margin)[x])).all()
        ]

    def pushed(v: Array, push: float) -> Array:
        return np.r_[np.clip(v + push * scaling.scale, lower, upper)[:nu], v[nu:]]

    near = steps(itertools.product(anchors, thetas), anyhow=True)
    pushes = itertools.product(anchors, thetas, (-0.01, 0.01, -0.1, 0.1))
    near += steps((pushed(v, push), theta) for v, theta, push in pushes)

    count = 24 if model.nx <= 20 else 3  # a large model's every step is costly
    within = np.flatnonzero(((seen.points >= low) & (seen.points <= high))[:, x].all(axis=1))
    chosen = random.permutation(within)[:count]
    corners = np.tile(anchors[0], (count if model.nx <= 20 else 0, 1))
    shares = np.clip(random.uniform(-0.5, 1.5, corners.shape), 0, 1)
    corners[:, : nu + nd] = (low + shares * (high - low))[:, : nu + nd]
    seen_thetas = seen.thetas[chosen]
    if model.timing.grid:  # every stage is integrated as the longest must be
        seen_thetas[:, -1] = max(*model.timing.grid, 1.0)
    reached = steps(zip(seen.points[chosen], seen_thetas, strict=True))
    return near, reached, steps(zip(corners, itertools.cycle(thetas)))


def accurate_step(model: Model, accurate: ca.Function, v: Array, theta: Array) -> Trial | None:
    """(v made consistent, theta, x after a sample), or None if that leaves the model's domain."""
    with contextlib.suppress(RuntimeError, ValueError), contextlib.redirect_stderr(io.StringIO()):
        v = solve_algebraics(model, v, theta)
        end = accurate(v, theta, 1).full().ravel()[: model.nd]
        if np.isfinite(end).all():
            return v, theta, end
    return None
