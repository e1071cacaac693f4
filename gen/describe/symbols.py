"""Declared variables, and the conversion of whatever users write into SX expressions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size
from forestep.runtime.values import Array, to_array

from .expansion import expand

IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
NO_BOUND = 1e19  # as in IPOPT, a bound beyond this is none


@dataclass(frozen=True)
class Span:
    """Narrows the stages at which a limit holds, as other tools' conventions need it.

    Without `last` it holds to the plan's end, and with -1 on all but the last state.
    """

    first: int = 0
    last: int | None = None

    def within(self, stages: range, horizon: int) -> range:
        last = horizon if self.last is None else horizon - 1 if self.last < 0 else self.last
        return range(max(stages.start, self.first), min(stages.stop, last + 1))


EVERYWHERE = Span()


@dataclass(frozen=True, eq=False)
class Variable:
    """One scalar variable. An element of a vector is named like "x[3]"."""

    name: str
    symbol: ca.SX
    unit: str = ""
    lower: float = -np.inf
    upper: float = np.inf
    start: float | None = None
    soft: float | None = None
    quadratic: float = 0.0  # the price of a squared violation, beside `soft`
    period: float | None = None
    scale: float | None = None
    max_change: float | None = None
    noise: float | None = None  # of a state, and
    drift: float | None = None  # of a parameter: standard deviations per sample
    span: Span = EVERYWHERE  # of the bounds of a state or an algebraic variable
    between: bool = False  # those bounds hold between the samples too


def column(expressions: Sequence[Any]) -> ca.SX:
    """An SX column, also when there is nothing in it."""
    return ca.vertcat(ca.SX(0, 1), *expressions)


def structure(matrix: ca.SX) -> Array:
    """1 where an element is structurally nonzero, and else 0."""
    return np.array(ca.DM(matrix.sparsity(), 1).full())


def stack(variables: Sequence[Variable]) -> ca.SX:
    """The variables' symbols as a column."""
    return column([variable.symbol for variable in variables])


def symbol_name(symbol: ca.SX | ca.MX) -> str:
    """The name that a symbol or a vector of them was made with; empty if it is neither."""
    if isinstance(symbol, ca.MX):
        return str(symbol.name()) if symbol.is_symbolic() else ""
    name = str(symbol[0].name()) if symbol.numel() and symbol.is_symbolic() else ""
    return name.removesuffix("_0") if symbol.numel() > 1 else name


def check_name(name: object, kind: str) -> str:
    """Refuse a name that cannot be part of a C identifier."""
    if not isinstance(name, str) or not IDENTIFIER.fullmatch(name):
        raise InputError(
            f"The {kind} name {name!r} cannot be used in C. Start with a letter and use only "
            "ASCII letters, digits and underscores."
        )
    check_size("characters in a name", len(name))
    if kind == "problem" and re.match(r"fs(_|$)", name, re.IGNORECASE):
        raise InputError(
            f"The problem name {name!r} has the runtime's own C prefix. Choose another."
        )
    return name


def spread(value: Any, size: int, what: str) -> Array:
    """`size` numbers from one number or from `size` of them."""
    if any(isinstance(each, ca.SX | ca.MX) for each in (value if type(value) is list else [value])):
        raise InputError(
            f"{what} must be a number. For a limit that depends on a symbol, use constrain(); to "
            "move one at run time, set_limits()."
        )
    array = to_array(value, what).ravel()
    if array.size not in (1, size):
        raise InputError(f"{what} has {array.size} values. Give one, or {size}.")
    if np.isnan(array).any():
        raise InputError(f"{what} is NaN. Give a number, or leave it out.")
    return np.resize(array, size)


def limits(lower: Any, upper: Any, size: int, name: str) -> tuple[Array, Array]:
    """Checked bounds, with infinity where there is none."""
    low = spread(-np.inf if lower is None else lower, size, f"min of {name!r}")
    high = spread(np.inf if upper is None else upper, size, f"max of {name!r}")
    crossed = np.flatnonzero((low > high) | (low >= NO_BOUND) | (high <= -NO_BOUND))
    if crossed.size:
        i = crossed[0]
        raise InputError(
            f"The bounds of {name!r} are crossed: min {low[i]:g} leaves no room below max "
            f"{high[i]:g}. Swap or correct them."
        )
    return np.where(low <= -NO_BOUND, -np.inf, low), np.where(high >= NO_BOUND, np.inf, high)


def deviations(value: Any, size: int, what: str) -> list[float | None]:
    """`size` standard deviations, with None for those that are zero or left out."""
    listed = [0 if v is None else v for v in value] if type(value) in (list, tuple) else value
    sizes = optional(listed, size, what, positive=False)
    if any(each and each < 0 for each in sizes):
        raise InputError(
            f"{what} is a standard deviation, so it cannot be negative; got {value!r}."
        )
    return [each or None for each in sizes]


def optional(value: Any, size: int, what: str, positive: bool = True) -> list[float | None]:
    """`size` finite numbers, or as many None."""
    if value is None:
        return [None] * size
    if isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be a number, not {value}.")
    array = spread(value, size, what)
    if not np.isfinite(array).all() or (positive and (array <= 0).any()):
        raise InputError(f"{what} must be finite{' and above zero' * positive}; got {value!r}.")
    return list(array.tolist())


class Translator:
    """Keeps an SX twin of each MX symbol, so that MX expressions can be expanded."""

    def __init__(self) -> None:
        self._mx: list[ca.MX] = []
        self._sx: list[ca.SX] = []
        self._aliases: list[tuple[ca.SX, ca.SX]] = []

    @property
    def in_mx(self) -> bool:
        """Whether the user writes in MX."""
        return bool(self._mx)

    def twin(self, symbol: ca.MX, twin: ca.SX) -> ca.MX:
        """Let `symbol` stand for `twin` from now on."""
        self._mx.append(symbol)
        self._sx.append(twin)
        return symbol

    def alias(self, symbols: Any, own: ca.SX) -> None:
        """Let another tool's SX or MX symbols stand for these, which are in one column."""
        if own.numel() and isinstance(symbols, ca.MX):
            self.twin(symbols, ca.reshape(own, symbols.shape))
        elif own.numel():
            self._aliases.append((ca.vec(symbols), own))

    def to_sx(self, expression: Any, what: str) -> ca.SX:
        """A dense SX column from numbers, SX, MX, or a sequence of them."""
        if isinstance(expression, list | tuple):
            return column([self.to_sx(each, what) for each in expression])
        if isinstance(expression, np.ndarray) and expression.dtype == object:
            return self.to_sx(list(expression.flat), what)
        if isinstance(expression, ca.MX):
            expression = self._expand(expression, what)
        if not isinstance(expression, ca.SX):
            expression = ca.SX(ca.DM(to_array(expression, f"{what}, if not CasADi,").ravel()))
        for symbols, own in self._aliases:
            expression = ca.substitute(expression, symbols, own)
        return ca.densify(ca.vec(expression))

    def _expand(self, expression: ca.MX, what: str) -> ca.SX:
        function = ca.Function("part", self._mx, [expression], {"allow_free": True})
        if function.has_free():
            raise free_symbol(what, function.get_free()[0])
        try:
            return ca.SX(expand(function, self._sx)[0])
        except RuntimeError:
            raise not_generable(
                what, opaque_part(function) or "a part that has no scalar form"
            ) from None


def free_symbol(what: str, name: str) -> InputError:
    """The error for a symbol that the problem does not know."""
    return InputError(
        f"{what} uses the free symbol {name!r}, which this problem did not declare. Declare it "
        "as a state, input or parameter, or replace it by a number."
    )


def is_table(function: ca.Function) -> bool:
    """Whether it is a ca.interpolant."""
    return bool(function.class_name() in ("LinearInterpolant", "BSplineInterpolant"))


def opaque_part(function: ca.Function) -> str | None:
    """Names the first function within this one that is not made of CasADi's operations."""
    for inner in (function, *function.find_functions()):
        if not inner.is_a("SXFunction") and not inner.is_a("MXFunction") and not is_table(inner):
            return f"the function {inner.name()!r}"
    return None


def not_generable(what: str, part: str) -> InputError:
    """The error for a model part that has no C form."""
    return InputError(
        f"{what} contains {part}, so C cannot be generated for it. Write callbacks and nested "
        "solvers as formulas, as algebraic equations, or as a ca.interpolant with fixed data."
    )
