"""What the statuses promise, checked on the rig's closed loops by its reference."""

import functools
import itertools

import numpy as np
from rig import STAGES, TORQUE
from rig_loop import acting, built_from, closed_loop, floor, lag, latency, stages_left
from rig_reference import POINTS, Reference, advance, realisations

GOOD = ("solved", "path_followed", "stopped_feasible")
RANGE = 2 * TORQUE
CROSSING = 1e-4  # of the floor; the speed's scale is about 1

reference_for = functools.lru_cache(maxsize=16)(Reference)


def margin(features, sample):
    """The least distance to the floor, in any realisation, where this sample's input decides it."""
    k = len(sample.inputs)
    arrives = k + lag(features)
    held = min(1, STAGES - arrives) if "shrinking" in features else 1
    points, speeds = POINTS if "between" in features else 1, []
    for each in realisations(features):
        x = advance(features, sample.x, acting(sample.inputs, lag(features), k, arrives), each)
        excused = max(floor(features) - x[1], 0)  # between samples, it cannot be mended at once
        for point in range(1, points + 1):
            x = advance(features, x, [(sample.step.u[0], held / points)], each)
            speeds.append(x[1] + excused * (point < points))
    return min(speeds) - floor(features)


def posed(features, sample):
    """The whole problem of a sample. Which branches are critical is the controller's choice."""
    k, plan, grid = len(sample.inputs), sample.step.plan, realisations(features)
    values, weights = grid, [1 / len(grid)] * len(grid)
    if "critical" in features and plan is not None:
        values = [grid[r] for r in plan.realisation[plan.stage == 1]]
        weights = plan.probability[plan.stage == 1]
    pending = acting(sample.inputs, lag(features), k, k + latency(features))
    starts = [advance(features, sample.x, pending, each) for each in values]
    overrun = latency(features) % 1 * ("shrinking" in features)
    shape = stages_left(features, k), len(values), floor(features), overrun
    reference = reference_for(built_from(features), *shape)
    reference.pose(starts, values, weights, sample.inputs[-1] if k else 0.0)
    return reference


def check_solved(features, sample, where):
    step, reference = sample.step, posed(features, sample)
    u, objective, _ = reference.solve()
    shortened = step.horizon < stages_left(features, len(sample.inputs))
    rough = shortened or "between" in features  # the reference has its own points between samples
    share = 1e-2 if rough else 1e-3 if "single" in features else 1e-4
    assert abs(step.u[0] - u) <= share * RANGE, f"{where}: {step.u[0]} is not the optimum, {u}"
    # A shortened sample promises its input. Its objective is an estimate.
    miss, share = step.objective - objective, 0.1 if shortened else share
    assert abs(miss) <= share * (objective + 0.1), f"{where}: {objective} is missed by {miss:.3g}"
    last = sample.inputs[-1] if sample.inputs else 0.0
    holding = reference.cost_of_holding(last, step.plan.time[-1])
    assert step.objective <= holding + 1e-4 * (1 + holding), f"{where}: holding is cheaper"


def check_path(features, sample, where):
    """No status promises this, but a path from a solution nearby ends near the optimum."""
    u = posed(features, sample).solve()[0]
    assert abs(sample.step.u[0] - u) <= 0.02 * RANGE, f"{where}: {sample.step.u[0]} is far from {u}"


def check_infeasible(features, sample, where):
    """A push has put the floor out of reach, or it is crossed before a dead time has passed."""
    k = len(sample.inputs)
    if "delay" in features:
        pending = acting(sample.inputs, lag(features), k, k + lag(features))
        ends = [advance(features, sample.x, pending, each) for each in realisations(features)]
        if min(speed for _, speed in ends) < floor(features):
            return
    assert not posed(features, sample).is_feasible(), f"{where}: IPOPT finds a plan"


def check_given_crossing(features, sample, where):
    """With the time to solve, a plan is kept from a good status only by a crossing that comes
    before its input arrives."""
    k, speeds = len(sample.inputs), []
    for each in realisations(features):
        x = sample.x
        speeds.append(x[1])
        for torque, samples in acting(sample.inputs, lag(features), k, k + lag(features)):
            for _ in range(POINTS):
                x = advance(features, x, [(torque, samples / POINTS)], each)
                speeds.append(x[1])
    assert "between" in features and min(speeds) < floor(features), where


def check_predictions(features, samples):
    """The estimator knows which inputs have reached the plant: its model follows the true one."""
    mean = np.mean(realisations(features), axis=0)
    for k, (before, now) in enumerate(itertools.pairwise(samples)):
        expected = advance(features, before.x, acting(now.inputs, lag(features), k, k + 1), mean)
        miss = now.reading - np.array(now.estimate.innovation) - expected
        miss[0] = np.sin(miss[0])  # whole turns do not count
        assert now.estimate.status == "estimated" and np.abs(miss).max() < 1e-4, (k + 1, miss)


def check_loop(features, realisation):
    """Returns the steps, each with its margin to the floor if its status promises one."""
    samples, found = closed_loop(features, realisation), []
    for k, sample in enumerate(samples):
        step = sample.step
        where = f"sample {k} under {realisation}, {step.status} at horizon {step.horizon}"
        assert abs(step.u[0]) <= TORQUE, where
        least = margin(features, sample) if step.status in GOOD else np.inf
        assert least >= -CROSSING, f"{where}: the floor is crossed by {-least:.3g}"
        if step.status == "solved":
            check_solved(features, sample, where)
        if step.status == "path_followed" and sample.well_prepared:
            check_path(features, sample, where)
        if step.status == "infeasible":
            check_infeasible(features, sample, where)
        if step.status == "stopped_infeasible" and not {"budget", "deadline"} & set(features):
            check_given_crossing(features, sample, where)
        found.append((step, least))
    if "estimator" in features:
        check_predictions(features, samples)
    if "saved" in features:
        unbroken = closed_loop(set(features) - {"saved"}, realisation)
        answers = [[(s.step.status, s.step.u[0]) for s in each] for each in (samples, unbroken)]
        assert answers[0] == answers[1]
    return found
