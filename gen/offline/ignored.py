"""The states that need no steady state: a distance travelled, a product collected."""

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import shortest_path

from forestep.runtime.values import Array

from ..describe.model import Model
from ..describe.options import Terminal
from ..describe.symbols import structure
from .findings import NoDesign
from .scaling import change_per_sample


def ignored_states(model: Model, terminal: Terminal) -> tuple[int, ...]:
    """Those that only add up, and on which no cost or limit depends, however indirectly.

    One may have a bound on one side, which `check_drift` then examines. A final constraint may
    see one, since that says nothing of what follows the plan.
    """
    if any(each is not None for each in (terminal.Q, terminal.P, terminal.K)):
        return ()
    x = model.v[model.nu : model.nu + model.nd]
    limits = [row.expression for row in model.steady_rows] + [
        row.expression
        for row in model.rows
        if not row.final and (row.variable is None or np.isfinite([row.lower, row.upper]).all())
    ]
    cared = ca.vertcat(model.cost, model.regularisation, model.final, model.residual, *limits)
    direct = structure(ca.jacobian(cared, x)).any(axis=0)
    links = structure(ca.sparsify(ca.jacobian(change_per_sample(model)[: model.nd], x)))
    needs = np.isfinite(shortest_path(links))  # [i, j]: state i depends on j, or is j
    free = ~needs[direct].any(axis=0)
    adds_up = free & ~(links.astype(bool) & needs.T).any(axis=1)
    return tuple(np.flatnonzero(needs[:, adds_up].any(axis=1)).tolist())


def check_drift(model: Model, ignored: tuple[int, ...], drift: Array) -> None:
    """Each must move away from its bound, by this scaled change per sample."""
    for i in ignored:
        state = model.states[i]
        away = np.isfinite(state.lower) * 1.0 - np.isfinite(state.upper)
        if away and not away * drift[i] > 1e-9:
            raise NoDesign(f"{state.name!r} does not move away from its bound")
