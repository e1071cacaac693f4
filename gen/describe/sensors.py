"""Records what a problem measures."""

from typing import Any

import casadi as ca

from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size

from .declarations import Measurement, Statement
from .naming import Part
from .symbols import check_name, optional


def add_measurement(
    told: Statement, name: str, expression: Any, noise: Any, unit: str, period: Any
) -> None:
    """Record one measurement for each element of the expression."""
    check_name(name, "measurement")
    values = told.expression(expression, f"The measurement {name!r}")
    count = values.numel()
    if noise is None or not count:
        raise InputError(
            f"The measurement {name!r} needs an expression, and the standard deviation of its "
            "error, as in noise=0.01."
        )
    if any(each.name.partition("[")[0] == name for each in told.measurements):
        raise InputError(f"The measurement {name!r} is declared twice. Rename one of the two.")
    if any(each.name.partition("[")[0] == name for each in told.variables["input"]):
        raise InputError(f"The measurement {name!r} has the name of an input. Rename one.")
    check_size("measurements", len(told.measurements) + count)
    columns = (
        Part(name, (count,) if count > 1 else ()).names(),
        ca.vertsplit(values),
        optional(noise, count, f"noise of {name!r}"),
        [str(unit)] * count,
        optional(period, count, f"period of {name!r}"),
    )
    told.measurements += [Measurement(*each) for each in zip(*columns, strict=True)]
