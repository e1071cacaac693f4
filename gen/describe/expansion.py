"""Evaluates a CasADi Function on SX, also where CasADi's own expansion stops at linear algebra."""

import contextlib
from collections.abc import Sequence

import casadi as ca


def expand(function: ca.Function, arguments: Sequence[ca.SX]) -> list[ca.SX]:
    """The results for these arguments. Raises RuntimeError if a part has no scalar form."""
    if not function.is_a("MXFunction"):
        return list(function.call(list(arguments)))
    with contextlib.suppress(RuntimeError):
        return list(function.expand().call(list(arguments)))
    given = [ca.project(each, function.sparsity_in(i)) for i, each in enumerate(arguments)]
    results = [ca.SX.zeros(function.sparsity_out(i)) for i in range(function.n_out())]
    register: dict[int, ca.SX] = {}
    for k in range(function.n_instructions()):
        operation, node = function.instruction_id(k), function.instruction_MX(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_INPUT:
            place = node.info()
            part = given[place["ind"]].nz[place["offset"] : place["offset"] + node.nnz()]
            register[writes[0]] = ca.SX(node.sparsity(), ca.vec(part))
        elif operation == ca.OP_OUTPUT:
            place, value = node.info(), register[reads[0]]
            for i, each in enumerate(value.nonzeros()):
                results[place["ind"]].nz[place["offset"] + i] = each
        else:
            operands = [
                register[i] if i >= 0 else ca.SX(*node.dep(j).shape) for j, i in enumerate(reads)
            ]
            register.update(zip(writes, _apply(operation, node, operands), strict=True))
    return results


def _apply(operation: int, node: ca.MX, operands: list[ca.SX]) -> list[ca.SX]:
    if operation == ca.OP_CALL:
        return expand(node.which_function(), operands)
    if operation == ca.OP_SOLVE:
        right, matrix = operands
        result = ca.solve(matrix.T if node.info()["tr"] else matrix, right)
    elif operation == ca.OP_INVERSE:
        result = ca.inv(operands[0])
    elif operation == ca.OP_DETERMINANT:
        result = ca.det(operands[0])
    else:
        symbols = [ca.MX.sym("operand", each.sparsity()) for each in operands]
        alone = ca.Function("alone", symbols, node.eval_mx(symbols) if symbols else [node])
        results = alone.expand().call(operands)
        if node.has_output():
            return [
                ca.project(ca.SX(each), node.get_output(i).sparsity())
                for i, each in enumerate(results)
            ]
        result = results[0]
    return [ca.project(ca.SX(result), node.sparsity())]
