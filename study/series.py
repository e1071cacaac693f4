"""Parameters that a scenario gives by step."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array, positions, to_array, updated_table


class Series:
    """Values for some of the names, with a row per step. The last row holds onwards."""

    def __init__(self, given: Mapping[str, Any], names: Sequence[str]) -> None:
        self.places = sorted({i for name in given for i in positions(name, names, "parameter")})
        self.names = [names[i] for i in self.places]
        if len(self.places) < sum(len(positions(name, names, "parameter")) for name in given):
            raise InputError(f"A parameter is given twice in {list(given)}. Keep one.")
        lengths = [
            to_array(value, f"Parameter {name!r}").size // len(positions(name, names, "parameter"))
            for name, value in given.items()
        ]
        unset = np.zeros((1, len(self.names)))
        self._rows = updated_table(unset, given, self.names, max([1, *lengths]))

    def at(self, steps: Any) -> Array:
        """The row of a step, or those of several."""
        return self._rows[np.minimum(steps, len(self._rows) - 1)]

    def moves_at(self, step: int) -> bool:
        return bool(self.places) and step < len(self._rows)
