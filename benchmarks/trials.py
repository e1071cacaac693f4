"""Cold solves, timed in a process per solver, so that a crash or a hang costs only one start."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from forestep.runtime import Controller
from forestep.study.bench.isolation import Isolated, Lost, TimedOut
from forestep.study.peers.base import Peer

REPEATS = 3
LONG = 0.2  # seconds; a solve this long is not repeated
BUILD_SECONDS = 600.0


@dataclass(frozen=True)
class Trial:
    """The status is the solver's own, or "crashed" or "timed_out"."""

    status: str
    objective: float = math.nan
    iterations: int = 0
    seconds: float = math.nan


@dataclass(frozen=True)
class _Solver:
    solver: Controller | Peer

    def build(self, options: Mapping[str, Any]) -> None:
        if isinstance(self.solver, Peer):
            self.solver.configure(options)
            self.solver.prepare()

    def solve(self, x: Sequence[float], repeats: int) -> Trial:
        times = []
        for _ in range(repeats):
            self.solver.reset()
            step = self.solver.step(np.array(x))
            times.append(getattr(step, "busy_seconds", step.seconds))
            if step.seconds > LONG:
                break
        return Trial(step.status, step.objective, step.iterations, min(times))


class Runner:
    """One solver's process. `limit` is in seconds, for each start."""

    def __init__(self, solver: Controller | Peer, limit: float) -> None:
        self._process, self._limit = Isolated(lambda: _Solver(solver)), limit

    def configure(self, options: Mapping[str, Any]) -> None:
        """Raises Lost or CannotPose if the solver cannot be built."""
        self.options = options
        self._process.call(BUILD_SECONDS, "build", options)

    def trial(self, x: Sequence[float], repeats: int = REPEATS) -> Trial:
        """The fastest of a few solves from `x`, by the solver's own clock."""
        try:
            trial: Trial = self._process.call(self._limit, "solve", x, repeats)
        except Lost as reason:
            self.configure(self.options)
            return Trial("timed_out" if isinstance(reason, TimedOut) else "crashed")
        return trial

    def close(self) -> None:
        self._process.close()
