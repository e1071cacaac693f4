"""The names and scalar symbols of what one call declares."""

import re
from dataclasses import dataclass
from typing import Any

import casadi as ca

from forestep.runtime.errors import InputError

from .symbols import IDENTIFIER, check_name, symbol_name

Shape = tuple[int, ...]  # empty for a scalar


@dataclass(frozen=True, eq=False)
class Part:
    """A scalar, vector or matrix under one name. `given` is the user's own symbol, if any."""

    name: str
    shape: Shape
    given: ca.SX | ca.MX | None = None

    def names(self) -> list[str]:
        """Of the elements, row by row."""
        if len(self.shape) == 2:
            rows, columns = self.shape
            return [f"{self.name}[{i},{j}]" for i in range(rows) for j in range(columns)]
        return [f"{self.name}[{i}]" for i in range(*self.shape)] if self.shape else [self.name]

    def symbol(self) -> ca.SX:
        if isinstance(self.given, ca.SX):
            return self.given
        elements = ca.vertcat(*(ca.SX.sym(each) for each in self.names()))
        return ca.reshape(elements, self.shape[::-1]).T if len(self.shape) == 2 else elements


def parts_of(declared: Any, shape: Shape | None, kind: str) -> list[Part]:
    """One part for a name or a plain symbol, and one for each symbol in a vertcat of them."""
    if not isinstance(declared, ca.SX | ca.MX):
        return [Part(check_name(declared, kind), shape or ())]
    count = declared.numel()
    own = declared.shape if not declared.is_column() else (count,) if count > 1 else ()
    # A matrix of values for a column of symbols fills it row by row.
    fits = shape in (None, own) or (len(own) < 2 and shape is not None and size_of(shape) == count)
    symbolic = count and declared.is_valid_input() and declared.is_dense()
    if not symbolic or not fits or (len(own) == 2 and kind != "parameter"):
        raise InputError(
            f"Declare a {kind} by a name or by a symbol of the right size, or by a vertcat of "
            f"symbols; got one of shape {declared.shape}."
        )
    parts = stacked_parts(declared) if len(own) == 1 else []
    names = {part.name for part in parts}
    if isinstance(declared, ca.MX) and not declared.is_symbolic():
        if not parts or not all(each.is_column() for each in declared.primitives()):
            raise InputError(f"Declare each matrix or row in this {kind} by a call of its own.")
    elif not parts or len(names) < len(parts) or not all(map(IDENTIFIER.fullmatch, names)):
        parts = [Part(symbol_name(declared), own, declared)]
    for part in parts:
        check_name(part.name, kind)
    return parts


def size_of(shape: Shape) -> int:
    return shape[0] * size_of(shape[1:]) if shape else 1


def stacked_parts(symbols: ca.SX | ca.MX) -> list[Part]:
    """SX keeps no vectors, but names their elements x_0, x_1 and so on."""
    if isinstance(symbols, ca.MX):
        pieces = [(each.name(), each) for each in symbols.primitives() if each.numel()]
    else:
        names, pieces, start = [each.name() for each in symbols.nonzeros()], [], 0
        while start < len(names):
            stem, end = re.sub(r"_0$", "", names[start]), start + 1
            while stem != names[start] and names[end : end + 1] == [f"{stem}_{end - start}"]:
                end += 1
            pieces.append((stem if end > start + 1 else names[start], symbols[start:end]))
            start = end
    return [Part(name, (s.numel(),) if s.numel() > 1 else (), s) for name, s in pieces]
