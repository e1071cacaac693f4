"""Fixes the pivot order and the fill of the collocation equations' LU factorisation."""

from typing import Any

import numpy as np
import scipy.optimize

from forestep.runtime.values import Array

from .functions import Code

_MOST_WRITTEN = 1500  # products of a factorisation that is written out; more compile too slowly


def match_equations(jacobian: Array) -> Any:
    """An order of the algebraic equations that puts large entries on the diagonal."""
    equations, variables = scipy.optimize.linear_sum_assignment(-np.log(np.abs(jacobian) + 1e-300))
    return equations[np.argsort(variables)]


def _minimum_degree(pattern: Any, first: range) -> list[int]:
    """An elimination order with little fill, which begins with the variables `first`."""
    neighbours = {
        i: set(np.flatnonzero(row).tolist()) - {i} for i, row in enumerate(pattern | pattern.T)
    }
    order = []
    while neighbours:
        chosen = min(neighbours, key=lambda i: (i not in first, len(neighbours[i])))
        around = neighbours.pop(chosen)
        for i in around:
            neighbours[i] = (neighbours[i] | around) - {i, chosen}
        order.append(chosen)
    return order


def add_lu(code: Code, nu: int, nd: int, stages: int) -> None:
    """The tables that runtime/c/model/implicit.c reads, from the rate's Jacobian pattern.

    The algebraic variables are eliminated first, which leaves the matrix of the underlying ODE.
    """
    start, columns = code.tables["slope_start"], code.tables["slope_column"] - nu
    n = len(start) - 1
    rows = np.repeat(np.arange(n), np.diff(start))
    on_y = columns >= 0
    coupled = np.zeros((n, n), dtype=bool)
    coupled[rows[on_y], columns[on_y]] = True
    order = _minimum_degree(coupled, range(nd, n))
    place = np.argsort(order)

    filled = np.kron(coupled[np.ix_(order, order)], np.eye(stages, dtype=bool))
    filled |= np.kron(np.diag(np.array(order) < nd), np.ones((stages, stages), dtype=bool))
    filled |= np.eye(len(filled), dtype=bool)
    for k in range(len(filled)):
        filled[k + 1 + np.flatnonzero(filled[k + 1 :, k]), k + 1 :] |= filled[k, k + 1 :]
    entry = np.cumsum(filled).reshape(filled.shape) - 1

    unknown = place[:, None] * stages + np.arange(stages)
    code.tables |= {
        "place": place,
        "lu_start": np.r_[0, np.cumsum(filled.sum(axis=1))],
        "lu_column": np.nonzero(filled)[1],
        "lu_diagonal": np.diag(entry),
        "lu_entry": np.where(
            on_y[:, None], entry[unknown[rows], unknown[np.maximum(columns, 0)]], -1
        ),
    }
    code.sizes["LU_ENTRIES"] = int(filled.sum())
    products = int(np.tril(filled, -1).sum(axis=0) @ np.triu(filled, 1).sum(axis=1))
    code.sizes["LU_WRITTEN"] = int(products <= _MOST_WRITTEN)
    if code.sizes["LU_WRITTEN"]:
        code.functions.append(_written_factorisation(filled, entry))


def _written_factorisation(filled: Any, entry: Any) -> str:
    """fs_lu_factor without its tables, so that a row stays in registers."""
    lines = []
    for i, row in enumerate(filled):
        columns = np.flatnonzero(row)
        steps = [f"fs_lane r{j} = lu[{entry[i, j]}];" for j in columns]
        for k in columns[columns < i]:
            steps.append(f"r{k} *= lu[{entry[k, k]}];")
            steps += [
                f"r{j} -= r{k} * lu[{entry[k, j]}];" for j in np.flatnonzero(filled[k]) if j > k
            ]
        steps += [f"lu[{entry[i, j]}] = {'1.0 / ' * int(i == j)}r{j};" for j in columns]
        lines += ["{", *(f"    {step}" for step in steps), "}"]
    body = "\n    ".join(lines)
    return f"FS_INTERNAL void fs_model_factor(fs_lane *lu) {{\n    {body}\n}}\n"
