"""Many closed loops over random starts, noise and realisations, and advice on the horizon rule."""

import contextlib
import copy
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from forestep.gen import Adaptive, Ball, LevelSet, Problem, generate
from forestep.gen.offline.design import Design
from forestep.runtime import Controller
from forestep.runtime.controller import session_of
from forestep.runtime.errors import InputError
from forestep.runtime.folder import SolverFiles
from forestep.runtime.reasons import SHORT
from forestep.runtime.values import check_count, check_positive, plain

from .horizons import remedies, shares
from .loop import run_loop
from .noise import MODULUS
from .plant import Plant, designer_of
from .processes import process_pool
from .run import FORMAT, percentiles
from .scenario import Scenario
from .tables import describe_accuracy, milliseconds, table

_COST_LOSS = 0.01  # that advice may trade for a shorter horizon
_RUNS_PER_TASK = 4


@dataclass(frozen=True, eq=False)
class _Task:
    """Carries the solver's files, since a worker may have no disk in common with its caller."""

    files: SolverFiles
    plant: Plant
    fixed: int | None
    seed: int
    spread: float
    runs: range

    def __call__(self) -> list[dict[str, Any]]:
        with tempfile.TemporaryDirectory(prefix="forestep-") as folder:
            self.files.write(Path(folder))
            controller = Controller.load(folder)
        if self.fixed:
            controller.set_horizon(self.fixed)
        return [self._run(controller, index) for index in self.runs]

    def _run(self, controller: Controller, index: int) -> dict[str, Any]:
        random, plant = np.random.default_rng([self.seed, index]), copy.copy(self.plant)
        plant.start = plant.start.copy()
        x, reach = plant.x(plant.start), self.spread * plant.x(plant.scale)
        centre = np.clip(x, *plant.bounds)
        x[:] = random.uniform(*(np.clip(centre + side * reach, *plant.bounds) for side in (-1, 1)))
        plant.realisations = plant.course.draw_realisations(random, plant.steps)
        run = run_loop(controller, plant, int(random.integers(1, MODULUS)))
        return {
            "start": x.tolist(),
            "cost": run.cost,
            "failures": run.failures + run.estimate_failures + run.diverged,
            "violations": run.violations,
            "mean_horizon": float(np.mean(run.horizon)),
            "message": next(iter(run.messages.values()), None),
            "step_seconds": run.step_seconds,
            "reasons": Counter(run.reason),
            "accuracy": run.accuracy,
        }


def sweep(
    problem: Problem,
    scenario: Scenario | None = None,
    *,
    runs: int = 20,
    spread: float = 0.05,
    seed: int = 0,
    min_horizons: Sequence[int] = (),
    region_factors: Sequence[float] = (),
    executor: Executor | None = None,
    progress: bool = True,
    **options: Any,
) -> dict[str, Any]:
    """Run closed loops with random starts, noise and realisations.

    It returns what `forestep sweep --json` prints. All variants meet the same random runs, and one
    of them is advised.

    Args:
        problem: The plant, its cost and its limits.
        scenario: The scenario that the runs vary.
        runs: The number of closed loops for each variant.
        spread: How far a start may lie from the scenario's, as a share of each state's scale.
        seed: The seed of all that is random.
        min_horizons: Also try these values of `Adaptive.min`.
        region_factors: Also try the terminal region made so many times wider.
        executor: Any executor of `concurrent.futures`, such as Dask's `client.get_executor()`. By
            default, local processes are used. The results do not depend on it.
        progress: Whether to show a progress bar.
        **options: These are passed to `generate`.
    """
    runs, spread, seed = plain((runs, spread, seed))
    min_horizons, region_factors = plain((list(min_horizons), list(region_factors)))
    check_count(runs, "runs", size="runs or repeats")
    check_count(seed, "seed", least=0)
    if spread != 0:
        check_positive(spread, "spread")
    if "out" in options and (min_horizons or region_factors):
        raise InputError("Each variant needs a folder of its own. Leave `out` out.")
    base = generate(problem, **options)
    plant = Plant(base, scenario or Scenario())
    variants, tasks = [], []
    for variant, controller in _variants(problem, base, options, min_horizons, region_factors):
        files = session_of(controller).files
        own = plant if controller is base else Plant(controller, scenario or Scenario())
        variants.append(variant)
        for first in range(0, runs, _RUNS_PER_TASK):
            part = range(first, min(first + _RUNS_PER_TASK, runs))
            tasks.append(_Task(files, own, variant.get("fixed_horizon"), seed, spread, part))

    with contextlib.ExitStack() as stack:
        if executor is None:
            executor = stack.enter_context(process_pool())
        futures = [executor.submit(task) for task in tasks]
        stack.callback(lambda: [future.cancel() for future in futures])
        with tqdm(total=runs * len(variants), unit="run", disable=not progress) as bar:
            for future in as_completed(futures):
                bar.update(len(future.result()))
        results = [run for future in futures for run in future.result()]
    for i, variant in enumerate(variants):
        variant |= _summary(results[i * runs : (i + 1) * runs])
    advised = _advised(variants)
    # Without one that does as well, the remedies are for the first that adapts.
    reasons = (advised or variants[:2][-1])["reasons"]
    return {
        "format": FORMAT,
        "name": problem.name,
        "variants": variants,
        "advice": advised and {key: advised[key] for key in ("min_horizon", "region_factor")},
        "remedies": remedies(reasons),
    }


@contextlib.contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """An executor on the Dask cluster at this address, or on a new one if it is "local"."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("Dask is not installed. Install forestep with its `dask` extra.") from None
    local = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with Client(**local) if address == "local" else Client(address) as client:
        yield client.get_executor(pure=False)


def _variants(
    problem: Problem,
    base: Controller,
    options: dict[str, Any],
    min_horizons: Sequence[int],
    factors: Sequence[float],
) -> Iterator[tuple[dict[str, Any], Controller]]:
    design = designer_of(base).design()
    horizon, terminal = design.choices.horizon, design.choices.terminal
    if not isinstance(horizon, Adaptive):
        if min_horizons or factors:
            raise InputError(
                "The least horizon and the region size belong to an adaptive horizon. Give one."
            )
        yield {"fixed_horizon": horizon}, base
        return
    if max(min_horizons, default=0) > horizon.max:
        raise InputError(f"The least horizons to try must not exceed the longest, {horizon.max}.")
    yield {"fixed_horizon": horizon.max}, base
    for least in min_horizons or [horizon.min]:
        for factor in factors or [1.0]:
            check_positive(factor, "A region factor")
            changed: dict[str, Any] = {"horizon": replace(horizon, min=least)}
            if factor != 1:
                changed["terminal"] = replace(terminal, region=_widened(design, factor))
            same = least == horizon.min and factor == 1
            controller = base if same else generate(problem, **options | changed)
            tail = design.choices.tail if factor == 1 else bool(horizon.tail)
            yield {"min_horizon": least, "region_factor": factor, "tail": tail}, controller


def _widened(design: Design, factor: float) -> Ball | LevelSet:
    region, points = design.choices.terminal.region, design.points.items()
    if not all(point.targets and not point.obstacle for _, point in points):
        raise InputError("This plant has no terminal region to widen. Leave the factors out.")
    if isinstance(region, Ball):
        return replace(
            region, radius={n: [factor * (t.radius or 0) for t in p.targets] for n, p in points}
        )
    return LevelSet({n: [factor**2 * (t.level or 0) for t in p.targets] for n, p in points})


def _summary(runs: list[dict[str, Any]]) -> dict[str, Any]:
    seconds = np.concatenate([run.pop("step_seconds") for run in runs])
    names = sorted({name for run in runs for name in run["violations"]})
    return {
        "cost": float(np.mean([run["cost"] for run in runs])),
        "worst_cost": float(np.max([run["cost"] for run in runs])),
        "failures": sum(run["failures"] for run in runs),
        "violations": {
            name: max(run["violations"].get(name, 0.0) for run in runs) for name in names
        },
        "mean_horizon": float(np.mean([run["mean_horizon"] for run in runs])),
        "step_seconds": percentiles(seconds),
        "reasons": shares(sum((run.pop("reasons") for run in runs), Counter())),
        "accuracy": {
            name: _pooled([run["accuracy"][name] for run in runs]) for name in runs[0]["accuracy"]
        },
        "runs": runs,
    }


def _pooled(runs: list[dict[str, float]]) -> dict[str, float]:
    """Means over the runs; of the squares for the error."""
    means = {key: float(np.mean([run[key] for run in runs])) for key in runs[0]}
    return means | {"rms_error": float(np.sqrt(np.mean([run["rms_error"] ** 2 for run in runs])))}


def _advised(variants: list[dict[str, Any]]) -> dict[str, Any] | None:
    """The shortest mean horizon that does about as well as the longest fixed one."""
    fixed = variants[0]
    good = [
        each
        for each in variants[1:]
        if each["failures"] <= fixed["failures"]
        and each["cost"] <= fixed["cost"] + _COST_LOSS * abs(fixed["cost"])
        and all(
            v <= 1.5 * fixed["violations"].get(n, 0.0) + 1e-6 for n, v in each["violations"].items()
        )
    ]
    return min(good, key=lambda each: each["mean_horizon"], default=None)


def _name(variant: dict[str, Any]) -> str:
    if "fixed_horizon" in variant:
        return f"fixed {variant['fixed_horizon']}"
    tail, factor = variant["tail"], variant["region_factor"]
    region = f", region x {factor:g}" * (factor != 1 or not tail)
    return f"min {variant['min_horizon']}" + ", tail" * tail + region


def describe_sweep(result: dict[str, Any]) -> str:
    """A row per variant, and the advice."""
    rows, notes = [], []
    estimates: list[str] = []
    for each in result["variants"]:
        name = _name(each)
        crossed = ", ".join(f"{n} by {v:.2g}" for n, v in each["violations"].items())
        row = {
            "horizon": name,
            "mean cost": f"{each['cost']:.7g}",
            "worst cost": f"{each['worst_cost']:.7g}",
        }
        row |= {"failed steps": each["failures"], "limits crossed": crossed or "none"}
        row["mean horizon"] = each["mean_horizon"]
        long = [f"{r} {share:.0%}" for r, share in each["reasons"].items() if r not in SHORT]
        if len(result["variants"]) > 1:
            row["long, and why"] = ", ".join(long[:3])
        rows.append(row | milliseconds(each["step_seconds"]))
        if each["accuracy"] and not estimates:  # the horizon hardly changes them
            estimates = [describe_accuracy(each["accuracy"], f"{name}: mean of runs"), ""]
        notes += [f"{name}: {run['message']}" for run in each["runs"] if run["message"]][:1]
    if advice := result["advice"]:
        factor = advice["region_factor"]
        notes.append(
            f"Advice: Adaptive(min={advice['min_horizon']})"
            + f" with the region {factor:g} times as wide" * (factor != 1)
            + f". It has the shortest mean horizon within {_COST_LOSS:.0%} of the fixed one's cost."
        )
    elif len(rows) > 1:
        notes.append("Advice: none did as well as the fixed horizon, so keep that.")
    notes += [
        f"Long for the reason {reason!r}: {text}" for reason, text in result["remedies"].items()
    ]
    return "\n".join([table(rows), "", *estimates, *notes]).rstrip()
