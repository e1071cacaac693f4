"""Measurements of forestep alone: growth with the tree, deadlines, and the cost of Python."""

import tempfile
import time
from typing import Any

import numpy as np

from forestep.gen import Problem, generate
from forestep.runtime import Settings
from forestep.runtime.controller import manifest_of

from ..loop import run_loop
from ..plant import Plant
from ..scenario import Scenario


def scaling(problem: Problem) -> list[dict[str, Any]]:
    """Cold solves of fully branched trees, from horizon 5 to 9."""
    rows = []
    for horizon in range(5, 10):
        with tempfile.TemporaryDirectory(prefix="forestep-") as folder:
            started = time.perf_counter()
            controller = generate(
                problem, horizon=horizon, robust_horizon="full", terminal="free", out=folder
            )
            built = time.perf_counter() - started
        steps = []
        for _ in range(7):
            controller.reset()
            steps.append(controller.step(manifest_of(controller).start))
        nodes, step = manifest_of(controller).max_nodes, steps[0]
        seconds = float(np.min([each.seconds for each in steps]))
        rows.append(
            {
                "nodes": nodes,
                "status": step.status,
                "iterations": step.iterations,
                "us_per_node_and_iteration": 1e6 * seconds / nodes / max(step.iterations, 1),
                "bytes_per_node": manifest_of(controller).memory_bytes // nodes,
                "build_seconds": built,
            }
        )
    return rows


def deadlines(problem: Problem, samples: int = 10_000) -> list[dict[str, Any]]:
    """How far a deadline is overrun, in cold solves from scattered states.

    The deadline is half of a typical solve. One iteration's time is that of the slowest call with
    a budget of one. A state's time is the least of three tries, which drops the system's
    interruptions; the first tries are also counted as they came.
    """
    controller = generate(problem)
    plant = Plant(controller, Scenario())
    centre, reach = plant.x(plant.start), 0.1 * plant.x(plant.scale)
    states = centre + reach * np.random.default_rng(0).uniform(-1, 1, (samples, plant.nd))

    def times(**settings: Any) -> tuple[Any, int]:
        controller.settings, steps = Settings(**settings), []
        for x in [*states] * 3:
            controller.reset()
            steps.append(controller.step(x))
        stopped = sum(step.status.startswith("stopped") for step in steps[:samples])
        return np.reshape([step.seconds for step in steps], (3, samples)), stopped

    rows = []
    for solver in ("sqp", "feasible"):
        deadline = float(np.median(times(solver=solver)[0].min(axis=0))) / 2
        single = times(solver=solver, max_iterations=1)[0].min(axis=0)
        seconds, stopped = times(solver=solver, deadline=deadline)
        overrun = seconds.min(axis=0) - deadline
        rows.append(
            {
                "solver": solver,
                "deadline_us": 1e6 * deadline,
                "stopped_early": stopped,
                "median_iteration_us": 1e6 * float(np.median(single)),
                "slowest_iteration_us": 1e6 * float(single.max()),
                "overrun_us_99.9": 1e6 * float(np.percentile(overrun, 99.9)),
                "later_than_slowest": int((overrun > single.max()).sum()),
                "with_interruptions": int((seconds[0] - deadline > single.max()).sum()),
            }
        )
    return rows


def overhead(problem: Problem, scenario: Scenario) -> list[dict[str, Any]]:
    """A step from Python, with its input and status read, beside the C call inside it."""
    controller = generate(problem)
    states: list[Any] = []
    run_loop(controller, Plant(controller, scenario), 1, watch=lambda k, x, step: states.append(x))
    rows = []
    for kind, given in (("array", states), ("list", [x.tolist() for x in states])):
        extra = []
        for x in given * 50:
            started = time.perf_counter()
            step = controller.step(x)
            _ = step.u, step.status
            extra.append(time.perf_counter() - started - step.seconds)
        rows.append({"state_as": kind, "median_extra_us": 1e6 * float(np.median(extra))})
    return rows
