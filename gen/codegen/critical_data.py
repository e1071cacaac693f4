"""The sizes and tables with which the runtime chooses critical scenarios."""

from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import shortest_path

from ..describe.model import Model
from ..describe.symbols import column, stack
from .functions import Code


def add_critical(code: Code, model: Model, longest: int) -> None:
    """The axes of the grid, and the rows that it threatens. Nothing here grows with the grid."""
    code.sizes["CRITICAL"] = int(bool(model.critical))
    if not model.critical:
        return
    axes, decided = model.grid.axes, decided_stages(model, longest)
    sizes = [len(axis.values) for axis in axes]
    deviations = np.concatenate([axis.deviations for axis in axes])
    code.sizes |= {
        "REALISATIONS": model.grid.count,
        "CHECKS_ALL": int(model.grid.count <= model.critical.checked),
        "AXES": len(axes),
        "NBRANCHES": model.branches.numel(),
        "WATCHED": len(decided),
        "WATCHED_GENERAL": int(any(model.rows[i].variable is None for i in decided)),
        "MOST_DECIDED": max(decided.values(), default=0),
    }
    code.tables |= {
        "axis_start": np.cumsum([0, *sizes]),
        "axis_stride": np.cumprod([1, *sizes[:-1]]),
        "axis_value": np.concatenate([axis.values for axis in axes]),
        "axis_probability": np.concatenate([axis.probabilities for axis in axes]),
        "deviations": np.where(deviations > 0, deviations, 1.0),
        "first_kept": np.array(model.kept),
        "watched": np.array(list(decided), dtype=int),
        "decided": np.array(list(decided.values()), dtype=int),
    }


def decided_stages(model: Model, longest: int) -> dict[int, int]:
    """For each row that the uncertain parameters can move, the last stage at which it depends on
    no input but the first: 0 for a row on the input, mostly 1, and more behind a dead time."""
    nu, uncertain = model.nu, stack(model.uncertain)
    causes = ca.vertcat(model.v, uncertain)
    after = _one_sample(model, causes)
    by_input, by_state = after[:, :nu].any(axis=1), after[:, nu : model.nv]
    delay = np.full(model.nx, np.inf)  # the samples until the first input shows in each state
    exposed = after[:, model.nv :].any(axis=1)
    for stage in range(1, min(longest, model.nx) + 1):
        delay[by_input & np.isinf(delay)] = stage
        by_input, exposed = by_state @ by_input, exposed | by_state @ exposed

    decided = {}
    for i, row in enumerate(model.rows):
        uses = _uses(row.expression, model.v)[0, nu:]
        moved = (uses & exposed).any() or ca.depends_on(row.expression, uncertain)
        if row.realisation == 0 or (moved and row.realisation is None):
            first = delay[uses].min(initial=np.inf)
            decided[i] = 0 if row.on_input else int(first) if np.isfinite(first) else 1
    return decided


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
