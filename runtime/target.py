"""The terminal ingredients that a solver has in force."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .errors import unknown
from .session import Session
from .values import Array


@dataclass(frozen=True, eq=False)
class Target:
    """One realisation's terminal ingredients.

    Below, dx is a node's distance from the steady state. It runs over the states, and then the
    values in a dead time, the algebraic variables and the previous inputs. What the solver does not
    have is zero, and a steady state that it does not have is NaN.

    Attributes:
        x: The steady state.
        u: The steady input.
        linear_term: The vector g in the terminal cost `g'dx + dx'P dx`.
        P: The matrix in that cost.
        K: The gain of the terminal law `u - K dx`.
        region: The matrix S of the terminal region `dx'S dx <= 1`.
    """

    x: Array
    u: Array
    linear_term: Array
    P: Array
    K: Array
    region: Array


def target_of(session: Session, realisation: int | None) -> Target:
    """Asking for it makes the solver design it, if that is due."""
    manifest = session.manifest
    known: Sequence[int] = range(len(manifest.probabilities))
    if manifest.axes:  # critical scenarios: those that the branches hold once that is done
        session.instance.call("get_target", 0, None)
        session.read_tree()
        known = list(dict.fromkeys(session.layout.realisation.tolist()))
    if realisation is None:  # the one that the root of a tree stands for
        realisation = int(session.layout.realisation[0])
    if isinstance(realisation, bool | float) or realisation not in known:
        raise unknown("realisation", realisation, known)
    record = session.instance.struct("target", {})
    session.instance.call("get_target", known.index(realisation), record)
    size, found = len(record["x"]), 1.0 if record["exists"] else np.nan
    return Target(
        found * record["x"][: len(manifest.states)],
        found * record["u"][: len(manifest.inputs)],
        record["gradient"],
        *(record[name].reshape(-1, size) for name in ("P", "K", "region")),
    )
