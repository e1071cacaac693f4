"""What a solver folder says about itself."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .precision import REALS


@dataclass(frozen=True)
class Quantity:
    """A scalar variable of the model."""

    name: str
    unit: str

    @property
    def label(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name


@dataclass(frozen=True)
class Limit:
    """A bound or a constraint as it was declared; None is no limit.

    `sided` is False for a comparison of two expressions, where "min" and "max" are not the user's.
    """

    name: str
    min: float | None
    max: float | None
    sided: bool = True


@dataclass(frozen=True)
class OperatingPoint:
    name: str
    parameters: tuple[float, ...]


@dataclass(frozen=True)
class Member:
    """A member of a C struct. Its `length` is None unless it is an array."""

    name: str
    type: str
    length: int | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Manifest:
    """The content of solver.json. A field that is added later needs a default."""

    name: str
    key: str
    backend: str
    precision: str = "double"
    without: tuple[str, ...] = ()
    library: str
    checksums: dict[str, str]  # of the shared libraries, by their path in the folder
    machine: str
    avx2: bool
    memory_bytes: int
    structs: dict[str, tuple[Member, ...]]  # those of the public header, without the prefix
    choices: dict[str, tuple[str, ...]]  # the values of each setting that is an enumeration
    sample_time: float
    time_unit: str
    grid: tuple[float, ...] = ()  # the stages' lengths in samples, unless all are 1
    free_duration: bool = False
    states: tuple[Quantity, ...]
    inputs: tuple[Quantity, ...]
    unmeasured: tuple[Quantity, ...] = ()  # the states that the controller keeps itself
    algebraics: tuple[Quantity, ...]
    parameters: tuple[Quantity, ...]
    uncertain: tuple[Quantity, ...]
    measurements: tuple[Quantity, ...] = ()
    estimated: tuple[Quantity, ...] = ()  # the drifting parameters
    limits: tuple[Limit, ...]
    start: tuple[float, ...]
    realisations: tuple[tuple[float, ...], ...]
    probabilities: tuple[float, ...]
    # With critical scenarios, those two are of the first tree, and these are the grid's values.
    axes: tuple[list[list[float]], ...] = ()
    points: tuple[OperatingPoint, ...]
    uses_targets: bool
    adaptive: bool
    horizons: tuple[int, ...]
    robust_horizons: tuple[int | str, ...]
    max_nodes: int
    terminal: str
    settings: dict[str, Any]
    design: dict[str, Any]  # as `forestep design --json` prints it

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Manifest":
        """The reverse of `dataclasses.asdict`. Keys that a later version added are passed over."""
        values = {key: tuple(each) if type(each) is list else each for key, each in data.items()}
        listed = "states unmeasured inputs algebraics parameters uncertain measurements estimated"
        groups = dict.fromkeys(listed.split(), Quantity)
        for key, kind in (*groups.items(), ("limits", Limit)):
            values[key] = tuple(from_known(kind, each) for each in data.get(key, ()))
        values["points"] = tuple(
            OperatingPoint(each["name"], tuple(each["parameters"])) for each in data["points"]
        )
        values["realisations"] = tuple(map(tuple, data["realisations"]))
        values["choices"] = {name: tuple(each) for name, each in data["choices"].items()}
        values["structs"] = {
            name: tuple(from_known(Member, each) for each in members)
            for name, members in data["structs"].items()
        }
        return cls(**_known(cls, values))

    @cached_property
    def real(self) -> np.dtype[Any]:
        """The NumPy type of the solver's numbers."""
        return REALS[self.precision]

    @cached_property
    def records(self) -> dict[str, np.dtype[Any]]:
        """The NumPy type of each struct."""
        codes = {"double": "f8", "float": "f4", "int": "i4"}
        return {
            name: np.dtype(
                [(m.name, codes[m.type], () if m.length is None else (m.length,)) for m in members],
                align=True,
            )
            for name, members in self.structs.items()
        }


def names(group: tuple[Quantity, ...] | tuple[Limit, ...]) -> list[str]:
    return [each.name for each in group]


def from_known(kind: Any, data: dict[str, Any]) -> Any:
    """A dataclass from those keys that it has fields for."""
    return kind(**_known(kind, data))


def _known(kind: Any, data: dict[str, Any]) -> dict[str, Any]:
    return {each.name: data[each.name] for each in fields(kind) if each.name in data}
