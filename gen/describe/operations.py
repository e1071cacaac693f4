"""The CasADi operations that a model may use: those that have a C form."""

import math

import casadi as ca

from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size

from .symbols import not_generable, opaque_part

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


_GENERABLE = codes(f"CONST INPUT OUTPUT {ARITHMETIC} {UNARY} {BINARY}")


def check_generable(function: ca.Function, what: str) -> None:
    """Refuse an operation that has no C form, and a NaN among the constants."""
    check_size("operations in one expression", function.n_instructions())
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
