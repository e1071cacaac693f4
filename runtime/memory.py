"""The memory of one solver instance, and the way its state gets into another's."""

import ctypes as ct
import mmap
import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .errors import BuildError

# A forked child must get a copy. Windows has no such children.
_PRIVATE = mmap.ACCESS_WRITE if sys.platform == "win32" else mmap.ACCESS_COPY


@dataclass(frozen=True, eq=False)
class Words:
    """The nonzero 64-bit words of a block."""

    where: NDArray[np.intp]
    values: NDArray[np.uint64]


class Memory:
    """A block whose state is how far each word has moved since the solver was initialised.

    Added to another fresh instance, those differences give the same numbers, and pointers that
    have moved as far from that instance's own. So no field needs to be known here, provided that
    the C sets each pointer in `init`, or else anew before each use.
    """

    def __init__(self, size: int) -> None:
        try:  # Mapped pages cost nothing until they are written, and most of HPIPM's never are.
            block = mmap.mmap(-1, -(-size // 8) * 8, access=_PRIVATE)
        except OSError:
            raise BuildError(
                f"The solver needs {size / 1e9:.3g} GB of memory, which this machine does not "
                "have. Generate it with a shorter horizon or a smaller tree."
            ) from None
        self._words = np.frombuffer(block, np.uint64)
        self.start = ct.c_void_p(self._words.ctypes.data)

    def mark_fresh(self) -> None:
        """To be called straight after `init`."""
        self._fresh = _nonzero(self._words)

    def changes(self) -> Words:
        moved = self._words.copy()
        moved[self._fresh.where] -= self._fresh.values
        return _nonzero(moved)

    def apply(self, changes: Words) -> None:
        """To a fresh instance of the same solver."""
        self._words[changes.where] += changes.values


def _nonzero(words: NDArray[np.uint64]) -> Words:
    where = np.flatnonzero(words)
    return Words(where, words[where])
