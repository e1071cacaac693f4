"""Rewrites calls of ca.interpolant as polynomials in numbers that C looks up.

A table is a tensor B-spline; a linear one has degree 1. Around one argument, its knots and
coefficients are constants. They become symbols, so CasADi's derivatives of the polynomial are the
table's, and the code does not grow with the table.
"""

import itertools
import re
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.errors import BuildError
from forestep.runtime.values import Array

from ..describe.operations import calls

# Of a grid's ends: scaling can put a variable that is on its bound this far outside.
_EDGE = {"double": 1e-14, "single": 1e-6}


@dataclass(frozen=True, eq=False)
class Table:
    """`values` runs over the results fastest, and then over each dimension in turn."""

    knots: list[Array]
    degrees: list[int]
    values: Array
    results: int
    extrapolates: bool  # if not, it is zero outside the grid


@dataclass(frozen=True, eq=False)
class Lookup:
    """`symbol` is the C expression `form` of `operand`. A search is costly, and a read is not."""

    symbol: ca.SX
    form: str
    operand: ca.SX
    searches: bool


def read_table(function: ca.Function) -> Table:
    """CasADi shows a table's data only in the C that it writes for it."""
    generator = ca.CodeGenerator("table")
    generator.add(function)
    text = generator.dump()
    arrays = dict(re.findall(r"static const \w+ (\w+)\[\d+\] =\s*\{([^}]*)\}", text))
    linear = function.class_name() == "LinearInterpolant"
    routine = "interpn" if linear else "nd_boor_eval"
    call = re.search(rf"(?m)^\s+(?:casadi_|CASADI_PREFIX\(){routine}\)?\((.*)\);", text)
    arguments = [each.strip() for each in call[1].split(",")] if call else []

    def numbers(place: int) -> Array:
        return np.array(arrays[arguments[place]].replace("casadi_", "").split(","), dtype=float)

    try:
        knots = np.split(numbers(2), numbers(3).astype(int)[1:-1])
        if linear:
            knots = [np.pad(each, 1, mode="edge") for each in knots]
            return Table(knots, [1] * len(knots), numbers(4), function.numel_out(0), True)
        degrees = numbers(4).astype(int).tolist()
        return Table(knots, degrees, numbers(6), function.numel_out(0), False)
    except (LookupError, ValueError):
        raise BuildError(
            f"The data of the table {function.name()!r} could not be read from CasADi "
            f"{ca.__version__}. Use CasADi 3.7 or 3.8."
        ) from None


class Tables:
    """The tables of one model. Their data goes into `data`, by its name in C without the fs_."""

    def __init__(self, data: dict[str, Any], precision: str) -> None:
        self._data, self._edge = data, _EDGE[precision]
        self._known: dict[int, tuple[str, Table, ca.Function]] = {}  # by the function's address

    def lower(self, expression: ca.SX) -> tuple[ca.SX, list[Lookup]]:
        """A dense column without calls, and its look-ups, each after those that it needs."""
        symbols = ca.vertcat(ca.SX(0, 1), *ca.symvar(expression))
        function = ca.Function("lowered", [symbols], [ca.densify(expression)])
        called, lookups = calls(function), list[Lookup]()
        if not called:
            return expression, lookups
        result, register = ca.SX.zeros(expression.numel()), dict[int, ca.SX]()
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if operation == ca.OP_OUTPUT:
                result[writes[1]] = register[reads[0]]
            elif operation == ca.OP_INPUT:
                register[writes[0]] = symbols[reads[1]]
            elif operation == ca.OP_CONST:
                register[writes[0]] = ca.SX(function.instruction_constant(k))
            elif operation == ca.OP_CALL:
                point = [register[i] for i in reads]
                values = _evaluate(*self._table(called[k]), point, lookups, self._edge)
                register.update(zip(writes, values, strict=True))
            else:
                apply = ca.SX.unary if len(reads) == 1 else ca.SX.binary
                register[writes[0]] = apply(operation, *(register[i] for i in reads))
        return result, lookups

    def _table(self, function: ca.Function) -> tuple[str, Table]:
        key = hash(function)
        if key not in self._known:
            name, table = f"table{len(self._known)}", read_table(function)
            self._known[key] = name, table, function
            self._data[f"{name}_values"] = table.values
            self._data |= {f"{name}_knots{d}": knots for d, knots in enumerate(table.knots)}
        return self._known[key][:2]


def _evaluate(
    name: str, table: Table, point: list[ca.SX], lookups: list[Lookup], edge: float
) -> list[ca.SX]:
    def look_up(form: str, operand: ca.SX, searches: bool = False) -> ca.SX:
        lookups.append(Lookup(ca.SX.sym("looked_up"), form, operand, searches))
        return lookups[-1].symbol

    bases, strides, first, stride, inside = [], [], ca.SX(0), table.results, ca.SX(1)
    for d, (x, knots, degree) in enumerate(zip(point, table.knots, table.degrees, strict=True)):
        array, count = f"fs_{name}_knots{d}", len(knots) - degree - 1
        piece = look_up(f"fs_search_grid({array} + {degree}, {count - degree}, {{0}})", x, True)
        near = [look_up(f"fs_read_at({array} + {i + 1}, {{0}})", piece) for i in range(2 * degree)]
        bases.append(_basis(x, near))
        strides.append(stride)
        first, stride = first + stride * piece, stride * count
        if not table.extrapolates:
            margin = edge * (abs(knots[0]) + abs(knots[-1]))
            inside *= 1 - (x < knots[0] - margin) - (x > knots[-1] + margin)

    def blend(offset: int, d: int) -> ca.SX:
        if d < 0:
            return look_up(f"fs_read_at(fs_{name}_values + {offset}, {{0}})", first)
        return sum(each * blend(offset + i * strides[d], d - 1) for i, each in enumerate(bases[d]))

    return [inside * blend(result, len(point) - 1) for result in range(table.results)]


def _basis(x: ca.SX, knots: list[ca.SX]) -> list[ca.SX]:
    """The B-splines that are not zero between the middle two knots, by Cox and de Boor."""
    degree, basis = len(knots) // 2, [ca.SX(1)]
    for order in range(1, degree + 1):
        pairs = zip(knots[degree - order : degree], knots[degree:], strict=False)
        shares = [(x - low) / (high - low) for low, high in pairs]
        rising = [0, *(share * each for share, each in zip(shares, basis, strict=True))]
        basis = [
            each + up - down
            for each, (up, down) in zip([*basis, 0], itertools.pairwise([*rising, 0]), strict=True)
        ]
    return basis
