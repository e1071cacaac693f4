"""Turns the numbers that users give (lists, arrays, dicts by name) into checked vectors."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, unknown
from .sizes import check_size

Array = NDArray[np.float64]


def to_array(values: Any, what: str) -> Array:
    """A float array of any shape. Text, complex numbers and None are refused."""
    try:
        array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values
        array = np.asarray(array)
        if array.dtype.kind == "O" and all(item is not None for item in array.flat):
            array = array.astype(float)
        if array.dtype.kind in "fiub":
            return np.array(array, dtype=float, order="C")
    except Exception:  # CasADi raises a bare Exception for symbols
        pass
    raise InputError(f"{what} must be real numbers; got {values!r}.")


def positions(name: str, names: Sequence[str], kind: str) -> list[int]:
    """Where a variable is: one position, or all of a vector's ("x" for "x[0]", "x[1]", ...)."""
    found = [i for i, each in enumerate(names) if each == name or each.startswith(f"{name}[")]
    if not found:
        raise unknown(kind, name, names)
    return found


def matrix_shape(names: Sequence[str]) -> tuple[int, ...] | None:
    """The shape of the matrix whose elements these are, named like "A[1,2]" and row by row."""
    last = re.fullmatch(r"\w+\[(\d+),(\d+)\]", names[-1]) if len(names) > 1 else None
    return (int(last[1]) + 1, int(last[2]) + 1) if last else None


def to_vector(values: Any, names: Sequence[str], kind: str, defaults: Any = None) -> Array:
    """One number per name, from a sequence in declared order or a mapping by name.

    A mapping may leave names out only when there are defaults.
    """
    if type(values) is np.ndarray and values.dtype == float and values.shape == (len(names),):
        return values.copy()
    if not isinstance(values, Mapping) and hasattr(values, "to_dict"):  # a labelled series
        labelled = values.to_dict()
        values = labelled if all(isinstance(key, str) for key in labelled) else values
    if not isinstance(values, Mapping):
        array = to_array(values, f"The {kind} values")
        if array.size != len(names) or array.size not in (*array.shape, 1):
            listed = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
            got = array.size if array.ndim < 2 else f"shape {array.shape}"
            raise InputError(
                f"The {kind} vector has the wrong length: got {got}, expected {len(names)} "
                f"({listed}). Give one value for each, in this order or as a dict by name."
            )
        return array.ravel()
    vector = np.zeros(len(names)) if defaults is None else np.array(defaults, dtype=float)
    missing = set(range(len(names))) if defaults is None else set()
    for name, value in values.items():
        where = positions(name, names, kind)
        chosen = [names[i] for i in where]
        if shape := matrix_shape(chosen):
            value = _matrix_rows(to_array(value, f"The {kind} {name!r}"), shape, name)
        vector[where] = to_vector(value, chosen, kind)
        missing -= set(where)
    if missing:
        raise InputError(f"No value for {kind} {names[min(missing)]!r}. Give one for each {kind}.")
    return vector


def _matrix_rows(values: Array, shape: tuple[int, ...], name: str) -> Array:
    """A row for each matrix given. Elements that are already in a row or a column stay so."""
    size = shape[0] * shape[1]
    if values.shape[-2:] == shape and values.ndim < 4:
        return values.reshape(-1, size)
    if values.ndim < 3 and (values.shape[-1:] == (size,) or values.shape == (size, 1)):
        return values
    raise InputError(
        f"The parameter {name!r} is a {shape[0]} by {shape[1]} matrix. Give one of that shape, or "
        f"to preview it one per stage; got shape {values.shape}."
    )


def check_finite(values: Array, names: Sequence[str], kind: str) -> Array:
    """Refuse NaN and infinity by name. The last axis runs over the names."""
    if not np.isfinite(values).all():
        bad = np.argwhere(~np.isfinite(values))
        value = values[tuple(bad[0])]
        raise InputError(
            f"The {kind} {names[bad[0][-1]]!r} is {'NaN' if np.isnan(value) else 'infinite'}. "
            "Give a finite number."
        )
    return values


def updated_table(
    old: Array, values: Any, names: Sequence[str], stages: int, kind: str = "parameter"
) -> Array:
    """A row of all values per stage, with some changed by name. A last row holds onwards."""
    if not isinstance(values, Mapping):
        raise InputError(f"Give the {kind}s as a dict by name; got {values!r}.")
    table = old[np.minimum(np.arange(stages), len(old) - 1)]
    for name, value in values.items():
        where, rows = positions(name, names, kind), to_array(value, f"{kind.capitalize()} {name!r}")
        if shape := matrix_shape([names[i] for i in where]):
            rows = _matrix_rows(rows, shape, name)
        if len(where) > 1 and rows.shape == (len(where), 1):  # a column, as CasADi gives vectors
            rows = rows.T
        rows = rows.reshape(-1, 1) if len(where) == 1 and rows.ndim < 2 else np.atleast_2d(rows)
        if rows.ndim != 2 or rows.shape[1] != len(where) or not len(rows):
            raise InputError(
                f"{kind.capitalize()} {name!r} has {len(where)} element(s). Give as many values, "
                f"or a row of them per stage; got shape {np.shape(value)}."
            )
        table[:, where] = rows[np.minimum(np.arange(stages), len(rows) - 1)]
        check_finite(table[:, where], [names[i] for i in where], kind)
    return np.ascontiguousarray(table)


def plain(value: Any) -> Any:
    """With NumPy's scalars replaced by Python's, also within lists, tuples and dicts."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if type(value) is dict:
        return {plain(key): plain(each) for key, each in value.items()}
    return float(value) if isinstance(value, Real) and not isinstance(value, int) else value


def make_plain(options: Any) -> None:
    """Apply `plain` to the fields of a frozen dataclass, from its `__post_init__`."""
    for name, value in vars(options).items():
        object.__setattr__(options, name, plain(value))


def check_count(value: object, what: str, least: int = 1, size: str | None = None) -> None:
    """Refuse anything but a whole number from `least` that fits a C int and the limit on `size`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}; got {value!r}.")
    if size:
        check_size(size, int(value))
    if int(value) >= 2**31:
        raise InputError(f"{what} must be a whole number below {2**31:,}; got {value!r}.")


def check_positive(value: object, what: str) -> None:
    """Refuse anything but a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{what} must be a finite number above zero; got {value!r}.")
