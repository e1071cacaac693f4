"""One sample of a controller, from values that another tool supplies or fails to."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from forestep.runtime import Controller, Estimate, Step
from forestep.runtime.controller import manifest_of, session_of
from forestep.runtime.precision import to_real
from forestep.runtime.values import Array


@dataclass(frozen=True, eq=False)
class Sample:
    step: Step
    estimate: Estimate | None = None


def measured_names(controller: Controller) -> list[str]:
    """What a sample needs: the measurements, or without any the states."""
    return controller.measurements or controller.states


def is_finite(controller: Controller, values: Array) -> NDArray[np.bool_]:
    """For each, whether it is finite in the solver's own precision."""
    return np.asarray(np.isfinite(to_real(values, manifest_of(controller).real)))


def take_sample(controller: Controller, measured: Array) -> Sample:
    """A state that is not finite gets the last input, as in C, and its sample passes."""
    if controller.measurements:
        estimate = controller.observe(measured)
        return Sample(controller.step(), estimate)
    if is_finite(controller, measured).all():
        return Sample(controller.step(measured))
    step = refused_step(controller)
    controller.skip()
    return Sample(step)


def take_blind_sample(controller: Controller) -> Sample:
    """With nothing measured, the input is planned for the state that the model predicts."""
    if controller.measurements or not session_of(controller).has_run:
        return take_sample(controller, np.full(len(measured_names(controller)), np.nan))
    step = controller.prepare()
    controller.skip()
    controller.set_previous_input(step.u)
    return Sample(step)


def refused_step(controller: Controller) -> Step:
    """What C answers to a state of NaN, where `step` raises: the last input. Nothing changes."""
    with session_of(controller) as session:
        session.instance.state[:] = np.nan
        return Step(session.instance.step(0), session.layout)
