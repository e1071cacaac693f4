"""Reads a constraint as the user wrote it: a comparison, or an expression with limits."""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size
from forestep.runtime.values import Array

from .conflicts import conflict
from .declarations import Constraint, Statement
from .options import Soft
from .symbols import check_name, limits, optional, spread

_COMPARISONS = ("LE", "LT", "EQ")


def add_constraint(
    told: Statement,
    expression: Any,
    low: Any,
    high: Any,
    soft: Any,
    name: str | None,
    between: Any = False,
    **kind: Any,
) -> None:
    """Record one Constraint of this kind for each element."""
    name = name or f"constraint{len(told.constraints)}"
    values = told.expression(expression, f"The constraint {check_name(name, 'constraint')}")
    size = values.numel()
    check_size("constraints", len(told.constraints) + size)
    lower, upper = limits(low, high, size, name)
    prices = soft_prices(soft, size, name)
    added = []
    for i, value in enumerate(ca.vertsplit(values)):
        compares = is_operation(value, *_COMPARISONS)
        nested = compares and any(is_operation(value.dep(k), *_COMPARISONS) for k in (0, 1))
        if nested or compares != (low is None and high is None):
            raise InputError(
                f"Give the constraint {name!r} either as one comparison, such as a <= b, or "
                "as an expression with min or max."
            )
        label, sided = name if size == 1 else f"{name}[{i}]", True
        if compares:
            value, lower[i], upper[i], sided = _as_limit(value, label)
        linear, quadratic = prices["soft"][i], prices["quadratic"][i]
        added.append(Constraint(label, value, lower[i], upper[i], linear, quadratic, sided, **kind))
    flags = between_flags(between, lower, upper, name)
    if any(flags) and kind.get("steady_only"):
        raise conflict("between", "steady only", repr(name))
    told.claim(name)
    told.constraints += [replace(c, between=flag) for c, flag in zip(added, flags, strict=True)]


def between_flags(given: Any, lower: Array, upper: Array, name: str) -> list[bool]:
    """For each element, whether its limits hold between the samples too.

    A single True is for those elements of a vector that have a limit.
    """
    given = given.tolist() if isinstance(given, np.ndarray) else given
    listed = list(given) if isinstance(given, list | tuple) else [given]
    fits = len(listed) in (1, len(lower))
    if not (fits and all(isinstance(each, bool | np.bool_) for each in listed)):
        each = f", or a list of {len(lower)} of them" if len(lower) > 1 else ""
        raise InputError(f"between of {name!r} must be True or False{each}; got {given!r}.")
    asked, limited = np.broadcast_to(listed, len(lower)), np.isfinite(lower) | np.isfinite(upper)
    if (asked & ~limited).any() and (len(listed) > 1 or not limited.any()):
        where = f" for element {np.argmax(asked & ~limited)}" if len(listed) > 1 else ""
        raise InputError(
            f"{name!r} has between=True{where}, but no min or max to keep there. Give it a limit, "
            "or leave between out."
        )
    if (asked & (lower == upper)).any():
        raise conflict("between", "equality", repr(name))
    return [bool(each) for each in asked & limited]


def soft_prices(soft: Any, size: int, name: str) -> dict[str, list[Any]]:
    """For each element, "soft": the linear price or None if it is hard, and "quadratic"."""
    if not isinstance(soft, Soft):
        return {"soft": optional(soft, size, f"soft of {name!r}"), "quadratic": [0.0] * size}
    linear, quadratic = (
        spread(0 if each is None else each, size, f"soft of {name!r}")
        for each in (soft.linear, soft.quadratic)
    )
    if not (linear + quadratic > 0).all():
        raise InputError(f"A violation of {name!r} would be free. Give Soft a price above zero.")
    return {"soft": linear.tolist(), "quadratic": quadratic.tolist()}


def is_operation(expression: ca.SX, *operations: str) -> bool:
    return any(expression.is_op(getattr(ca, f"OP_{name}")) for name in operations)


def _as_limit(comparison: ca.SX, name: str) -> tuple[ca.SX, float, float, bool]:
    """An expression, its bounds, and whether those are the user's own numbers.

    CasADi keeps a >= b as b <= a, so the left side is the smaller however it was written.
    """
    small, large, equal = comparison.dep(0), comparison.dep(1), is_operation(comparison, "EQ")
    if large.is_constant():
        value, low, high = small, float(large) if equal else -np.inf, float(large)
    elif small.is_constant():
        value, low, high = large, float(small), float(small) if equal else np.inf
    else:
        return small - large, 0.0 if equal else -np.inf, 0.0, False
    lower, upper = limits(low, high, 1, name)
    return value, lower[0], upper[0], True
