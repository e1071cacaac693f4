"""Chooses the scales, from how far each variable moves over the plant's operating range.

Every estimate is a ratio of the user's own quantities, so it changes with the units as the
variable does. The size of a number counts only where nothing else is known, and to doubt a bound.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import scipy.linalg

from forestep.runtime.values import Array

from ..describe.model import Model
from .balance import Balancer, idle_inputs
from .chains import plausible_sizes
from .estimates import finite, first_known
from .excursions import Excursions, explore, window
from .scaling import NO_LIMIT, WIDE, Scaling, bounds_of, change_per_sample, exact_at_jumps

_ROOM = 100  # a state's scale is at most this many times its movement
_TRAVEL = 30  # and its way to a steady state, which may be one of many, counts up to this many
_NOISE = 1e-9  # a movement below this share of a value is rounding
_FINEST = 1e-7  # of a value; a smaller scale would leave its tolerance below rounding
_LATE_GROWTH = 10  # of a movement after the window, beyond what the linear model explains
_MOST_POINTS = 30
_LADDER = 10.0 ** np.arange(-12, 12.1, 0.25)


@dataclass(frozen=True, eq=False)
class _Linearised:
    """The model at one point, with the algebraic variables eliminated."""

    jacobian: Array  # of the change per sample and the residuals, in v
    drift: Array  # how far (x, z) moves by itself in a sample
    response: Array  # how far (u, x, z) and the rows move per unit of each input, in the window
    reach: Array  # the same for (x, z) over the horizon
    growth: float  # of the most unstable mode in a sample, and at least 1
    step: Array  # the slopes of the next x in (u, x), with that growth taken out
    algebraic: Array  # the slopes of z in (u, x)


def choose_scaling(
    model: Model, start: Array, target: Array, travel: Array, theta: Array, horizon: int
) -> tuple[Scaling, Excursions]:
    """Scales for all but the cost. `travel` is how far each variable is known to have to go."""
    nu, own = model.nu, model.nv - len(model.remembered)
    anchors = [target] if np.array_equal(start, target) else [target, start]
    linearise = _lineariser(model, theta, horizon)
    linear = [linearise(v) for v in anchors]
    size = np.maximum(np.abs(start), np.abs(target))
    given = np.array([each.scale or 0.0 for each in model.variables])
    balancer, index = Balancer(model, target, theta), np.arange(model.nv)

    def largest(part: str) -> Array:
        return np.max([getattr(each, part) for each in linear], axis=0)

    def scaling(inputs: Array, movement: Array, visited: Iterable[Array] = ()) -> Scaling:
        moved = np.r_[inputs, movement, np.zeros(model.nv - own)]
        moved = np.maximum(moved, np.minimum(travel, _TRAVEL * first_known(moved, np.inf)))
        scale = _bounded_scales(model, target, size, np.where(moved > _NOISE * size, moved, 0))
        scale[:nu] = inputs
        scale = np.where(given > 0, given, scale)
        unmoved = (index >= nu) & (index < own) & (moved <= _NOISE * size) & (given == 0)
        around = [*linear, *map(linearise, visited)]
        lifted = _lifted(model, around, scale * ~unmoved, travel, target, theta, horizon)
        scale = first_known(given, np.maximum(scale, lifted))
        unmoved &= lifted == 0
        while unmoved.any() and (felt := balancer(scale, unmoved).felt).any():
            scale = np.where(felt > 0, _bounded_scales(model, target, size, felt), scale)
            unmoved &= felt == 0
        scale = first_known(scale, _felt(model, linear[0].jacobian, scale), size, 1)
        scale = np.where(given > 0, given, np.maximum(scale, _FINEST * size))
        scale[own:] = scale[list(model.remembered)]
        residual = np.abs(linear[0].jacobian[model.nd :] * scale).max(axis=1, initial=0.0)
        return Scaling(target.copy(), scale, first_known(residual, 1), np.ones(len(model.rows)))

    def simulate(inputs: Array, used: Array) -> tuple[Excursions, Array]:
        expected = np.maximum(largest("reach") @ (inputs * used), largest("drift"))
        rough = scaling(inputs, expected)
        seen = explore(model, rough, inputs * used, anchors, horizon, float(largest("growth")))
        # Late in a run the plant may blow up; and all runs may leave the model's domain at once.
        most = _LATE_GROWTH * first_known(np.maximum(seen.early[nu:own], expected), np.inf)
        return seen, first_known(np.minimum(seen.movement[nu:own], most), expected)

    def input_scales(visited: Iterable[Array] = ()) -> tuple[Array, Any]:
        points = [*anchors, *visited]
        inputs, settled = _input_scales(model, points, theta, largest("response"), size, travel)
        return first_known(given[:nu], inputs), settled | (given[:nu] > 0)

    def balanced(inputs: Array, scale: Array) -> Array:
        """The inputs' scales, with those that the dynamics do not tell taken from a balance."""
        found, unknown = np.zeros(model.nv), np.isin(index, np.flatnonzero(idle))
        if idle.any():
            each = balancer(scale, unknown)
            found = first_known(each.needed, each.optimum)
            found = first_known(np.maximum(found, travel), each.cost)
        for j in np.flatnonzero(~settled & ~idle):
            needed = balancer(np.where(unknown, 0, scale), index == j).needed[j]
            guessed = inputs[j] in (1, size[j])  # for want of any evidence
            found[j] = needed * (
                needed > _ROOM * inputs[j] or (guessed and needed < inputs[j] / _ROOM)
            )
        within = _bounded_scales(model, target, size, found)[:nu]
        return first_known(given[:nu], np.where(found[:nu] > 0, within, inputs))

    inputs, settled = input_scales()
    idle = idle_inputs(model) & (given[:nu] == 0)
    if not settled.all():  # an input may have its effect only once the others have moved the plant
        visited = _thinned(simulate(inputs, settled)[0].points, 4)
        linear += [linearise(v) for v in visited]
        inputs = input_scales(visited)[0]
        del linear[len(anchors) :]
    seen, movement = simulate(inputs, 1.0 - idle)
    chosen = scaling(inputs, movement, _some(seen.points))
    mended = balanced(inputs, chosen.scale)
    if idle.any() or not np.array_equal(mended, inputs):
        seen, movement = simulate(mended, np.ones(nu))
        chosen = scaling(mended, movement, _some(seen.points))
    chosen = exact_at_jumps(model, chosen)
    return replace(chosen, rows=_row_scales(model, chosen.scale, anchors, theta, seen)), seen


def cost_scale(
    model: Model, scale: Array, anchors: list[Array], theta: Array, more: Array, seen: Excursions
) -> float:
    """The largest scaled slope or curvature of the cost at the anchors, or of the Hessian `more`.

    If the cost is flat there, it is the usual such value over the excursions.
    """
    function = model.function(*ca.hessian(model.cost + model.regularisation + model.final, model.v))

    def steepness(v: Array, theta: Array) -> float:
        hessian, gradient = map(finite, function(v, theta))
        curvature = np.abs(hessian * scale * scale[:, None]).max()
        return float(max(curvature, np.abs(gradient.ravel() * scale).max()))

    largest = max(
        np.abs(more * scale * scale[:, None]).max(), *(steepness(v, theta) for v in anchors)
    )
    near = np.clip(seen.points, anchors[-1] - scale, anchors[-1] + scale)
    around = [steepness(v, theta if largest else _switched_on(theta)) for v in _thinned(near)]
    usual = float(np.median(around)) if around else 0.0
    return float(largest if largest > _NOISE * usual else usual) or 1.0


def _without_rounding(function: ca.Function, v: Array, theta: Array) -> list[Array]:
    """sin(pi) is no effect: what changes wholly with the last digits of v counts as zero."""
    here, beside = (map(finite, function(each, theta)) for each in (v, v * (1 + 1e-12)))
    return [a * (np.abs(b - a) <= np.abs(a) / 2) for a, b in zip(here, beside, strict=True)]


def _lineariser(model: Model, theta: Array, horizon: int) -> Callable[[Array], _Linearised]:
    nu, nd, na = model.nu, model.nd, len(model.algebraics)
    n, hold, rate = nu + nd, window(horizon), change_per_sample(model)
    rows = ca.vertcat(*(row.expression for row in model.rows))
    function = model.function(rate, ca.jacobian(rate, model.v), ca.jacobian(rows, model.v))

    def linearise(v: Array) -> _Linearised:
        rates, jacobian, slopes = _without_rounding(function, v, theta)
        try:
            z_by_ux = -np.linalg.solve(jacobian[nd:, n : n + na], jacobian[nd:, :n])
        except np.linalg.LinAlgError:
            z_by_ux = np.zeros((na, n))
        # One more column carries the present rate, so that a fast state's drift is not overstated.
        square = np.zeros((n + 1, n + 1))
        square[nu:n, :n] = jacobian[:nd, :n] + jacobian[:nd, n : n + na] @ z_by_ux
        square[nu:n, n] = rates[:nd, 0]
        with np.errstate(all="ignore"):
            even, (factor, _) = scipy.linalg.matrix_balance(square, permute=False, separate=True)
            step = np.eye(n + 1) + even if model.discrete else scipy.linalg.expm(even)
            step = finite(step * factor[:, None] / factor)
        a, b = step[nu:n, nu:n], step[nu:n, :nu]
        growth = max(1.0, float(np.abs(np.linalg.eigvals(a)).max()))
        moves = [b]
        while len(moves) < min(horizon, 60):
            moves.append(a @ moves[-1] / growth + b)
        weights = np.minimum(1, hold / np.arange(1, len(moves) + 1))[:, None, None]

        def with_z(inputs: Array, states: Array) -> Array:
            both = np.concatenate([inputs, states])
            return np.concatenate([both, np.abs(z_by_ux) @ both])

        response = with_z(np.eye(nu), np.abs(moves[:hold]).max(axis=0))
        return _Linearised(
            jacobian,
            with_z(np.zeros(nu), np.abs(step[nu:n, n]))[nu:],
            np.vstack([response, np.abs(slopes[:, : n + na]) @ response]),
            with_z(np.eye(nu), (weights**2 * np.abs(moves)).max(axis=0))[nu:],
            growth,
            np.c_[b, a / growth],
            z_by_ux.astype(float),
        )

    return linearise


def _lifted(
    model: Model,
    linear: list[_Linearised],
    scale: Array,
    travel: Array,
    v: Array,
    theta: Array,
    horizon: int,
) -> Array:
    """New scales for the states that move far less than they plausibly could, and for the
    algebraic variables that follow those; 0 for all others."""
    x, lifted = slice(model.nu, model.nu + model.nd), np.zeros(model.nv)
    steps = [each.step for each in linear]
    least = plausible_sizes(model, steps, scale, v, theta, horizon) / _ROOM
    lifted[x] = np.maximum(least, np.minimum(travel[x], _TRAVEL * least)) * (least > scale[x])
    lifted[x.stop :][: len(model.algebraics)] = np.abs(linear[0].algebraic) @ lifted[: x.stop]
    return lifted


def _real_bounds(model: Model, centre: Array, size: Array, evidence: Array) -> tuple[Array, Array]:
    """The bounds, less those that are out of all proportion to their variable and its movement."""
    reach = WIDE * np.maximum(np.maximum(size, 1), evidence)
    lower, upper = bounds_of(model)
    return (
        np.where(centre - lower <= reach, lower, -np.inf),
        np.where(upper - centre <= reach, upper, np.inf),
    )


def _bounded_scales(model: Model, centre: Array, size: Array, movement: Array) -> Array:
    """The range between real bounds if the variable can cover a good part of it, else its movement.

    It is 0 where neither is known.
    """
    lower, upper = _real_bounds(model, centre, size, movement)
    span = finite(upper - lower)
    room = first_known(span, finite(np.minimum(centre - lower, upper - centre)))
    scale = np.maximum(
        np.where(span > 0, np.minimum(span, _ROOM * movement), movement), room / WIDE
    )
    return np.where(movement > 0, scale, room)


def _input_scales(
    model: Model, anchors: list[Array], theta: Array, response: Array, size: Array, travel: Array
) -> tuple[Array, Any]:
    """An input's range, unless that is far more than the plant can use; then what it can use.

    Also returns which of them are ranges.
    """
    nu, own, target = model.nu, model.nv - len(model.remembered), anchors[0]
    general = np.array([row.variable is None for row in model.rows])
    row_bounds = np.array([(row.lower, row.upper) for row in model.rows], dtype=float)
    row_spans = finite(np.diff(row_bounds)[:, 0]) * general

    def to_cover(lengths: Array, of_rows: Array | float = 0.0) -> Array:
        """The size of each input that moves each variable or row by its length; NaN for none."""
        with np.errstate(all="ignore"):
            sizes = np.r_[lengths[:own], general * of_rows][:, None] / response
        return np.where((sizes > 0) & np.isfinite(sizes), sizes, np.nan)

    def usual(lengths: Array) -> Array:
        logs = [np.log(each[~np.isnan(each)]) for each in to_cover(lengths).T]
        return np.array([np.exp(np.median(each)) if each.size else 0.0 for each in logs])

    lower, upper = _real_bounds(model, target, size, travel)
    spans, rooms = finite(upper - lower), finite(np.minimum(target - lower, upper - target))
    spans[:nu] = 0
    changes = np.array([row.name.startswith("change(") for row in model.rows])
    row_spans = np.where(row_spans < NO_LIMIT, row_spans, 0) * np.where(changes, 10, 1)
    most = finite(np.fmin.reduce(to_cover(spans, row_spans)))
    most = finite(np.minimum(first_known(most, np.inf), _allowed_by_rows(model, target, theta)))
    # An input need not take the plant far beyond where it is linear, but must take it that far.
    linear = usual(np.max([_linear_lengths(model, v, theta) for v in anchors[:4]], axis=0))
    need = np.where(linear > 0, np.clip(usual(travel), linear, _TRAVEL * linear), usual(travel))
    affordable = np.max([_affordable(model, v, theta, response[:own]) for v in anchors[:2]], axis=0)
    need, most = first_known(need, usual(rooms), affordable, most), first_known(most, np.inf)
    need = np.minimum(need, most)

    lower, upper = _real_bounds(model, target, size, np.r_[need, travel[nu:]])
    span, stated = finite(upper - lower)[:nu], finite(np.diff(bounds_of(model), axis=0))[0, :nu]
    span = np.where(span <= WIDE * most, span, 0)
    return first_known(span, need, stated * (stated < NO_LIMIT), size[:nu], 1), span > 0


def _allowed_by_rows(model: Model, v: Array, theta: Array) -> Array:
    """The width of the range that the hard rows leave each input, when it alone is moved from v.

    A row in which another input can make ample room, as a slack does, confines no other.
    """
    rows = [r for r in model.rows if r.on_input and r.variable is None and r.soft is None]
    rows = [r for r in rows if r.lower < r.upper and not r.name.startswith("change(")]
    if not rows:
        return np.full(model.nu, np.inf)
    function, widths = model.function(ca.vertcat(*(r.expression for r in rows))), np.zeros(model.nu)
    lower, upper = np.array([(r.lower, r.upper) for r in rows], dtype=float).T[:, :, None]
    (least, most), inputs = bounds_of(model), np.eye(model.nv, model.nu, dtype=bool)

    def gaps(points: Array) -> Array:
        values = function(points, theta).full()
        return np.minimum(values - lower, upper - values)

    ends = np.clip(v + np.array([[-1], [1]]) * _LADDER[-1], least, most)
    widest = np.fmax(*(gaps(np.where(inputs, end[:, None], v[:, None])) for end in ends))
    eases = widest > WIDE * np.abs(gaps(v))
    for j, side in itertools.product(range(model.nu), (-1, 1)):
        within = gaps(v[:, None] + side * np.eye(model.nv, 1, -j) * _LADDER) >= 0
        kept = within[~np.delete(eases, j, axis=1).any(axis=1)].all(axis=0)
        reach = (kept * _LADDER).max()
        widths[j] += np.inf if reach == _LADDER[-1] else reach
    return first_known(widths, np.inf)


def _linear_lengths(model: Model, v: Array, theta: Array) -> Array:
    """How far each variable can move before the dynamics stop being linear in it; 0 for no end."""
    rate, lengths = change_per_sample(model), np.zeros(model.nv)
    ladder, function = _LADDER, model.function(rate)
    slopes = model.function(ca.jacobian(rate, model.v))(v, theta).full()
    here, many = function(v, theta).full(), function.map(len(ladder))
    # Each variable costs a ladder of evaluations, so a large model is judged by a sample of them.
    for j in np.unique(np.r_[: model.nu, np.linspace(0, model.nv - 1, _MOST_POINTS)].astype(int)):
        moved = v[:, None] + np.eye(model.nv, 1, -j) * ladder
        with np.errstate(all="ignore"):
            ratio = (many(moved, theta).full() - here) / (slopes[:, [j]] * ladder)
        linear = np.abs(ratio - 1) <= 0.25
        ends = linear[linear.any(axis=1) & ~linear[:, -1]]
        lengths[j] = (ends * ladder).max(initial=0.0)
    return lengths


def _affordable(model: Model, v: Array, theta: Array, effect: Array) -> Array:
    """The size of each input whose cost, with that of its effects, is what can be gained at v."""
    cost = model.cost + model.regularisation + model.final
    hessian, gradient = _without_rounding(model.function(*ca.hessian(cost, model.v)), v, theta)
    curvature = np.abs(np.diag(hessian))
    gain = np.sum(gradient.ravel()[curvature > 0] ** 2 / curvature[curvature > 0])
    with np.errstate(all="ignore"):
        return finite(np.sqrt(gain / (curvature[: len(effect)] @ effect**2)))


def _felt(model: Model, jacobian: Array, scale: Array) -> Array:
    """The change of each variable that moves some state by its scale in a sample; 0 if none."""
    known = scale[model.nu : model.nu + model.nd]
    effect = np.abs(jacobian[: model.nd][known > 0] / known[known > 0, None])
    with np.errstate(all="ignore"):
        return finite(1 / effect.max(axis=0, initial=0.0))


def _row_scales(
    model: Model, scale: Array, anchors: list[Array], theta: Array, seen: Excursions
) -> Array:
    """The rows' scales at the target, or at the start for one that is far flatter there and nearer
    its limit. A steady state that nothing pins may lie a long way from an obstacle."""
    values = model.function(ca.vertcat(*(row.expression for row in model.rows)))
    lower, upper = np.array([(row.lower, row.upper) for row in model.rows], dtype=float).T
    scales = [_row_scales_at(model, scale, v, theta, seen) for v in anchors]
    at = [finite(values(v, theta)).ravel() for v in anchors]
    rooms = [np.minimum(each - lower, upper - each) for each in at]
    flatter = (scales[-1] < scales[0] / 10) & (np.abs(rooms[-1]) < np.abs(rooms[0]))
    return np.where(flatter & (scales[-1] > 0), scales[-1], first_known(scales[0], 1))


def _row_scales_at(
    model: Model, scale: Array, centre: Array, theta: Array, seen: Excursions
) -> Array:
    """A row's steepest scaled slope at a point, kept near its usual one over the excursions.

    A norm is flat at its centre, and a row may be switched off by a parameter.
    """
    rows = ca.vertcat(*(row.expression for row in model.rows))
    function = model.function(ca.jacobian(rows, model.v))
    points = _thinned(np.clip(seen.points, centre - scale, centre + scale))

    def slopes(v: Array, theta: Array) -> Array:
        return np.abs(finite(function(v, theta)) * scale).max(axis=1)

    def usual(theta: Array) -> Array:
        return np.median([slopes(v, theta) for v in [centre, *points]], axis=0)

    around = first_known(usual(theta), usual(_switched_on(theta)))
    here = slopes(centre, theta)
    chosen = np.where((here > around / 10) & (here < 10 * around), here, around)
    for i, row in enumerate(model.rows):
        if row.variable is not None:
            chosen[i] = scale[row.variable]
    return first_known(chosen, here)


def _switched_on(theta: Array) -> Array:
    return np.where(theta == 0, 1.0, theta)


def _some(points: Array, count: int = 4) -> Array:
    """At random, since evenly spaced points could all be the first of a run."""
    return np.random.default_rng(0).permutation(points)[:count]


def _thinned(points: Array, count: int = _MOST_POINTS) -> Array:
    return points[:: max(1, len(points) // count)]
