"""The CasADi operations that a model may use: those that have a C form."""

import math
import re

import casadi as ca

from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size

from .symbols import is_table, not_generable, opaque_part

# By CasADi's names. The runtime has a function of the same name for each of the last two kinds.
ARITHMETIC = "ADD SUB MUL DIV INV NEG SQ TWICE ASSIGN CONSTPOW"
UNARY = (
    "EXP LOG SQRT SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH ERF LOG1P EXPM1 "
    "FABS FLOOR CEIL SIGN NOT"
)
BINARY = "POW ATAN2 HYPOT FMOD REMAINDER COPYSIGN FMIN FMAX LT LE EQ NE AND OR IF_ELSE_ZERO"


def codes(names: str) -> set[int]:
    """CasADi's numbers for these operations."""
    return {getattr(ca, f"OP_{name}") for name in names.split()}


_GENERABLE = codes(f"CONST INPUT OUTPUT CALL {ARITHMETIC} {UNARY} {BINARY}")


def calls(function: ca.Function) -> dict[int, ca.Function]:
    """The function that each call among the instructions goes to."""
    if not function.find_functions():
        return {}
    nodes, count = function.instructions_sx(), function.n_instructions()
    places = [k for k in range(count) if function.instruction_id(k) == ca.OP_CALL]
    return {k: nodes[k].which_function() for k in places}


def _check_table(table: ca.Function, what: str) -> None:
    if not is_table(table):
        if re.match(r"(fwd\d+|adj\d+|jac)_", table.name()):
            raise InputError(
                f"{what} contains {table.name()!r}, the derivative of a table or of a function "
                "that is not inlined. Give the slope a table or a formula of its own."
            )
        raise not_generable(what, opaque_part(table) or f"the function {table.name()!r}")
    start = f"{what} contains the table {table.name()!r}, which"
    if table.n_in() > 1 or table.size2_in(0) > 1:
        raise InputError(
            f"{start} takes its data as arguments or several points at once. Give ca.interpolant "
            "its grid and values as numbers, and call it once for each point."
        )
    if table.numel_in(0) > 2:
        raise InputError(
            f"{start} has {table.numel_in(0)} dimensions. Tables have one or two: blend or "
            "multiply several of those, or fit a formula."
        )


def check_generable(function: ca.Function, what: str) -> None:
    """Refuse an operation that has no C form, and a NaN among the constants."""
    check_size("operations in one expression", function.n_instructions())
    for table in calls(function).values():
        _check_table(table, what)
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        if operation == ca.OP_CONST and math.isnan(function.instruction_constant(k)):
            raise InputError(
                f"{what} contains NaN. Use CasADi's functions on symbols (ca.exp, not math.exp), "
                "and check the constants."
            )
        if operation not in _GENERABLE:
            names = [
                n[3:].lower() for n in dir(ca) if n[:3] == "OP_" and getattr(ca, n) == operation
            ]
            raise not_generable(what, opaque_part(function) or f"the operation {names[0]!r}")
