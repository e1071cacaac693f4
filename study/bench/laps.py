"""One closed loop of one solver, cut down to what the benchmark reads."""

import contextlib
import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from forestep.runtime import Settings
from forestep.runtime.values import Array

from ..loop import run_loop
from ..peers.base import Peer, PeerStep
from ..plant import Plant
from ..processes import busy_clock
from ..run import Run
from .isolation import restart_limit

COST_AGREEMENT = 1e-4  # relative
_FORESIGHT_SECONDS = 15.0
_PROBE = np.eye(40) + 1


@dataclass(frozen=True, eq=False)
class Lap:
    """The arrays have an entry per sample. The cost of a loop that did not end is NaN."""

    cost: float
    failures: int
    seconds: Array
    feedback_seconds: Array
    busy_seconds: Array  # as in PeerStep
    iterations: float
    horizon: float
    probe_seconds: Array | None = None  # of a fixed piece of work after each sample

    def error(self, reference: "Lap") -> float:
        """How far the cost is from another's, relatively."""
        error = abs(self.cost - reference.cost) / (abs(reference.cost) or 1)
        return float(np.nan_to_num(error, nan=np.inf))

    def agrees(self, reference: "Lap") -> bool:
        return not self.failures and self.error(reference) <= COST_AGREEMENT


def lap_of(run: Run) -> Lap:
    seconds = np.array(run.step_seconds)
    cost = np.nan if run.diverged else run.cost
    means = float(np.mean(run.iterations)), float(np.mean(run.horizon))
    return Lap(cost, run.failures, seconds, np.array(run.feedback_seconds), seconds, *means)


def shortened(plant: Plant, steps: int) -> Plant:
    short = copy.copy(plant)
    short.steps = steps
    return short


class _Replay:
    """Gives the inputs of a run again."""

    def __init__(self, run: Run) -> None:
        self.manifest, self.settings, self._inputs = run.manifest, Settings(), iter(run.u)

    def step(self, x: Array) -> PeerStep:
        return PeerStep(next(self._inputs), "solved", 0, 0, 0.0)

    def reset(self, *phase: Any) -> None:
        pass

    enter = look_ahead = reset


def start_of(run: Run, plant: Plant, steps: int) -> Lap:
    """For the cost of a run's first steps, without solving again."""
    if steps >= len(run.u):
        return lap_of(run)
    return lap_of(run_loop(_Replay(run), shortened(plant, steps), 1))


def _probe() -> float:
    """A shared machine's speed drifts by half within a second, which this follows."""
    np.linalg.inv(_PROBE)  # to fill the caches
    started = busy_clock()
    np.linalg.inv(_PROBE)
    return busy_clock() - started


class _CutShort(Exception):
    pass


@dataclass(frozen=True)
class Driver:
    """Runs a peer's loops, in the peer's process."""

    peer: Peer
    plant: Plant

    def build(self, options: Mapping[str, Any]) -> None:
        """Compile what these options need."""
        self.peer.configure(options)
        self.peer.prepare()

    def lap(self, steps: int, most_seconds: float, most_failures: float) -> Lap:
        """The first `steps` samples, unless they take longer or fail more often than that.

        A loop of a long limit is also given up once it is clear that it would take far longer.
        """
        taken, spent, failures, cost = list[PeerStep](), 0.0, 0, np.nan
        probes: list[float] = []

        def watch(k: int, x: Array, step: PeerStep) -> None:
            nonlocal spent, failures
            restart_limit()
            taken.append(step)
            probes.append(_probe())
            spent, failures = spent + step.busy_seconds, failures + (step.status != "solved")
            slow = spent > most_seconds or (
                spent > _FORESIGHT_SECONDS
                and k > 0
                and steps * min(each.busy_seconds for each in taken) > 2 * most_seconds
            )
            if k + 1 < steps and (slow or failures > most_failures):
                raise _CutShort

        with contextlib.suppress(_CutShort):
            cost = lap_of(run_loop(self.peer, shortened(self.plant, steps), 1, watch=watch)).cost
        times = np.array([(s.seconds, s.feedback_seconds, s.busy_seconds) for s in taken])
        iterations = float(np.mean([step.iterations for step in taken]))
        seconds, feedback, busy = times.T
        return Lap(
            cost, failures, seconds, feedback, busy, iterations, self.peer.horizon, np.array(probes)
        )
