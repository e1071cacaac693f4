"""The threads that help one solver instance."""

import ctypes as ct
import os
import weakref

from .errors import InputError


class ThreadPool:
    """They live outside the instance's memory, so a copy of that must be given its own."""

    def __init__(self, library: ct.CDLL, prefix: str, threads: int) -> None:
        self.threads, self.process, self.handle = threads, os.getpid(), ct.c_void_p()
        if library[f"{prefix}_host_start_crew"](ct.byref(self.handle), threads):
            raise InputError(
                f"The system would not start {threads} threads for the solver. Ask for fewer."
            )
        weakref.finalize(self, library[f"{prefix}_host_stop_crew"], self.handle).atexit = False
