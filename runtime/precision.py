"""The two precisions of a solver, and how numbers pass into the lower one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import InputError

REALS: dict[str, np.dtype[Any]] = {"double": np.dtype("f8"), "single": np.dtype("f4")}
SINGLE_TOLERANCE = 1e-4  # the default
LEAST_SINGLE_TOLERANCE = 1e-6  # rounding alone leaves about this much


def to_real(values: Any, real: np.dtype[Any]) -> Any:
    """An array of that type. What it cannot hold becomes infinite, which the solver refuses."""
    with np.errstate(over="ignore"):
        return np.asarray(values).astype(real, copy=False)


def check_range(values: Any, names: Sequence[str], kind: str, real: np.dtype[Any]) -> Any:
    """Refuse a finite number that the type cannot hold."""
    if real == values.dtype:
        return values
    largest = float(np.finfo(real).max)
    for name, value in zip(names, values, strict=True):
        if abs(value) > largest:
            raise InputError(
                f"The {kind} {name!r} is too large for single precision: {value:g}. Check its unit."
            )
    return values


def limits_in(precision: str, lower: Any, upper: Any) -> tuple[Any, Any]:
    """Limits rounded inwards, so that what keeps these keeps the given ones too."""
    low, high = (to_real(each, REALS[precision]) for each in (lower, upper))
    up = np.where((low.astype(float) < lower) & np.isfinite(low), np.nextafter(low, high), low)
    down = np.where((high.astype(float) > upper) & np.isfinite(high), np.nextafter(high, up), high)
    return up.astype(float), down.astype(float)
