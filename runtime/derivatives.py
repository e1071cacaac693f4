"""The slopes of a solution by a parameter or by a measured state."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .manifest import names
from .session import Session
from .values import Array, matrix_shape, positions

# Of a parameter; the terminal ingredients are designed this far to either side.
_STEP = {"double": 1e-4, "single": 1e-2}
_LEAST_EFFECT = {"double": 1e-6, "single": 1e-2}


@dataclass(frozen=True, eq=False)
class Derivatives:
    """`objective` has the shape of what it is by, and `u` has that shape for each input."""

    u: Array
    objective: Any


def derivatives_by(session: Session, name: str, retarget: bool) -> Derivatives:
    """One call into the solver for each element."""
    manifest, instance = session.manifest, session.instance
    known, states = names(manifest.states) + names(manifest.parameters), len(manifest.states)
    where = positions(name, known, "measured state or parameter")
    slopes = np.zeros((len(where), len(manifest.inputs) + 1))
    for index, row in zip(where, slopes, strict=True):
        results = row[:-1], row[-1:]
        if index < states:
            instance.call("state_derivatives", index, *results)
        elif retarget and manifest.uses_targets:
            _with_targets(session, index - states, results)
        else:
            instance.call("parameter_derivatives", index - states, *results)
    if name in known:
        return Derivatives(slopes[0, :-1], float(slopes[0, -1]))
    shape = matrix_shape([known[i] for i in where]) or (len(where),)
    return Derivatives(slopes[:, :-1].T.reshape(-1, *shape), slopes[:, -1].reshape(shape))


def _with_targets(session: Session, index: int, results: tuple[Array, Array]) -> None:
    instance = session.instance
    # A value of zero, or of rounding, says nothing of the parameter's size; its effect does.
    instance.call("parameter_derivatives", index, *results)
    spans = [
        each.max - each.min if each.min is not None and each.max is not None else 1.0
        for each in session.manifest.limits[: len(results[0])]
    ]
    effect = np.abs(results[0] / np.where(np.array(spans) > 0, spans, 1)).max()
    size = abs(session.parameters[-1, index])
    if size == 0 or 0 < size * effect < _LEAST_EFFECT[session.manifest.precision]:
        size = max(size, min(1.0, 0.1 / effect) if effect else 1.0)
    room = np.empty(2 * session.manifest.memory_bytes, np.uint8)
    instance.call(
        "host_derivatives", index, _STEP[session.manifest.precision] * size, room, *results
    )
