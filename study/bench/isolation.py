"""A process of its own for each peer, so that a crash or a hang costs only that peer's row."""

import contextlib
import faulthandler
import multiprocessing
import os
import signal
import tempfile
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from forestep.runtime import BuildError

from ..peers.base import CannotPose

_PATIENCE = 5  # a process that gets no CPU, or waits, is given up after this many limits


class Lost(Exception):
    """The call did not return; the text says why."""


class TimedOut(Lost):
    """It ran out of time."""


def renew_limit() -> None:
    """Within a call, which has come a step further: its time starts again."""
    limit = signal.getitimer(signal.ITIMER_PROF)[1]
    signal.setitimer(signal.ITIMER_PROF, limit, limit)


class Isolated:
    """Calls the methods of `make()` in a forked process. One that was lost is started anew.

    `spent` adds up the CPU time of the calls, with that of the programs that they ran.
    """

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make, self.spent = make, 0.0
        self._process: Any = None

    def call(self, limit: float, method: str, *arguments: Any, whole: float = 0.0) -> Any:
        """The result, if it comes within `limit` seconds of CPU time. CannotPose is passed on.

        whole: the longest that it should take, if it renews its limit.
        """
        if self._process is None:
            self._start()
        try:
            self._pipe.send((limit, method, arguments))
            if not self._pipe.poll(wait := _PATIENCE * max(limit, whole)):
                self.close()
                raise TimedOut(f"it had not answered after {wait:.3g} s")
            failure, result, seconds = self._pipe.recv()
        except (EOFError, OSError):
            raise self._cause(limit) from None
        self.spent += seconds
        if failure:
            raise failure(result)
        return result

    def _start(self) -> None:
        context = multiprocessing.get_context("fork")
        self._pipe, theirs = context.Pipe()
        self._output = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the process)
        self._process = context.Process(target=self._serve, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()

    def _serve(self, pipe: Connection) -> None:
        os.setpgid(0, 0)  # so that its compilers end with it
        self._pipe.close()
        for stream in (1, 2):  # the peers print their troubles at any print level
            os.dup2(self._output.fileno(), stream)
        faulthandler.disable()
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        served = None
        with contextlib.suppress(EOFError):
            while True:
                limit, method, arguments = pipe.recv()
                began = sum(os.times()[:4])
                signal.setitimer(signal.ITIMER_PROF, limit, limit)
                try:
                    served = served or self._make()
                    answer: Any = None, getattr(served, method)(*arguments)
                except CannotPose as refusal:
                    answer = CannotPose, str(refusal)
                except (BuildError, RuntimeError) as error:  # the second is CasADi's
                    answer = Lost, f"it raised an error: {_last_line(str(error))}"
                signal.setitimer(signal.ITIMER_PROF, 0)
                pipe.send((*answer, sum(os.times()[:4]) - began))

    def _cause(self, limit: float) -> Lost:
        self._process.join(1)
        code = self._process.exitcode or 0
        self._output.seek(max(self._output.seek(0, os.SEEK_END) - 1000, 0))
        words = _last_line(self._output.read().decode(errors="replace"))
        self.close()
        if code == -signal.SIGPROF:
            self.spent += limit
            return TimedOut(f"a solve was stopped at its limit of {limit:.3g} s")
        how = f"crashed ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"
        return Lost(f"it {how}" + (f", after: {words}" if words else ""))

    def close(self) -> None:
        if self._process is not None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._output.close()
            self._process = None


def _last_line(text: str) -> str:
    return (text.strip().splitlines() or [""])[-1].strip()[:200].rstrip(".")
