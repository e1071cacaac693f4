"""The multipliers of a steady state's limits, where the KKT conditions leave them open."""

import numpy as np
import scipy.linalg
import scipy.optimize

from forestep.runtime.values import Array

_DEPENDENT = 1e-9  # a smaller singular value of gradients of length 1 is none
_EXACT = 1e7  # the weight that keeps stationarity in the least-squares problem


def _lengths(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1.0)


def least_multipliers(equations: Array, limits: Array, found: Array) -> Array:
    """The smallest multipliers of the active limits that are as valid as those `found`.

    The arguments hold the gradients of the equations and of the limits, in rows. If these are
    linearly dependent, a whole range of multipliers is valid. That is so for a battery which can
    only be charged, whose current is zero both by its bound and by the steady-state equation.
    An interior-point method then returns arbitrarily large ones, and a terminal cost with that
    slope keeps the plant from its target. The smallest give the slope of the cost-to-go on the side
    from which the target can be reached.
    """
    if not found.any() or not (np.isfinite(equations).all() and np.isfinite(limits).all()):
        return found
    free = np.eye(limits.shape[1])
    if len(equations):
        free = scipy.linalg.null_space(equations / _lengths(equations)[:, None], rcond=_DEPENDENT)
    pressing = found != 0
    signed = (np.sign(found) * _lengths(limits))[pressing]
    directions, sizes, _ = np.linalg.svd(limits[pressing] @ free / signed[:, None])
    rank = int((sizes > _DEPENDENT).sum())
    if rank == len(signed):
        return found
    needed = _EXACT * directions[:, :rank].T
    system = np.vstack([needed, np.eye(len(signed))])
    wanted = np.r_[needed @ (found[pressing] * signed), np.zeros(len(signed))]
    least = found.copy()
    least[pressing] = scipy.optimize.nnls(system, wanted)[0] / signed
    return least
