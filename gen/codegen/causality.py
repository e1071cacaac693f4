"""Which limits an input and the uncertain parameters can move, and after how many samples."""

from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import shortest_path

from ..describe.model import Model
from ..describe.symbols import column, stack


def decided_stages(model: Model, longest: int) -> list[int]:
    """For each row, the last stage at which it depends on no input but the first.

    That is 0 for a row on the input, mostly 1, and more behind a dead time.
    """
    nu, after = model.nu, _one_sample(model, model.v)
    by_input, by_state = after[:, :nu].any(axis=1), after[:, nu:]
    delay = np.full(model.nx, np.inf)  # the samples until the first input shows in each state
    for stage in range(1, min(longest, model.nx) + 1):
        delay[by_input & np.isinf(delay)] = stage
        by_input = by_state @ by_input
    uses = _uses(column([row.expression for row in model.rows]), model.v)[:, nu:]
    firsts = [delay[each].min(initial=np.inf) for each in uses]
    return [
        0 if row.on_input else int(first) if np.isfinite(first) else 1
        for row, first in zip(model.rows, firsts, strict=True)
    ]


def exposed_rows(model: Model) -> list[int]:
    """The rows that the uncertain parameters can move; of one that each branch has, the first."""
    nu, uncertain = model.nu, stack(model.uncertain)
    after = _one_sample(model, ca.vertcat(model.v, uncertain))
    exposed = after[:, model.nv :].any(axis=1)
    for _ in range(model.nx):
        exposed = exposed | after[:, nu : model.nv] @ exposed

    def moves(expression: ca.SX) -> bool:
        through_state = (_uses(expression, model.v)[0, nu:] & exposed).any()
        return bool(through_state or ca.depends_on(expression, uncertain))

    return [
        i
        for i, row in enumerate(model.rows)
        if row.realisation == 0 or (row.realisation is None and moves(row.expression))
    ]


def delays_states(model: Model) -> bool:
    """Whether a dead time holds a value that depends on a state, and not on inputs alone."""
    measured = model.v[model.nu : model.nu + model.nm]
    return bool(model.unmeasured and ca.depends_on(model.dynamics[model.nm :], measured))


def passive_states(model: Model) -> list[int]:
    """The places in v of the states that nothing depends on, such as a distance travelled.

    A bound does not count, since its linearisation is exact.
    """
    limits = [row.expression for row in model.rows if row.variable is None]
    costs = [model.cost, model.regularisation, model.final]
    uses = _uses(column([model.dynamics, model.residual, *limits, *costs]), model.v)
    own = range(model.nu, model.nu + model.nd)
    return [
        j
        for i, j in enumerate(own)
        if np.flatnonzero(uses[:, j]).tolist() in ([], [i])
        and (not uses[i, j] or ca.jacobian(model.dynamics[i], model.v[j]).is_one())
    ]


def _uses(expressions: ca.SX, symbols: ca.SX) -> Any:
    """Which symbols occur in each expression, also in a comparison, which has no slope."""
    return np.array(ca.DM(ca.jacobian_sparsity(expressions, symbols), 1).full() > 0)


def _one_sample(model: Model, causes: ca.SX) -> Any:
    """Which of the causes, v and then others, each element of the next node's state depends on."""
    nu, nd, own = model.nu, model.nd, model.nv - len(model.remembered)
    uses = _uses(column([model.dynamics, model.residual]), causes)
    links = np.zeros((causes.numel(),) * 2)  # within the sample
    links[nu:own] = uses
    links[nu + nd : own, nu + nd : own] = 1  # the algebraic equations are solved together
    stepped = [i for i, each in enumerate(model.stepped) if each]
    links[[nu + i for i in stepped]] = 0
    within = np.isfinite(shortest_path(links))
    after = within[nu : model.nv]
    after[stepped] = uses[stepped] @ within
    after[own - nu :] = np.eye(causes.numel(), dtype=bool)[list(model.remembered)]
    return after
