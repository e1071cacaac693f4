"""Finds the operations that must round exactly as CasADi's do.

Elsewhere the generated code multiplies by reciprocals, merges constant factors, fuses products with
sums and calls vector maths. Each moves a result by a few units in the last place, which is harmless
until a jump or the edge of a domain magnifies it: 1 - a/a must be 0 under a root.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Protocol

import casadi as ca

from ..describe.operations import codes


class Operation(Protocol):
    @property
    def operation(self) -> int: ...
    @property
    def operands(self) -> tuple[int, ...]: ...
    @property
    def value(self) -> float | None: ...


class _Need(IntEnum):
    NEAR = 0
    SIGN = 1  # whether it is below, at or above zero
    EXACT = 2


# What operations need of their operands. These have a jump or an edge away from zero,
_SEE_ALL = codes("FLOOR CEIL FMOD REMAINDER LT LE EQ NE ASIN ACOS ACOSH ATANH LOG1P")
# and these have it at zero.
_SEE_SIGN = codes("SQRT LOG SIGN NOT AND OR ATAN2")
_SEE_FIRST_SIGN = codes("POW CONSTPOW IF_ELSE_ZERO")
# However these round, the signs of their operands give their own.
_KEEP_SIGN = codes(
    "MUL DIV INV NEG SQ TWICE ASSIGN SQRT FABS FMIN FMAX POW CONSTPOW IF_ELSE_ZERO COPYSIGN HYPOT "
    "SIGN SINH TANH ATAN ASINH ERF EXPM1"
)
_POSITIVE = codes("EXP COSH")
_NOT_NEGATIVE = _POSITIVE | codes("SQ SQRT FABS HYPOT")
_KEEP_NOT_NEGATIVE = codes("ADD MUL DIV INV TWICE")
_DIVIDE = codes("DIV INV")


def exact_operations(nodes: Sequence[Operation], varying: set[int]) -> set[int]:
    """Which of the nodes, listed operands first, must be exact.

    A pole counts as an edge unless its divisor is among the `varying` nodes. Those follow the
    solver's iterates, which come no nearer to a pole for being rounded one way or the other.
    """
    not_negative: set[int] = set()
    for i, node in enumerate(nodes):
        if (
            node.operation in _NOT_NEGATIVE
            or (node.value is not None and node.value >= 0)
            or (node.operation in _KEEP_NOT_NEGATIVE and not_negative.issuperset(node.operands))
        ):
            not_negative.add(i)

    needs = [_Need.NEAR] * len(nodes)
    for i in reversed(range(len(nodes))):
        node, passed = nodes[i], needs[i]
        if node.operation in _POSITIVE and passed == _Need.SIGN:
            passed = _Need.NEAR
        elif passed == _Need.SIGN and not (
            node.operation in _KEEP_SIGN or (node.operation == ca.OP_ADD and i in not_negative)
        ):  # a difference may cancel, which leaves the sign to its operands' last digits
            needs[i] = passed = _Need.EXACT
        for place, operand in enumerate(node.operands):
            own = _own_need(node, place, operand in varying)
            needs[operand] = max(needs[operand], passed, own)
    return {i for i, need in enumerate(needs) if need == _Need.EXACT}


def _own_need(node: Operation, place: int, varies: bool) -> _Need:
    """What an operation needs of one operand, however little is needed of its result."""
    operation, last = node.operation, place == len(node.operands) - 1
    if operation in _SEE_ALL or (operation == ca.OP_POW and last):  # a whole power has no edge
        return _Need.EXACT
    if (
        operation in _SEE_SIGN
        or (operation in _SEE_FIRST_SIGN and not last)
        or (operation == ca.OP_COPYSIGN and last)
        or (operation in _DIVIDE and last and not varies)
    ):
        return _Need.SIGN
    return _Need.NEAR
