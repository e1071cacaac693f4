"""Reads a constraint as the user wrote it: a comparison, or an expression with limits."""

from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size

from .declarations import Constraint, Statement
from .options import Soft
from .symbols import check_name, limits, optional, spread

_COMPARISONS = ("LE", "LT", "EQ")


def add_constraint(
    told: Statement, expression: Any, low: Any, high: Any, soft: Any, name: str | None, **kind: Any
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
    told.claim(name)
    told.constraints += added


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
