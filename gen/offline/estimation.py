"""The estimator's design: its own model of the plant, its first estimate and its bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array, check_finite, to_array, to_vector

from ..describe.declarations import Measurement
from ..describe.model import Model
from ..describe.options import Estimator, Integrator, MovingHorizon
from ..describe.realisations import Grid
from ..describe.symbols import Variable, column, stack
from ..describe.timing import Timing
from .integration import step_function
from .scaling import Scaling, bounds_of
from .steady import Steady
from .walls import find_walls

_UNSURE_SCALES = 3.0  # how far off the first estimate of a state may be
_UNSURE_SHARE = 0.2  # of a drifting parameter's value: how far off it may be at first
_UNSURE_DRIFTS = 30.0  # the same in drifts, which decides for a value near zero


@dataclass(frozen=True, eq=False)
class Estimation:
    """`model` has no inputs. Its states are the user's, the drifting parameters, the delayed values
    and the uncertain parameters, which are drawn anew at each sample. Its parameters are the
    inputs, the plant's parameters, and a factor on the handing down of delayed values.

    The arrays run over its v, and those of bounds have the lower side first.
    """

    model: Model
    scaling: Scaling
    step: ca.Function
    options: Estimator
    reported: int  # the states and drifting parameters
    white: int  # the uncertain parameters
    first: Array
    spread: Array
    noise: Array
    walls: Array  # bounds that the plant cannot cross
    limits: Array  # those, and for a moving horizon the bounds that it is expected to keep
    inputs: Array  # at the start, then the lowest and the highest to try
    rests: list[tuple[Array, Array]]  # the inputs and v of each steady state

    @property
    def window(self) -> int:
        return self.options.samples if isinstance(self.options, MovingHorizon) else 0

    def theta(self, inputs: Array) -> Array:
        values = self.model.theta_values(self.model.first_point, 0)
        values[: len(inputs)] = inputs
        return values

    def as_dict(self) -> dict[str, Any]:
        """As JSON data."""
        names = [each.name for each in self.model.states[: self.reported]]

        def bounds(sides: Array) -> dict[str, list[float | None]]:
            return {
                name: [each if np.isfinite(each) else None for each in pair.tolist()]
                for name, pair in zip(names, sides.T, strict=False)
                if np.isfinite(pair).any()
            }

        return {
            "kind": "moving_horizon" if self.window else "kalman",
            "samples": self.window or None,
            "measurements": [each.name for each in self.model.measurements],
            "estimated": names,
            "start": self.first[: self.reported].tolist(),
            "spread": self.spread[: self.reported].tolist(),
            "bounds": bounds(self.limits),
            "firm_bounds": bounds(self.walls),
        }


def design_estimator(
    plant: Model,
    scaling: Scaling,
    method: Integrator | None,
    options: Estimator,
    start: Array,
    steadies: Sequence[Steady],
) -> Estimation:
    """`start` and the steady states are the plant's v."""
    model, drifting = _estimator_model(plant, start), plant.drifting
    mean = np.array([m for axis in plant.grid.axes for m in axis.probabilities @ axis.values])
    scatter = np.array([each for axis in plant.grid.axes for each in axis.deviations])

    def arrange(v: Array, for_drifting: Any, for_uncertain: Any) -> Array:
        x, past, z = np.split(v[plant.nu : plant.nv - len(plant.remembered)], [plant.nm, plant.nd])
        middle = np.broadcast_to(for_drifting, len(drifting))
        return np.r_[x, middle, past, np.broadcast_to(for_uncertain, len(mean)), z]

    values = [each.start or 0.0 for each in drifting]
    unsure = [
        _within(each, max(_UNSURE_SHARE * abs(value), _UNSURE_DRIFTS * (each.drift or 0)))
        for each, value in zip(drifting, values, strict=True)
    ]
    own = replace(
        scaling,
        offset=arrange(scaling.offset, values, mean),
        scale=arrange(scaling.scale, unsure, np.where(scatter > 0, scatter, 1.0)),
    )
    step, reported = step_function(model, own, method), plant.nm + len(drifting)
    noise = arrange(
        np.array([each.noise or 0.0 for each in plant.variables]),
        [each.drift for each in drifting],
        scatter,
    )
    first, spread = arrange(start, values, mean), arrange(0 * start, 0.0, scatter)
    first[: plant.nm] = _first_estimate(plant, options.start, first[: plant.nm])
    usual = [_within(each, _UNSURE_SCALES * own.scale[j]) for j, each in enumerate(plant.measured)]
    spread[:reported] = _first_spread(model.states[:reported], options.spread, usual + unsure)

    u, reach = start[: plant.ni], scaling.scale[: plant.ni]
    low, high = (side[: plant.ni] for side in bounds_of(plant))
    inputs = np.array([u, np.clip(u - 2 * reach, low, high), np.clip(u + 2 * reach, low, high)])
    walls = find_walls(model, own, step, first, inputs, range(plant.nm))
    limits = walls.copy()
    if isinstance(options, MovingHorizon):
        for j, side in _expected_bounds(plant, steadies):
            limits[side, j] = (plant.states[j].lower, plant.states[j].upper)[side]
    rests = [(each.v[: plant.ni], arrange(each.v, values, mean)) for each in steadies]
    numbers = first, spread, noise, walls, limits, inputs, rests
    return Estimation(model, own, step, options, reported, len(mean), *numbers)


def _within(variable: Variable, spread: float) -> float:
    return min(spread, (variable.upper - variable.lower) / 2) or spread


def _first_estimate(plant: Model, given: Any, declared: Array) -> Array:
    names = [each.name for each in plant.measured]
    for each in plant.drifting if isinstance(given, Mapping) else ():
        if each.name.partition("[")[0] in given:
            raise InputError(
                f"The estimator's start names the parameter {each.name!r}, whose first estimate is "
                "its value. Give it in parameter()."
            )
    values = to_vector({} if given is None else given, names, "state", declared)
    return check_finite(values, names, "first estimate of")


def _first_spread(variables: Sequence[Variable], given: Any, usual: list[float]) -> Array:
    names = [each.name for each in variables]
    if given is None or isinstance(given, Mapping):
        given = given or {}
    elif to_array(given, "The estimator's spread").size == 1:
        given = np.full(len(names), np.ravel(given)[0])
    values = to_vector(given, names, "state or drifting parameter", usual)
    if (check_finite(values, names, "spread of") < 0).any():
        raise InputError(
            "The estimator's spread is a standard deviation, so it cannot be negative."
        )
    return values


def _expected_bounds(plant: Model, steadies: Sequence[Steady]) -> list[tuple[int, int]]:
    """The hard bounds, as (state, side), but for those that the cost presses the plant against.

    An estimate that may not cross such a bound would hide from the controller that the plant has.
    """
    pressed = {
        (plant.rows[i].variable, int(each.multipliers[i] > 0))
        for each in steadies
        for i in each.on_bound
        if abs(each.multipliers[i]) > 0
    }
    return [
        (j, side)
        for j, state in enumerate(plant.measured)
        for side in (0, 1)
        if state.soft is None and not state.quadratic and (plant.nu + j, side) not in pressed
    ]


def _estimator_model(plant: Model, start: Array) -> Model:
    nm, still = plant.nm, plant.drifting + plant.uncertain
    handing = Variable("handing", ca.SX.sym("handing"))
    known = [replace(p, symbol=ca.SX.sym(p.name)) if p.drift else p for p in plant.parameters]
    # A sample is a stage of length 1, under the duration that makes it so.
    timed = ca.vertcat(plant.timing.length, stack(plant.inputs[plant.ni :]))
    lengths = [1.0] * plant.timing.length.numel()
    lengths += [plant.timing.samples * plant.sample_time] * (plant.nu - plant.ni)
    dynamics, residual = ca.substitute([plant.dynamics, plant.residual], [timed], [column(lengths)])
    equations = {each: dynamics[i] for i, each in enumerate(plant.states)}
    for each in plant.states[nm:]:
        equations[each] = each.symbol + handing.symbol * (equations[each] - each.symbol)
    equations |= {each: each.symbol if plant.discrete else ca.SX(0) for each in still}
    stepped = dict(zip(plant.states, plant.stepped, strict=True))
    states = plant.measured + plant.drifting + plant.states[nm:] + plant.uncertain
    nothing, zero = ca.SX(0, 1), ca.SX(0)
    return replace(
        plant,
        timing=Timing(None, (), nothing, None, None, np.nan),
        inputs=(),
        states=states,
        unmeasured=0,
        parameters=(*plant.inputs[: plant.ni], *known, handing),
        uncertain=(),
        remembered=(),
        v=stack(states + plant.algebraics),
        target=nothing,
        weights=nothing,
        stepped=tuple(stepped.get(each, plant.discrete) for each in states),
        dynamics=column([equations[each] for each in states]),
        residual=residual,
        solved_cost=zero,
        integrand=zero,
        realisations=np.empty((1, 0)),
        probabilities=np.ones(1),
        grid=Grid(()),
        kept=(0,),
        critical=None,
        branches=nothing,
        points={"": np.r_[start[: plant.ni], plant.first_point, 1.0]},
        measurements=tuple(_with_period(plant, each) for each in plant.measurements),
    )


def _with_period(plant: Model, sensor: Measurement) -> Measurement:
    """A reading that is a multiple of an angle, plus what else it may be, wraps with the angle."""
    periods = set()
    for state in (each for each in plant.states if each.period):
        slope = ca.densify(ca.jacobian(sensor.expression, state.symbol))
        if not ca.symvar(slope):
            periods.add(abs(float(ca.evalf(slope))) * (state.period or 0))
    periods.discard(0.0)
    return (
        replace(sensor, period=periods.pop()) if len(periods) == 1 and not sensor.period else sensor
    )
