"""A table of numbers on disk, for records too long to hold in memory."""

import os
import tempfile
import weakref
from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from forestep.runtime.values import Array

_BLOCK = 1 << 15  # numbers in memory at a time


class Spool:
    """Rows are appended, and read back in blocks. Its temporary file goes with it."""

    def __init__(self, width: int) -> None:
        self.width, self.rows, self._waiting = width, 0, array("d")
        self._file = tempfile.TemporaryFile(prefix="forestep-")  # noqa: SIM115 (closed below)
        weakref.finalize(self, self._file.close)

    def append(self, row: Iterable[float]) -> None:
        self._waiting.extend(row)
        self.rows += 1
        if len(self._waiting) >= _BLOCK:
            self._flush()

    def extend(self, rows: Array) -> None:
        self._flush()
        self._file.write(rows.astype(float).tobytes())
        self.rows += len(rows)

    def blocks(self, backwards: bool = False, most: int | None = None) -> Iterator[Array]:
        self._flush()
        size, count = 8 * self.width, most or max(_BLOCK // self.width, 1)
        step = -1 if backwards else 1
        for first in range(0, self.rows, count)[::step]:
            self._file.seek(first * size)
            content = self._file.read(count * size)
            yield np.frombuffer(content).reshape(-1, self.width)[::step]

    def _flush(self) -> None:
        self._file.seek(0, os.SEEK_END)
        self._file.write(self._waiting)
        self._file.flush()
        del self._waiting[:]
