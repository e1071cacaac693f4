"""The node's ROS parameters: the plant's, and its own under the prefix "forestep."."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from forestep.runtime import Controller
from forestep.runtime.controller import manifest_of, session_of
from forestep.runtime.errors import InputError
from forestep.runtime.manifest import names
from forestep.runtime.values import Array, check_count, check_positive, to_vector
from forestep.study.logs.units import seconds_in

from ..sampling import is_finite
from ..signals import by_base_name, set_apart

PERIOD, GRACE, CLOCKED, SAFE_INPUT, PATIENCE = (
    f"forestep.{name}" for name in ("period", "grace", "clocked", "safe_input", "patience")
)
OF_ROS = ["use_sim_time", "start_type_description_service", "qos_overrides"]


@dataclass(frozen=True)
class Declared:
    default: Any
    description: str
    read_only: bool = False


class Parameters:
    """`values` holds only what has passed the checks."""

    def __init__(self, controller: Controller) -> None:
        self._controller, manifest = controller, manifest_of(controller)
        self._names = names(manifest.parameters)
        self._places = by_base_name(set_apart(self._names, [*OF_ROS, "forestep"]))
        self._pending: dict[str, Any] = {}
        seconds = seconds_in(manifest.time_unit)
        self.declared = {
            PERIOD: Declared(
                seconds and seconds * manifest.sample_time, "Seconds per sample", True
            ),
            GRACE: Declared(0.5, "Samples by which a message may be late", True),
            CLOCKED: Declared(False, "Sample the newest message once a period", True),
            SAFE_INPUT: Declared(None, "The input while nothing is measured; unset: by the model"),
            PATIENCE: Declared(0, "Samples by the model before the safe input is taken"),
        }
        present = session_of(controller).parameters[0]
        for name, places in self._places.items():
            first, value = manifest.parameters[places[0]], present[places].tolist()
            scalar = "[" not in first.name
            self.declared[name] = Declared(value[0] if scalar else value, first.unit)
        self.values = {name: each.default for name, each in self.declared.items()}

    def update(self, given: Mapping[str, Any]) -> None:
        """All or, with an InputError, none. Names that are not ours are passed over."""
        ours = {name: value for name, value in given.items() if name in self.declared}
        self.values |= {name: self._checked(name, value) for name, value in ours.items()}
        self._pending |= {name: self.values[name] for name in ours if name in self._places}

    def hand_over(self) -> None:
        """Give the controller those of the plant that were set since the last time."""
        changes = {
            self._names[place]: column
            for name, rows in self._pending.items()
            for place, column in zip(self._places[name], rows.T, strict=True)
        }
        self._pending = {}
        if changes:
            self._controller.set_parameters(changes)

    def _checked(self, name: str, value: Any) -> Any:
        if name in self._places:
            return self._rows(name, value)
        if name == SAFE_INPUT:
            return self._safe_input(value)
        if name == PERIOD and value is None:
            raise InputError(
                f"The plant's time_unit, {manifest_of(self._controller).time_unit!r}, is no known "
                f"unit of time. Give the seconds per sample: --ros-args -p {PERIOD}:=SECONDS."
            )
        if name == PATIENCE:
            check_count(value, name, least=0)
        elif name != CLOCKED:
            check_positive(value, name)
        elif not isinstance(value, bool):
            raise InputError(f"{name} must be true or false; got {value!r}.")
        return value

    def _numbers(self, name: str, value: Any) -> Array:
        numbers = np.ravel(value)
        if numbers.dtype.kind not in "fi" or not is_finite(self._controller, numbers).all():
            raise InputError(f"{name} takes finite numbers; got {value!r}.")
        return numbers.astype(float)

    def _rows(self, name: str, value: Any) -> Array:
        """ROS has flat arrays only, so a preview's stages lie one after another."""
        numbers, size = self._numbers(name, value), len(self._places[name])
        if not numbers.size or numbers.size % size:
            raise InputError(
                f"{name} has {size} element(s). Give as many, or that many for each stage of a "
                f"preview; got {numbers.size}."
            )
        estimated = names(manifest_of(self._controller).estimated)
        if numbers.size > size and any(self._names[i] in estimated for i in self._places[name]):
            raise InputError(f"{name} is estimated, so it has no preview. Give {size} value(s).")
        return numbers.reshape(-1, size)

    def _safe_input(self, value: Any) -> Array | None:
        if value is None or not np.size(value):
            return None
        inputs = self._controller.inputs
        u = to_vector(self._numbers(SAFE_INPUT, value), inputs, "input")
        for name, each in zip(inputs, u, strict=True):
            lower, upper = session_of(self._controller).limits[name]
            if not lower <= each <= upper:
                raise InputError(
                    f"{SAFE_INPUT} must keep {name!r} from {lower:g} to {upper:g}; got {each:g}."
                )
        return u
