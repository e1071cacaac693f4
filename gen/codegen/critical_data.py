"""The sizes and tables with which the runtime chooses critical scenarios."""

import numpy as np

from ..describe.model import Model
from .causality import decided_stages, exposed_rows
from .functions import Code


def add_critical(code: Code, model: Model, longest: int) -> None:
    """The axes of the grid, and the rows that it can move. Nothing here grows with the grid."""
    code.sizes["CRITICAL"] = int(bool(model.critical))
    if not model.critical:
        return
    stages = decided_stages(model, longest)
    axes, decided = model.grid.axes, {i: stages[i] for i in exposed_rows(model)}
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
    }
