"""Proves from its form that an expression is never negative."""

import casadi as ca

from ..describe.operations import codes

_NEVER_NEGATIVE = codes("SQ FABS EXP SQRT COSH")
_KEEP_SIGN = codes("ADD MUL DIV FMIN TWICE INV")  # if no operand is negative


def is_nonnegative(expression: ca.SX) -> bool:
    """Whether it is a sum of squares, or built from those and the like. False means unknown."""
    function = ca.Function("sign", ca.symvar(expression), [ca.densify(expression)])
    known: dict[int, bool] = {}  # by place in the work vector
    for k in range(function.n_instructions()):
        operation, operands = function.instruction_id(k), function.instruction_input(k)
        if operation == ca.OP_OUTPUT:
            return known[operands[0]]
        if operation == ca.OP_CONST:
            nonnegative = function.instruction_constant(k) >= 0
        elif operation == ca.OP_FMAX:
            nonnegative = any(known[each] for each in operands)
        elif operation in _KEEP_SIGN:
            square = operation == ca.OP_MUL and operands[0] == operands[1]
            nonnegative = square or all(known[each] for each in operands)
        else:
            nonnegative = operation in _NEVER_NEGATIVE
        known[function.instruction_output(k)[0]] = nonnegative
    return False
