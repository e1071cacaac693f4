"""Measurements of forestep alone: growth with the tree, deadlines, and the cost of Python."""

import tempfile
import time
from dataclasses import replace
from typing import Any

import numpy as np

from forestep.gen import Problem, generate
from forestep.runtime import Settings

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
            steps.append(controller.step(controller._manifest["start"]))
        nodes, step = controller._manifest["max_nodes"], steps[0]
        seconds = float(np.median([each.seconds for each in steps]))
        rows.append(
            {
                "nodes": nodes,
                "status": step.status,
                "iterations": step.iterations,
                "us_per_node_and_iteration": 1e6 * seconds / nodes / max(step.iterations, 1),
                "bytes_per_node": controller._manifest["memory_bytes"] // nodes,
                "build_seconds": built,
            }
        )
    return rows


def deadlines(problem: Problem, scenario: Scenario, samples: int = 10_000) -> list[dict[str, Any]]:
    """How far a deadline is overrun, on states so scattered that it nearly always binds.

    One iteration's time is that of a call with a budget of one iteration on the same states,
    starting work included; the deadline is half the time of a full solve.
    """
    controller = generate(problem)
    plant = Plant(controller, replace(scenario, start=None))
    centre, reach = plant.x(plant.start), 0.03 * plant.x(plant.scale)
    states = centre + reach * np.random.default_rng(0).uniform(-1, 1, (samples, plant.nd))
    rows = []
    for solver in ("sqp", "feasible"):

        def times(settings: Settings) -> tuple[Any, list[str]]:
            controller.settings = settings
            controller.reset()
            steps = [controller.step(x) for x in states]
            return np.array([step.seconds for step in steps]), [step.status for step in steps]

        deadline = float(np.median(times(Settings(solver=solver))[0])) / 2
        iteration = float(np.median(times(Settings(solver=solver, max_iterations=1))[0]))
        seconds, statuses = times(Settings(solver=solver, deadline=deadline))
        rows.append(
            {
                "solver": solver,
                "samples": samples,
                "deadline_us": 1e6 * deadline,
                "iteration_us": 1e6 * iteration,
                "stopped_early": sum(status.startswith("stopped") for status in statuses),
                "overrun_us_99.9": 1e6 * float(np.percentile(seconds - deadline, 99.9)),
                "late_by_more": int((seconds > deadline + iteration).sum()),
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
