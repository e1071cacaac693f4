"""A controller as a block of python-control."""

import copy
import warnings
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from forestep.runtime import Controller
from forestep.runtime.controller import manifest_of, session_of
from forestep.runtime.errors import InputError
from forestep.runtime.manifest import names
from forestep.runtime.statuses import STATUSES, WITH_PLAN
from forestep.runtime.values import Array, positions
from forestep.study.series import Series

from .sampling import Sample, measured_names, take_sample
from .signals import free_name, set_apart

_KEPT = 8  # controllers: those of the present sample's trials, and of the sample before


def system_of(
    controller: Controller,
    name: str | None,
    parameters: Sequence[str],
    previews: Mapping[str, Any] | None,
    status: bool,
) -> Any:
    """See `as_system`."""
    if not isinstance(controller, Controller):
        raise InputError(
            f"as_system takes the controller that generate() returns; got {controller!r}."
        )
    try:
        import control
    except ImportError:
        raise InputError(
            "as_system needs python-control. Install forestep's `control` extra, or that package."
        ) from None
    block = _Block(
        controller, [parameters] if isinstance(parameters, str) else parameters, previews, status
    )
    manifest, taken = manifest_of(controller), measured_names(controller) + controller.inputs
    wired = set_apart(block.wired, taken)
    return control.NonlinearIOSystem(
        block.update,
        block.output,
        inputs=measured_names(controller) + wired,
        outputs=controller.inputs + [free_name("status", taken + wired)] * bool(status),
        states=["history"],
        dt=manifest.sample_time,
        name=name or f"{manifest.name}_controller",
    )


@dataclass(frozen=True)
class _History:
    """All that a controller has been given: an earlier history, and then one sample's inputs."""

    before: int
    given: bytes
    samples: int


class _Block:
    """python-control takes a block's functions to be pure, and calls them several times a sample
    with trial inputs. So the state is the number of a history, and each call works on a copy of
    the controller as that history left it. One that is no longer kept is computed again."""

    def __init__(
        self,
        controller: Controller,
        parameters: Sequence[str],
        previews: Mapping[str, Any] | None,
        status: bool,
    ) -> None:
        manifest, known = manifest_of(controller), names(manifest_of(controller).parameters)
        places = (i for name in parameters for i in positions(name, known, "parameter"))
        self.wired, self._status = [known[i] for i in dict.fromkeys(places)], status
        if not isinstance(previews, Mapping | None):
            raise InputError(f"Give the previews as a dict of series by name; got {previews!r}.")
        self._previews = Series(previews or {}, known)
        for name in self._previews.names:
            if name in self.wired or name in names(manifest.estimated) or manifest.free_duration:
                raise InputError(
                    f"{name!r} can have no preview, since it is an input of the block, or is "
                    "estimated, or the plan's duration is free. Leave it out of the previews."
                )
        lengths = manifest.grid or [1] * manifest.horizons[-1]
        self._ahead = np.floor(np.cumsum([0, *lengths]) + 1e-9).astype(int)

        self._first = copy.copy(controller)
        if session_of(controller).has_run:
            self._first.reset()
        self._histories = [_History(0, b"", 0)]
        self._numbers: dict[_History, int] = {}
        self._kept: OrderedDict[_History, tuple[Controller, Sample]] = OrderedDict()

    def output(self, _time: float, state: Any, inputs: Any, _params: Any) -> Array:
        step = self._outcome(self._extended(state, inputs))[1].step
        return np.r_[step.u, [list(STATUSES).index(step.status)] * bool(self._status)]

    def update(self, _time: float, state: Any, inputs: Any, _params: Any) -> Array:
        """Only here are the inputs known to be no trial, so here a failure is told."""
        history = self._extended(state, inputs)
        sample = self._outcome(history)[1]
        if sample.estimate and sample.estimate.status == "failed":
            warnings.warn(f"An estimate failed. {sample.estimate.message}", stacklevel=2)
        if sample.step.status not in WITH_PLAN and not self._status:
            warnings.warn(f"A sample failed. {sample.step.message}", stacklevel=2)
        if history not in self._numbers:
            self._numbers[history] = len(self._histories)
            self._histories.append(history)
        return np.array([self._numbers[history]], dtype=float)

    def _extended(self, state: Any, inputs: Any) -> _History:
        number = float(np.ravel(state)[0])
        if not (number.is_integer() and 0 <= number < len(self._histories)):
            raise InputError(
                f"The controller block's state is {number:g}. It stands for the controller's past, "
                "so it must be 0 or a value from an earlier response, and has no linearisation."
            )
        given = np.asarray(inputs, dtype=float).tobytes()
        return _History(int(number), given, self._histories[int(number)].samples + 1)

    def _outcome(self, history: _History) -> tuple[Controller, Sample]:
        """The controller after that history, and its last sample."""
        if history not in self._kept:
            missing, known = [history], self._histories[history.before]
            while known.samples and known not in self._kept:
                missing.append(known)
                known = self._histories[known.before]
            controller = copy.copy(self._outcome(known)[0] if known.samples else self._first)
            for each in reversed(missing):
                sample = self._sample(controller, each)
            self._kept[history] = controller, sample
            if len(self._kept) > _KEPT:
                self._kept.popitem(last=False)
        self._kept.move_to_end(history)
        return self._kept[history]

    def _sample(self, controller: Controller, history: _History) -> Sample:
        count, k = len(measured_names(controller)), history.samples - 1
        given, last = (
            np.frombuffer(history.given),
            np.frombuffer(self._histories[history.before].given),
        )
        changes: dict[str, Any] = {  # an estimated one that was set again would lose its estimate
            name: given[i]
            for i, name in enumerate(self.wired, count)
            if not k or given[i] != last[i]
        }
        rows = self._previews.at(k + self._ahead)
        if not k or not np.array_equal(rows, self._previews.at(k - 1 + self._ahead)):
            changes.update(zip(self._previews.names, rows.T, strict=True))
        if changes:
            controller.set_parameters(changes)
        return take_sample(controller, given[:count])
