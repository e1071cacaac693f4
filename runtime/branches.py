"""Critical scenarios as a step reports them: the tree's branches change their realisations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .manifest import Manifest, names
from .values import Array


def relabel(
    parent: NDArray[np.int_], stage: NDArray[np.int_], result: Any
) -> tuple[NDArray[np.int_], Array]:
    """Each node's realisation and probability, from the branches in a C result."""
    branch, probability = np.zeros(len(parent), dtype=int), np.ones(len(parent))
    first = np.searchsorted(stage, np.arange(stage[-1] + 2))
    for before, start, end in zip(first, first[1:], first[2:], strict=False):
        nodes = slice(start, end)
        branch[nodes], probability[nodes] = branch[parent[nodes]], probability[parent[nodes]]
        if end - start > start - before:
            branch[nodes] = np.arange(end - start) % len(result["kept"])
            probability[nodes] *= result["shares"][branch[nodes]]
    return result["kept"][branch].astype(int), probability


def in_words(manifest: Manifest, realisation: int) -> str:
    """The values of the uncertain parameters in a realisation."""
    values: list[float] = [] if manifest.axes else list(manifest.realisations[realisation])
    for axis in manifest.axes:
        realisation, digit = divmod(realisation, len(axis))
        values += axis[digit]
    pairs = zip(names(manifest.uncertain), values, strict=True)
    return ", ".join(f"{name} = {value:g}" for name, value in pairs)
