"""The variables of an FMU, with their value references."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from forestep.gen.compile.export_project import first_state
from forestep.gen.describe.casadi_turn import casadi_turn
from forestep.gen.describe.model import Model
from forestep.gen.describe.symbols import column
from forestep.gen.offline.design import Design
from forestep.gen.offline.scaling import make_consistent
from forestep.runtime import estimate
from forestep.runtime.errors import InputError
from forestep.runtime.statuses import STATUSES
from forestep.runtime.values import Array, positions

from ..signals import base_name, by_base_name, free_name, set_apart


@dataclass(frozen=True)
class Scalar:
    """A ScalarVariable of the standard."""

    name: str
    reference: int
    causality: str
    variability: str
    description: str
    unit: str = ""
    start: float | None = None
    type: str = "Real"


@dataclass
class Variables:
    """`listed` is in the order of the description. The references of the reals run as in
    c/fmu_unit.h: what is measured, parameters, previews, the period, then the results."""

    rows: int  # of a preview
    previewed: list[int]  # positions among the parameters
    listed: list[Scalar] = field(default_factory=list)
    reals: int = 0

    def add(self, name: str, *more: Any, **named: Any) -> None:
        """A real with the next reference."""
        self.listed.append(Scalar(name, self.reals, *more, **named))
        self.reals += 1


def previewed_parameters(model: Model, given: Iterable[str]) -> list[int]:
    """The positions of all elements of the parameters that are named."""
    names = [each.name for each in model.parameters]
    chosen = {base_name(names[i]) for name in given for i in positions(name, names, "parameter")}
    places = [i for i, name in enumerate(names) if base_name(name) in chosen]
    for i in places:
        if model.parameters[i].drift:
            raise InputError(f"{names[i]!r} is estimated, so it has no preview. Leave it out.")
    return places


def variables_of(design: Design, start: Any, previewed: list[int]) -> Variables:
    """The user's names come first, so one of ours that is among them gets an underscore."""
    model, made = design.model, Variables(design.choices.horizons[-1] + 1, previewed)
    measured: tuple[Any, ...] = model.measurements or model.measured
    inputs = model.inputs[: model.ni]
    values = next(iter(model.points.values()))
    taken = [each.name for each in (*measured, *inputs)]
    parameters = set_apart([each.name for each in model.parameters], taken)

    def own(name: str) -> str:
        return free_name(name, taken + parameters)

    about = "Measurement; NaN if there is none" if model.measurements else "State of the plant"
    for each, value in zip(measured, _measured_at(design, start, values), strict=True):
        made.add(each.name, "input", "continuous", about, each.unit, value)
    for name, parameter, value in zip(parameters, model.parameters, values, strict=True):
        about = (
            "Estimated parameter; a change sets its estimate" if parameter.drift else "Parameter"
        )
        made.add(name, "parameter", "tunable", about, parameter.unit, value)
    _add_previews(made, model, own("preview"), values)
    about = "Time between samples on the simulator's clock; the model's own does not change"
    made.add(own("sample_time"), "parameter", "fixed", about, model.time_unit, model.sample_time)

    for variable in inputs:
        made.add(variable.name, "output", "discrete", "Input of the plant", variable.unit)
    for variable in (*model.measured, *model.drifting) if model.measurements else ():
        name = f"{own('estimate')}.{variable.name}"
        made.add(name, "output", "discrete", "Estimate at the last sample", variable.unit)
    made.add(own("time"), "independent", "continuous", "Time", model.time_unit)

    integers = {"status": _numbered(STATUSES), "horizon": "Stages in the last sample's plan"}
    if model.measurements:
        integers["estimate_status"] = _numbered(estimate.STATUSES)
    for reference, (name, about) in enumerate(integers.items()):
        made.listed.append(
            Scalar(own(name), reference, "output", "discrete", about, type="Integer")
        )
    return made


def _add_previews(made: Variables, model: Model, prefix: str, values: Array) -> None:
    """The references run by stage. The list runs by parameter, to keep each array together."""
    chosen, first = [model.parameters[i] for i in made.previewed], made.reals
    about = "Value at this stage; until it is set, that of the stage before or of the parameter"
    for base, columns in by_base_name(each.name for each in chosen).items():
        for row in range(made.rows):
            for k in columns:
                within = chosen[k].name.removeprefix(base).replace("[", ",") or "]"
                name, reference = f"{prefix}.{base}[{row}{within}", first + row * len(chosen) + k
                unit, value = chosen[k].unit, values[made.previewed[k]]
                made.listed.append(
                    Scalar(name, reference, "input", "continuous", about, unit, value)
                )
    made.reals += made.rows * len(chosen)


@casadi_turn()
def _measured_at(design: Design, start: Any, parameters: Array) -> Array:
    """The first state, or what the sensors read there."""
    model, v = design.model, first_state(design, start)
    if not model.measurements:
        return v[model.nu :][: model.nm]
    theta = model.theta_values(parameters, model.nominal)
    read = model.function(column([each.expression for each in model.measurements]))
    readings = read(make_consistent(model, v, theta), theta).full().ravel()
    return np.where(np.isfinite(readings), readings, 0.0)


def _numbered(statuses: Iterable[str]) -> str:
    return ", ".join(f"{number} {name}" for number, name in enumerate(statuses))
