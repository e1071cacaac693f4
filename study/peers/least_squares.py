"""Finds the squares in a cost, for the Gauss-Newton Hessian."""

import casadi as ca


def gauss_newton_hessian(cost: ca.SX, v: ca.SX) -> ca.SX:
    """2 w J'J for each term w r(v)^2 of the sum, and the exact Hessian of all other terms."""
    hessian, rest = ca.SX(v.numel(), v.numel()), ca.SX(0)
    terms = [(ca.SX(1), ca.densify(cost))]
    while terms:
        weight, term = terms.pop()
        if not ca.depends_on(term, v):
            continue
        parts = [term.dep(i) for i in range(term.n_dep())]
        fixed = [not ca.depends_on(part, v) for part in parts]
        if term.is_op(ca.OP_ADD) or term.is_op(ca.OP_SUB):
            terms += [(weight, parts[0]), (weight if term.is_op(ca.OP_ADD) else -weight, parts[1])]
        elif term.is_op(ca.OP_NEG) or term.is_op(ca.OP_TWICE):
            terms.append((-weight if term.is_op(ca.OP_NEG) else 2 * weight, parts[0]))
        elif term.is_op(ca.OP_MUL) and any(fixed):
            terms.append((weight * parts[fixed.index(True)], parts[fixed.index(False)]))
        elif term.is_op(ca.OP_DIV) and fixed[1]:
            terms.append((weight / parts[1], parts[0]))
        elif term.is_op(ca.OP_SQ):
            slope = ca.jacobian(parts[0], v)
            hessian += 2 * weight * (slope.T @ slope)
        else:
            rest += weight * term
    return hessian + ca.hessian(rest, v)[0]
