"""Estimates of sizes, in which zero stands for "not known"."""

import casadi as ca
import numpy as np

from forestep.runtime.values import Array


def first_known(*estimates: Array | float) -> Array:
    """Element by element, the first estimate that is above zero."""
    chosen = np.array(estimates[0], dtype=float)
    for estimate in estimates[1:]:
        chosen = np.where(chosen > 0, chosen, estimate)
    return chosen


def finite(values: ca.DM) -> Array:
    """The values, with zero for those that are infinite or NaN."""
    return np.nan_to_num(np.array(values, dtype=float), nan=0.0, posinf=0.0, neginf=0.0)
