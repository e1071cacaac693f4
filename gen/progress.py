"""Says on standard error what a long design or build is doing."""

import sys
import threading
import time

from .describe.model import Model

# Seconds. A log should stay empty of a small build, even on a busy machine.
_SOON, _LATE, _INTERVAL = 2.0, 30.0, 10.0
_LARGE = 100  # variables, from which a build is known to be long


class Progress:
    """Silent at first; then a line for each stage, and one now and then while it lasts."""

    def __init__(self, model: Model) -> None:
        self._name, self._stream, self._stage = model.name, sys.stderr, "designing"
        watched = self._stream is not None and self._stream.isatty()
        self._patience = _SOON if watched or model.nv >= _LARGE else _LATE
        self._started, self._done = time.monotonic(), threading.Event()
        self._clock = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> "Progress":
        self._clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._clock.join()

    def stage(self, doing: str) -> None:
        self._stage = doing
        if time.monotonic() - self._started > self._patience:
            self._say()

    def _tick(self) -> None:
        wait = self._patience
        while not self._done.wait(wait):
            self._say()
            wait = _INTERVAL

    def _say(self) -> None:
        if self._stream is not None:
            seconds = time.monotonic() - self._started
            self._stream.write(f"{self._name}: {self._stage} ({seconds:.0f} s so far)\n")
            self._stream.flush()
