"""Starts worker processes, without asking the caller's script for a main guard."""

import multiprocessing
import sys
import time
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

# Windows cannot fork, and macOS's own libraries do not survive it. loky starts a fresh Python.
FORKS = sys.platform == "linux"

# This thread's CPU time. Windows counts that in steps of 16 ms, so there it is the wall clock.
busy_clock = time.perf_counter if sys.platform == "win32" else time.thread_time


def process_context() -> Any:
    """A context as those of multiprocessing. What its processes are given must pickle."""
    if FORKS:
        return multiprocessing.get_context("fork")
    from loky.backend import get_context

    return get_context("loky")


def process_pool() -> Executor:
    """A worker for each core."""
    if FORKS:
        return ProcessPoolExecutor(mp_context=process_context())
    import loky

    pool: Executor = loky.ProcessPoolExecutor()
    return pool
