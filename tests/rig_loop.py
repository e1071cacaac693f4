"""A short closed loop of the rig's controller on its true plant, with pushes between samples."""

import copy
import ctypes as ct
import functools
import itertools
from dataclasses import dataclass

import numpy as np
from rig import FLOOR, LONGEST, STAGES, START, curve, is_curved, rig
from rig_reference import advance

from forestep.gen import generate
from forestep.runtime import Estimate, Settings, Step
from forestep.runtime.controller import session_of

AT_RUN_TIME = ("limit", "latency", "budget", "deadline", "advanced", "feasible", "saved")
LATENCY = 1.5  # the setting `delay`, in samples; the feature "delay" is a dead time in the model
LOW_FLOOR = -3.0  # where the floor lies without the feature "limit", out of reach
HIGH_FLOOR = -0.25  # for the loops in which the speed never comes down to FLOOR
# On the angle, before each sample. The tail's loop is longer, since most of it is to be shortened.
PUSHES = (0, 0, 0.1, -0.05, 0.15, 0, -0.1, 0.05)
TAIL_PUSHES = (*PUSHES, 0, 0.6, 0, -0.9, 0, 1.2, 0, -0.4, -1.2, 0)
BUDGETS = (8, 1, 2, 1, 3)  # the iterations of each sample, in turn
DEADLINES = (400, 5, 12, 25, 400)  # the same in readings of the clock
TICK = 1e-6  # seconds from one reading to the next


@dataclass(frozen=True)
class Sample:
    """`x` is the state that the controller was given or estimated. `inputs` are those before."""

    x: np.ndarray
    inputs: tuple[float, ...]
    step: Step
    reading: np.ndarray
    estimate: Estimate | None
    well_prepared: bool  # for the advanced step: a solution was ready, and the surprise is small


def latency(features):
    return LATENCY * ("latency" in features)


def lag(features):
    """The samples from a measurement until its input reaches the plant."""
    return latency(features) + ("delay" in features)


def floor(features):
    if "limit" not in features:
        return LOW_FLOOR
    slow = "soft" in features and ("moves" in features or "deadline" in features)
    return HIGH_FLOOR if slow else FLOOR


def acting(inputs, lag, start, end):
    """The (torque, samples) on the plant between two times. Input k acts from k + lag on."""
    times = np.arange(start, end, 0.5)
    return [(inputs[int(t - lag)] if t >= lag else 0.0, 0.5) for t in times]


def built_from(features):
    return tuple(sorted(set(features) - set(AT_RUN_TIME)))


@functools.lru_cache(maxsize=4)
def _built(features):
    precision = "single" if "single" in features else "double"
    return generate(rig("floor", *features), backend="standalone", precision=precision)


def _counting_clock(kind, tick):
    readings = itertools.count()
    return ct.CFUNCTYPE(kind, ct.c_void_p)(lambda _: tick * next(readings))


# With these, a deadline cuts a solve at the same place on any machine.
CLOCKS = {False: _counting_clock(ct.c_double, TICK), True: _counting_clock(ct.c_uint32, 1)}


def new_controller(features):
    controller = copy.copy(_built(built_from(features)))
    if "deadline" in features:
        clock = ct.cast(CLOCKS["single" in features], ct.c_void_p)
        session_of(controller).instance.call("set_clock", clock, None)
    return controller


def _settings(features, k):
    ticks = DEADLINES[k % len(DEADLINES)] * (1 + ("between" in features))  # whose QPs take longer
    return Settings(
        solver="feasible" if "feasible" in features else "sqp",
        delay=latency(features),
        max_iterations=BUDGETS[k % len(BUDGETS)] if "budget" in features else None,
        deadline=TICK * (ticks - 0.5) if "deadline" in features else None,
    )


def _pushes(features):
    if "shrinking" in features:  # as long as an input reaches the plant within the batch
        return PUSHES[: int(np.ceil(STAGES - lag(features)))]
    return TAIL_PUSHES if "tail" in features else PUSHES


def _gust(features, k):
    """A surprise in the speed, so that the path runs into a floor that its start is clear of."""
    due = {0: 1, 1: 0, LATENCY: 0}.get(lag(features))  # after a longer lag, no input could help
    return -0.28 * ("advanced" in features and k == due)


def stages_left(features, k):
    """Of the whole problem at sample k."""
    if "shrinking" in features:
        return STAGES - k - int(latency(features))
    return LONGEST if "tail" in features else STAGES


def closed_loop(features, realisation):
    """The samples. With "saved", a new controller takes over by `restore` before every call."""
    has, controller = set(features).__contains__, new_controller(features)

    def call(name, *arguments):
        nonlocal controller
        if has("saved"):
            data, controller = controller.save(), new_controller(features)
            controller.restore(data)
        return getattr(controller, name)(*arguments)

    if is_curved(features):
        controller.set_limits("floor", min=curve(floor(features)))
    else:
        controller.set_limits("speed", min=floor(features))
    x, inputs, samples = START, (), []
    for k, push in enumerate(_pushes(features)):
        controller.settings = _settings(features, k)
        prepared = has("advanced") and call("prepare", None if k else START).status == "solved"
        surprise = np.array([push, _gust(features, k)])
        x = x + surprise
        reading = x + np.array([2 * np.pi * (k % 3 - 1) * has("period"), 0])
        estimate = call("observe", reading) if has("estimator") else None
        step = call("feedback" if has("advanced") else "step", None if estimate else reading)
        known = np.array(estimate.x) if estimate else x
        samples.append(
            Sample(
                known, inputs, step, reading, estimate, prepared and np.abs(surprise).max() <= 0.1
            )
        )
        inputs = (*inputs, float(step.u[0]))
        x = advance(features, x, acting(inputs, lag(features), k, k + 1), realisation)
    return samples
