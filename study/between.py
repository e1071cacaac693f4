"""Looks between the samples of a closed loop for hard limits that the plant crossed there."""

import contextlib
import io
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from forestep.gen import RK4
from forestep.gen.describe.casadi_turn import casadi_turn
from forestep.gen.offline.design import Design
from forestep.gen.offline.integration import step_function
from forestep.runtime.values import Array

from .plant import Plant

_MEANINGFUL = 1e-3  # of a limit's scale
_LEAST_PIECES = 16, 8  # of a stretch, under an explicit method and under a costlier implicit one
_NAMED = 5  # other limits in a warning


class Stretch(NamedTuple):
    """A share of a step's sample in which the input stands still, and how far v moved in it."""

    step: int
    share: float
    start: Array
    theta: Array
    change: Array


@casadi_turn()
def crossing_warning(design: Design, plant: Plant, path: Sequence[Stretch]) -> str | None:
    """A warning if a hard limit was crossed further within a sample than at its two ends.

    An equality is left out, since no input that is held can keep one between the samples.
    """
    model = design.model
    moving = model.v[[model.nu + i for i in _moving(design)], 0]
    expressions = [row.expression if row.unfixed is None else row.unfixed for row in model.rows]
    rows = [
        i
        for i, row in enumerate(model.rows)
        if plant.row_judged[i]
        and row.soft is None
        and not row.realisation  # the copies of a row are the same under the true parameters
        and plant.lower[i] < plant.upper[i]
        and ca.depends_on(expressions[i], moving)
    ]
    path = [each for each in path if np.isfinite(each.change).all()]
    if model.discrete or not rows or not path:
        return None
    function = model.function(ca.vertcat(*(expressions[i] for i in rows)))
    lower, upper = plant.lower[rows, None], plant.upper[rows, None]
    trace, on_input = _tracer(design, plant), plant.row_on_input[rows]

    within, at_ends = np.zeros((2, path[-1].step + 1, len(rows)))
    for n, stretch in enumerate(path):
        values = function(np.c_[stretch.start, trace(stretch)], stretch.theta).full()
        crossed = np.fmax(values - upper, lower - values)
        k = stretch.step
        within[k] = np.fmax(within[k], _peaks(crossed[:, 1:]))
        if n == 0 or path[n - 1].step < k:
            at_ends[k] = np.fmax(at_ends[k], crossed[:, 0])
        # A limit on an input is judged at a sample's start only, where that input is chosen.
        if n + 1 == len(path) or path[n + 1].step > k:
            at_ends[k] = np.fmax(at_ends[k], np.where(on_input, 0, crossed[:, -1]))

    beyond = (within - at_ends) / design.scaling.rows[rows]
    step, worst = np.unravel_index(beyond.argmax(), beyond.shape)
    if not beyond[step, worst] > _MEANINGFUL:
        return None
    order = np.argsort(-beyond.max(axis=0), kind="stable")
    name, *others = (repr(plant.rows[rows[i]]) for i in order if beyond[:, i].max() > _MEANINGFUL)
    more = f" and {len(others) - _NAMED} more" if len(others) > _NAMED else ""
    also = f" It also crosses {', '.join(others[:_NAMED])}{more}." if others else ""
    crossing = (
        f"The plant crosses the limit {name} by {within[step, worst]:.3g} between the samples of "
        f"steps {step} and {step + 1}"
    )
    if model.rows[rows[worst]].between:
        return (
            f"{crossing}, although it has between=True.{also} See that step's status, and leave a "
            "margin for what the model does not know of the plant."
        )
    return (
        f"{crossing}, where the controller does not look.{also} Give the bound or constraint "
        "between=True, or shorten the sample time."
    )


def _moving(design: Design) -> list[int]:
    """The elements of a node's state that move within a sample."""
    model = design.model
    return [i for i in range(model.nd + len(model.algebraics)) if i not in model.jumping]


def _tracer(design: Design, plant: Plant) -> Callable[[Stretch], Array]:
    """A function that gives v at evenly spaced times of a stretch, its two ends included.

    It takes one substep of the controller's method from each to the next. Where that does not
    arrive where the plant did, it takes the plant's own integrator.
    """
    model, method = design.model, design.integrator
    assert method is not None  # a discrete model has nothing between its samples
    pieces = max(_LEAST_PIECES[not isinstance(method, RK4)], method.substeps or 1)
    shares = np.r_[0, np.full(pieces, 1 / pieces)]  # z jumps with the input at once
    moving = _moving(design)
    places = [model.nu + i for i in moving]
    states = [j for j in places if j < model.nu + model.nd]

    def chained(step: ca.Function) -> ca.Function:
        v, theta, share = (ca.MX.sym(step.name_in(i), step.numel_in(i)) for i in range(3))
        after = ca.MX(v)
        after[places] = step(v, theta, share)[moving]
        piece = ca.Function("piece", [v, theta, share], [after])
        explicit = step is not plant.step and isinstance(method, RK4)
        return (piece.expand() if explicit else piece).mapaccum(len(shares))

    quick = chained(step_function(model, design.scaling, replace(method, substeps=1)))
    own = chained(plant.step)

    def trace(stretch: Stretch) -> Array:
        points, end = np.full((model.nv, len(shares)), np.nan), stretch.start + stretch.change
        for function in (quick, own):
            with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
                points = function(stretch.start, stretch.theta, stretch.share * shares).full()
            if (np.abs(points[:, -1] - end) <= _MEANINGFUL * plant.scale)[states].all():
                break
        return points

    return trace


def _peaks(values: Array) -> Array:
    """The highest value in each row, with a parabola through an inner one and its neighbours."""
    values = np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)
    rows, k = np.arange(len(values)), np.clip(values.argmax(axis=1), 1, values.shape[1] - 2)
    before, here, after = (values[rows, k + shift] for shift in (-1, 0, 1))
    with np.errstate(all="ignore"):
        top = here + (after - before) ** 2 / (8 * (2 * here - before - after))
    inner = (here > before) & (here > after) & np.isfinite(top)
    return np.asarray(np.where(inner, top, values.max(axis=1)))
