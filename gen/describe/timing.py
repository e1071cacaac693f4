"""How the stages of a plan lie in time: a grid, a free duration, and inputs that are held."""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size
from forestep.runtime.values import check_count, plain, to_array

from .conflicts import MOST_REPEATS, conflict
from .declarations import Statement
from .options import Adaptive, Shrinking
from .symbols import Variable, stack


@dataclass(frozen=True, eq=False)
class Timing:
    """`length` is a symbol for a stage's length in samples if there is a grid, and else empty.

    A free duration is the model's last input, and is held from stage 1 on.
    """

    horizon: int | Adaptive | Shrinking | None
    grid: tuple[float, ...]
    length: ca.SX
    moves: int | None
    duration: Variable | None
    samples: float  # that a plan of fixed horizon spans, or would without a free duration

    @property
    def weight(self) -> ca.SX:
        """How many samples a stage counts for."""
        return self.length if self.grid else ca.SX(1)

    def stage_time(self, sample_time: float) -> ca.SX:
        return self.weight * (self.duration.symbol / self.samples if self.duration else sample_time)


def choose_timing(
    told: Statement, sample_time: float, horizon: Any, grid: Any, moves: Any
) -> Timing:
    """Check these options of a problem, alone and together."""
    horizon, moves, lengths = plain(horizon), plain(moves), _lengths(grid)
    if not isinstance(horizon, Adaptive | Shrinking | None):
        what = "horizon, unless it is Adaptive(min, max) or Shrinking(samples),"
        check_count(horizon, what, size="stages in the horizon")
    if moves is not None:
        check_count(moves, "moves")
    if lengths and horizon not in (None, len(lengths)):
        raise conflict("grid", "horizon", len(lengths), repr(horizon))
    horizon, duration = len(lengths) or horizon, told.duration
    if duration:
        if isinstance(horizon, Adaptive | Shrinking):
            raise conflict("duration", "horizon")
        if told.discrete:
            raise conflict("duration", "next")
        horizon = horizon or Adaptive().max
    samples = sum(lengths) or (horizon if isinstance(horizon, int) else np.nan)
    if duration and duration.start is None:
        start = np.clip(samples * sample_time, duration.lower, duration.upper)
        duration = replace(duration, start=float(start))
    if set(lengths) == {1}:
        lengths = ()
    length = ca.SX.sym("length") if lengths else ca.SX(0, 1)
    return Timing(horizon, lengths, length, moves, duration, samples)


def _lengths(grid: Any) -> tuple[float, ...]:
    if grid is None:
        return ()
    lengths = to_array(grid, "The grid")
    if lengths.size not in lengths.shape or not ((lengths > 0) & (lengths < np.inf)).all():
        lengths = np.empty(0)
    if not lengths.size:
        raise InputError(
            f"The grid lists each stage's length in samples, above zero, as in [1, 1, 2, 4]; got "
            f"{grid!r}."
        )
    check_size("stages in the horizon", lengths.size)
    return tuple(lengths.ravel().tolist())


def repeated_over_stage(
    told: Statement, timing: Timing, states: list[Variable], rates: ca.SX
) -> ca.SX:
    """The dynamics, with discrete ones applied once for each sample of a stage."""
    if not timing.grid or not told.discrete:
        return rates
    if len(told.discrete) < len(states) or told.variables["algebraic"]:
        raise conflict("grid", "mixed dynamics")
    if any(each != round(each) for each in timing.grid) or max(timing.grid) > MOST_REPEATS:
        raise conflict("fractional grid", "next", list(timing.grid))
    after = rates
    for done in range(1, round(max(timing.grid))):
        after = ca.if_else(timing.length > done, ca.substitute(rates, stack(states), after), after)
    return after
