"""One cold solve, timed in a child process, so that a crash or a hang costs only that start."""

import math
import multiprocessing
import os
from dataclasses import dataclass
from multiprocessing.connection import Connection

import numpy as np

from forestep.runtime import Controller
from forestep.study.peers.base import Peer

REPEATS = 3
LONG = 0.2  # seconds; a solve this long is not repeated


@dataclass(frozen=True)
class Trial:
    """The status is the solver's own, or "crashed" or "timed_out"."""

    status: str
    objective: float = math.nan
    iterations: int = 0
    seconds: float = math.nan


def _solve(solver: Controller | Peer, x: list[float], pipe: Connection) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # fatrop prints its troubles at any print level
    times = []
    for _ in range(REPEATS):
        solver.reset()
        step = solver.step(np.array(x))
        times.append(step.seconds)
        if step.seconds > LONG:
            break
    pipe.send(Trial(step.status, step.objective, step.iterations, min(times)))


def run_trial(solver: Controller | Peer, x: list[float], limit: float) -> Trial:
    """The fastest of a few solves from `x`, by the solver's own clock, within `limit` seconds."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_solve, args=(solver, x, theirs))
    child.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(limit) else Trial("timed_out")
    except EOFError:
        return Trial("crashed")
    finally:
        child.kill()
        child.join()
        ours.close()
