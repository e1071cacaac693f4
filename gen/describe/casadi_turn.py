"""Runs CasADi for one thread at a time, and keeps its remarks from the user."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any, TextIO

_TURN = threading.RLock()
# A child would wait for ever for a turn that another thread had when it was forked.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_TURN.acquire, after_in_parent=_TURN.release, after_in_child=_TURN.release
    )


class _Muted:
    """A stream that drops what one thread writes, and passes on what others do."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._thread = stream, threading.get_ident()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() == self._thread else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def casadi_turn() -> Iterator[None]:
    """CasADi's expressions and solvers are not safe to share between threads. Its warnings, which
    it writes to Python's streams, are about our inner problems, not about the user's."""
    with (
        _TURN,
        contextlib.redirect_stdout(_Muted(sys.stdout)),
        contextlib.redirect_stderr(_Muted(sys.stderr)),
    ):
        yield
