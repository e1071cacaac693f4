"""A process of its own for each peer, so that a crash or a hang costs only that peer's row."""

import contextlib
import faulthandler
import os
import signal
import sys
import tempfile
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from forestep.runtime import BuildError

from ..peers.base import CannotPose
from ..processes import process_context

_PATIENCE = 5  # a process that gets no CPU, or waits, is given up after this many limits
_LAST_BYTES = 1 << 16  # of a lost process's output, which are read


class Lost(Exception):
    """The call did not return; the text says why."""


class TimedOut(Lost):
    """It ran out of time."""


class _Limit:
    """Ends this process when its time is up, even within C code that holds Python's lock.

    That is CPU time where the system has such a timer, and else the time that passes.
    """

    seconds = 0.0

    @classmethod
    def start(cls, seconds: float) -> None:
        """0 is no limit."""
        cls.seconds = seconds
        if hasattr(signal, "setitimer"):
            signal.setitimer(signal.ITIMER_PROF, seconds)
        elif seconds:
            faulthandler.dump_traceback_later(seconds, exit=True, file=2)
        else:
            faulthandler.cancel_dump_traceback_later()

    @staticmethod
    def has_ended(code: int, output: str) -> bool:
        """Whether it ended the process with this exit code and output."""
        return -code == getattr(signal, "SIGPROF", None) or (code == 1 and "Timeout (" in output)


def restart_limit() -> None:
    """Within a call, which has come a step further: its time starts again."""
    _Limit.start(_Limit.seconds)


class Isolated:
    """Calls the methods of `make()` in another process. One that was lost is started anew.

    `spent` adds up the CPU time of the calls, with that of the programs that they ran.
    """

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make, self.spent = make, 0.0
        self._process: Any = None

    def call(self, limit: float, method: str, *arguments: Any, whole: float = 0.0) -> Any:
        """The result, if it comes within `limit` seconds of CPU time. CannotPose is passed on.

        whole: the longest that it should take, if it restarts its limit.
        """
        try:
            if self._process is None:
                self._start()
            self._pipe.send((limit, method, arguments))
            if not self._pipe.poll(wait := _PATIENCE * max(limit, whole)):
                self.close()
                raise TimedOut(f"it had not answered after {wait:.3g} s")
            failure, result, seconds = self._pipe.recv()
        except (EOFError, OSError):
            if self._process is None:
                raise
            raise self._cause(limit) from None
        self.spent += seconds
        if failure:
            raise failure(result)
        return result

    def _start(self) -> None:
        context = process_context()
        self._pipe, theirs = context.Pipe()
        self._folder = tempfile.TemporaryDirectory(prefix="forestep-", ignore_cleanup_errors=True)
        self._output = Path(self._folder.name, "output")
        self._output.touch()
        arguments = self._make, theirs, self._pipe, self._output
        process = context.Process(target=_serve, args=arguments, daemon=True)
        process.start()
        self._process = process
        theirs.close()
        self._pipe.recv()  # a fresh Python takes its time, which is not the call's

    def _cause(self, limit: float) -> Lost:
        self._process.join(1)
        code = self._process.exitcode or 0
        with self._output.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _LAST_BYTES, 0))
            output = file.read().decode(errors="replace")
        self.close()
        if _Limit.has_ended(code, output):
            self.spent += limit
            return TimedOut(f"a solve was stopped at its limit of {limit:.3g} s")
        by_signal = -signal.NSIG < code < 0
        how = f"crashed ({signal.strsignal(-code)})" if by_signal else f"exited with code {code}"
        return Lost(f"it {how}" + (f", after: {words}" if (words := _last_line(output)) else ""))

    def close(self) -> None:
        if self._process is not None:
            _end_with_children(self._process)
            self._process.join()
            self._pipe.close()
            self._folder.cleanup()
            self._process = None


def _serve(make: Callable[[], Any], pipe: Connection, other_end: Connection, output: Path) -> None:
    if sys.platform != "win32":
        os.setpgid(0, 0)  # so that its compilers end with it
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
    other_end.close()
    with output.open("ab") as file:
        for stream in (1, 2):  # the peers print their troubles at any print level
            os.dup2(file.fileno(), stream)
    faulthandler.disable()
    served = None
    with contextlib.suppress(EOFError):
        pipe.send("ready")
        while True:
            limit, method, arguments = pipe.recv()
            began = sum(os.times()[:4])
            _Limit.start(limit)
            try:
                served = served or make()
                answer: Any = None, getattr(served, method)(*arguments)
            except CannotPose as refusal:
                answer = CannotPose, str(refusal)
            except (BuildError, RuntimeError) as error:  # the second is CasADi's
                answer = Lost, f"it raised an error: {_last_line(str(error))}"
            _Limit.start(0)
            pipe.send((*answer, sum(os.times()[:4]) - began))


def _end_with_children(process: Any) -> None:
    if sys.platform == "win32":
        import psutil

        with contextlib.suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(True) if process.is_alive() else ():
                child.kill()
        process.terminate()
    else:  # macOS refuses a group whose members have all ended
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        if process.is_alive():  # it may have had no group yet
            os.kill(process.pid, signal.SIGKILL)


def _last_line(text: str) -> str:
    return (text.strip().splitlines() or [""])[-1].strip()[:200].rstrip(".")
