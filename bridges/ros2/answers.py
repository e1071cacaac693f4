"""What the node answers to a message, or to the lack of one. Nothing here needs ROS."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from forestep.runtime import Controller
from forestep.runtime.controller import session_of
from forestep.runtime.statuses import WITH_PLAN
from forestep.runtime.values import Array

from ..sampling import (
    Sample,
    is_finite,
    measured_names,
    refused_step,
    take_blind_sample,
    take_sample,
)
from .parameters import PATIENCE, PERIOD, SAFE_INPUT, Parameters


class Level(IntEnum):
    """Those of diagnostic_msgs."""

    OK, WARN, ERROR, STALE = range(4)


@dataclass(frozen=True, eq=False)
class Answer:
    """`status` is the solver's only if the sample had something measured."""

    level: Level
    status: str
    message: str
    u: Array | None = None
    estimate: Array | None = None  # the states, then the drifting parameters
    details: dict[str, Any] = field(default_factory=dict)


class Answers:
    """Each call of `to_message` or `to_silence` is one sample."""

    def __init__(self, controller: Controller, parameters: Parameters) -> None:
        self._controller, self._parameters = controller, parameters
        self._addressed = False  # whether any message has come
        self._missed = 0  # samples in a row without a measurement
        self._overdue = False

    def to_message(self, values: Any, doubts: Sequence[str] = ()) -> Answer:
        self._addressed, overdue, self._overdue = True, self._overdue, False
        values, wanted = np.array(values, dtype=float), measured_names(self._controller)
        if len(values) != len(wanted):
            listed = ", ".join(wanted[:8]) + (", ..." if len(wanted) > 8 else "")
            cause = f"The message has {len(values)} value(s), not {len(wanted)} ({listed})."
            return self._blind(Level.ERROR, "malformed", cause)
        left_out = np.isnan(values) & bool(self._controller.measurements)
        if (bad := np.flatnonzero(~is_finite(self._controller, values) & ~left_out)).size:
            cause = f"The message has {values[bad[0]]} for {wanted[bad[0]]!r}."
            return self._blind(Level.ERROR, "malformed", cause)
        if left_out.all():
            return self._blind(Level.WARN, "unmeasured", "The message has NaN for every sensor.")
        self._parameters.hand_over()
        notes = [f"A message came after {self._missed} sample(s) without one."] * overdue
        self._missed = 0
        return self._judged(take_sample(self._controller, values), [*notes, *doubts])

    def to_silence(self) -> Answer:
        """Before the first message, the plant gets no input that the user has not chosen."""
        if not self._addressed and self._parameters.values[SAFE_INPUT] is None:
            return Answer(Level.STALE, "waiting", "No message has come yet.")
        self._overdue = self._addressed
        return self._blind(Level.ERROR, "missing", "No message came in time.")

    def _judged(self, sample: Sample, notes: list[str]) -> Answer:
        step, estimate, period = sample.step, sample.estimate, self._parameters.values[PERIOD]
        details = _details(sample)
        if estimate and estimate.status != "estimated":
            notes.append(estimate.message)
        if details["seconds"] > period:
            notes.append(
                f"The sample took {details['seconds']:.3g} s, of {period:.3g}. Set a deadline."
            )
        failed = step.status not in WITH_PLAN or (estimate and estimate.status == "failed")
        doubtful = notes or step.status != "solved" or "old_target" in step.fallbacks
        level = Level.ERROR if failed else Level.WARN if doubtful else Level.OK
        message = " ".join([step.message, *notes])
        return Answer(level, step.status, message, step.u, _estimated(sample), details)

    def _blind(self, level: Level, status: str, cause: str) -> Answer:
        controller, chosen = self._controller, self._parameters.values
        self._parameters.hand_over()
        self._missed += 1
        last, estimate = refused_step(controller).u, None
        u, source = last, "Nothing was measured yet, so the input is held."
        if has_run := session_of(controller).has_run:
            sample = take_blind_sample(controller)
            u, estimate = sample.step.u, _estimated(sample)
            source = "The input is the safe one for the state that the model predicts."
            if sample.step.status not in WITH_PLAN:
                level, source = Level.ERROR, f"For the predicted state: {sample.step.message}"
        if chosen[SAFE_INPUT] is not None and (self._missed > chosen[PATIENCE] or not has_run):
            u, source = self._towards(last, chosen[SAFE_INPUT]), f"The input goes to {SAFE_INPUT}."
            controller.set_previous_input(u)
        return Answer(level, status, f"{cause} {source}", u, estimate, {"missed": self._missed})

    def _towards(self, last: Array, goal: Array) -> Array:
        """As far as the limits on the inputs' change allow."""
        limits, free = session_of(self._controller).limits, (-np.inf, np.inf)
        down, up = np.array([limits.get(f"change({n})", free) for n in self._controller.inputs]).T
        return np.asarray(np.clip(goal, last + down, last + up))


def _estimated(sample: Sample) -> Array | None:
    estimate = sample.estimate
    return None if estimate is None else np.r_[estimate.x, estimate.parameters]


def _details(sample: Sample) -> dict[str, Any]:
    step, estimate = sample.step, sample.estimate
    details = {"horizon": step.horizon, "iterations": step.iterations, "seconds": step.seconds}
    if estimate is None:
        return details
    return details | {"estimate": estimate.status, "seconds": step.seconds + estimate.seconds}
