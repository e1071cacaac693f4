"""What the estimators cost: the filter with retargeting, and the moving horizon beside do-mpc's.

Each sample's time is its median over the repeats, and a row has the mean of those. do-mpc's rows
count only if every estimate is ours, to a hundredth of its standard deviation. Compiled code is
kept under ./build; the first run takes some minutes to fill it.
"""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from dompc_estimator import DoMpcEstimator
from sensed_plants import FRACTIONS, gas_reactor, williams_otto

from forestep.gen import MovingHorizon, Problem, design, generate
from forestep.runtime import Controller
from forestep.runtime.values import Array
from forestep.study import Run, Scenario, simulate
from forestep.study.loop import run_loop
from forestep.study.peers.nlp import IPOPT_CHOICES
from forestep.study.plant import Plant, designer_of
from forestep.study.tables import table

MOST_ADDED, LEAST_RATIO = 0.3, 50
AGREEMENT = 0.01  # standard deviations
NOISE = 5e-5  # that of the built-in Williams-Otto reactor
PRODUCTS = ("x_P", "x_E", "x_G")
WINDOW = 10
_TUNING_SAMPLES = 30
LOOPS = {
    "no estimator, noisy states": (),
    "filter and retargeting, 6 sensors": FRACTIONS,
    "filter and retargeting, 3 sensors": PRODUCTS,
}


def mean_ms(seconds: Any) -> float:
    """Of repeats by samples."""
    return 1e3 * float(np.median(seconds, axis=0).mean())


def timed_loop(controller: Controller, plant: Plant) -> tuple[Run, Array]:
    """With the estimator's part of each sample's seconds."""
    solving: list[float] = []
    run = run_loop(controller, plant, 1, watch=lambda k, x, step: solving.append(step.seconds))
    return run, np.array(run.step_seconds) - solving


def filter_rows(steps: int, repeats: int) -> Iterator[dict[str, Any]]:
    """The loops are run in turn, so that a drift of the machine's speed meets all alike."""
    loops = {}
    for name, measured in LOOPS.items():
        problem, scenario = williams_otto(measured, NOISE, steps)
        controller = generate(problem)
        loops[name] = controller, Plant(controller, scenario)
    rounds = [[timed_loop(*loop) for loop in loops.values()] for _ in range(repeats)]
    by_loop = list(zip(*rounds, strict=True))
    times = [mean_ms([run.step_seconds for run, _ in runs]) for runs in by_loop]
    for name, runs, ms in zip(loops, by_loop, times, strict=True):
        run = runs[0][0]
        failures, added = run.failures + run.estimate_failures, ms / times[0] - 1
        row = {"Williams-Otto, horizon 60": name, "mean ms": ms, "failures": failures}
        row |= {"iterations": float(np.mean(run.iterations)), "cost": f"{run.cost:.7g}"}
        if run.estimate:
            met = added <= MOST_ADDED and not failures
            row["of it the filter"] = mean_ms([filtering for _, filtering in runs])
            row |= {"added": f"{added:.0%}", f"at most {MOST_ADDED:.0%}": met}
        yield row


def observe_all(controller: Controller, ys: Array, us: Array) -> list[Array]:
    """The estimates, their spreads, and the seconds in C and from Python, as do-mpc's `run`."""
    controller.reset()
    rows = []
    for y, u in zip(ys, us, strict=True):
        started = time.perf_counter()
        found = controller.observe(y)
        controller.set_previous_input(u)
        seconds = time.perf_counter() - started
        estimate = np.r_[found.x, found.parameters] * (np.nan if found.status == "failed" else 1)
        rows.append((estimate, np.sqrt(found.covariance.diagonal()), found.seconds, seconds))
    return [np.array(each) for each in zip(*rows[WINDOW - 1 :], strict=True)]


def distance(theirs: Array, ours: list[Array]) -> float:
    """The largest, in standard deviations; infinite if either failed."""
    apart = np.abs(theirs - ours[0][: len(theirs)]) / ours[1][: len(theirs)]
    return float(np.nan_to_num(apart, nan=np.inf).max())


def tune(peer: DoMpcEstimator, ys: Array, us: Array, ours: list[Array]) -> None:
    """One option after the other, keep the fastest value that still gives our estimates."""

    def score(chosen: dict[str, Any]) -> tuple[float, float]:
        peer.configure(chosen)
        runs = [peer.run(ys[:_TUNING_SAMPLES], us) for _ in range(3)]
        return max(distance(runs[0][0], ours), AGREEMENT), mean_ms([run[1][1:] for run in runs])

    best = {name: values[0] for name, values in IPOPT_CHOICES.items()}
    for name, values in IPOPT_CHOICES.items():
        best = min((best | {name: value} for value in values), key=score)
    peer.configure(best)


def window_rows(problem: Problem, scenario: Scenario, repeats: int) -> Iterator[dict[str, Any]]:
    """All get the measurements and inputs of one closed loop."""
    controller = generate(problem)
    run = simulate(controller, scenario, noise=True)
    ys, us, made = np.array(run.y), np.array(run.u), designer_of(controller).design()
    peers = {"do-mpc, compiled and tuned": DoMpcEstimator(made, True)}
    peers["do-mpc as it comes"] = DoMpcEstimator(made, False)
    tune(next(iter(peers.values())), ys, us, observe_all(controller, ys, us))
    ours, theirs = [], {name: [] for name in peers}  # type: ignore[var-annotated]
    for _ in range(repeats):
        ours.append(observe_all(controller, ys, us))
        for name, peer in peers.items():
            theirs[name].append(peer.run(ys, us))
    # The first sample is left out, since do-mpc starts cold there and we do not.
    in_c, in_python = (mean_ms([each[i][1:] for each in ours]) for i in (2, 3))
    title = {"plant": problem.name}
    yield title | {"estimator": "forestep", "mean ms": in_python, "of it in the solver": in_c}
    for name, runs in theirs.items():
        apart = distance(runs[0][0], ours[0])
        row: dict[str, Any] = title | {"estimator": name, "apart, in deviations": f"{apart:.1e}"}
        if apart <= AGREEMENT:
            ms, ipopt = (mean_ms([each[i][1:] for each in runs]) for i in (1, 2))
            row |= {"mean ms": ms, "of it in the solver": ipopt, "over ours in C": ms / in_c}
            row |= {"over ours from Python": ms / in_python}
            row[f"{LEAST_RATIO} times"] = ms / in_c >= LEAST_RATIO
        yield row


def build(problems: list[Problem], windowed: list[Problem]) -> None:
    """Before anything is timed. do-mpc's derivatives take longest, so they get a process."""
    designs = [design(problem) for problem in windowed]
    peers = multiprocessing.get_context("fork").Process(
        target=lambda: [DoMpcEstimator(each, True) for each in designs]
    )
    peers.start()
    for problem in problems + windowed:
        generate(problem)
    peers.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["filter", "window"], help="default: both")
    parser.add_argument("--steps", type=int, default=120, help="default: %(default)s")
    parser.add_argument("--repeats", type=int, default=5, help="default: %(default)s")
    options = parser.parse_args()
    if options.steps <= WINDOW or options.repeats < 1:
        parser.error(f"give more than {WINDOW} steps, and at least one repeat")
    warnings.filterwarnings("ignore", module="do_mpc")  # about its optional extras
    warnings.simplefilter("ignore", FutureWarning)  # it calls NumPy on CasADi values
    steps, part = options.steps, options.part
    filtered = [williams_otto(each, NOISE, steps)[0] for each in LOOPS.values() if part != "window"]
    cases = [williams_otto(PRODUCTS, NOISE, steps), gas_reactor(steps)] * (part != "filter")
    for problem, _ in cases:
        assert problem.estimator
        problem.estimator = MovingHorizon(WINDOW, spread=problem.estimator.spread)
    build(filtered, [problem for problem, _ in cases])
    if filtered:
        print(table(filter_rows(options.steps, 3 * options.repeats)), end="\n\n", flush=True)
    if cases:
        print(f"A window of {WINDOW} samples:\n")
        print(table(row for case in cases for row in window_rows(*case, options.repeats)))


if __name__ == "__main__":
    main()
