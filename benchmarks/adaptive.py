"""The adaptive horizon with the tail, beside the same solver at its longest horizon.

The first table has those of plants/ and loop_plants/ with Adaptive(3, N), without noise and with
noise of 1 % of the range that each state covers. The second has two plants of the papers. A time is
the sum over a loop of each sample's least time in the repeats, the cold first sample included.
"""

import argparse
import copy
import runpy
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from forestep.gen import Adaptive, Problem, generate
from forestep.gen.describe.options import BACKENDS
from forestep.plants import cooled_cstr, quad_tank
from forestep.runtime import Controller
from forestep.study import Run, Scenario, simulate

FILES = {path.stem: path for path in Path(__file__).resolve().parent.glob("*plants/*.py")}
PAPERS = {"cooled_cstr": (cooled_cstr, 0.75), "quad_tank": (quad_tank, 0.60)}  # with their goals
NOISE, SHORT, COSTLY = 0.01, 0.6, 0.005
LEAST_STAGES = 15
SLOW = ("double_pendulum", "polymer")  # each takes many minutes, so they run only when named
REPEAT_BELOW = 0.5  # seconds of solving; a longer loop is timed well enough by one run


@dataclass(frozen=True)
class Comparison:
    """One loop with both horizons."""

    adaptive: Run
    fixed: Run
    saved: float

    @property
    def share(self) -> float:
        return float(np.mean(self.adaptive.horizon) / max(self.fixed.horizon))

    @property
    def excess(self) -> float:
        return (self.adaptive.cost - self.fixed.cost) / abs(self.fixed.cost)

    @property
    def failures(self) -> tuple[int, int]:
        return int(np.sum(self.adaptive.failures)), int(np.sum(self.fixed.failures))

    @property
    def costly(self) -> bool:
        return not self.excess <= COSTLY or self.failures[0] > self.failures[1]

    def cells(self) -> str:
        failed = "{} ({})".format(*self.failures)
        return f"{self.share:.0%} | {self.saved:.0%} | {self.excess:+.1e} | {failed}"


def twins(problem: Problem, horizon: Adaptive, backend: str) -> list[Controller]:
    adaptive = generate(problem, horizon=horizon, backend=backend)
    fixed = copy.copy(adaptive)
    fixed.set_horizon(horizon.max)
    return [adaptive, fixed]


def compare(pair: list[Controller], scenario: Scenario, noise: bool, repeats: int) -> Comparison:
    least = [np.array(np.inf)] * 2
    for _ in range(repeats):  # they take turns, so a change in the machine's load hits both
        runs = [simulate(controller, scenario, noise=noise) for controller in pair]
        least = [np.minimum(a, run.step_seconds) for a, run in zip(least, runs, strict=True)]
        if least[1].sum() > REPEAT_BELOW:
            break
    return Comparison(runs[0], runs[1], float(1 - least[0].sum() / least[1].sum()))


def other_plants(names: list[str], backend: str, repeats: int) -> None:
    columns = "Mean horizon | Time saved | Change of cost | Failed (fixed)"
    print(f"| Plant | N | {columns} | With noise: m{columns[1:]} |\n|{'---|' * 10}", flush=True)
    quiet, noisy = [], []
    for name in names:
        plant = runpy.run_path(str(FILES[name]))
        problem, scenario = plant["problem"], plant["scenario"]
        longest = problem.horizon if isinstance(problem.horizon, int) else Adaptive().max
        if scenario.steps == 1 or longest < LEAST_STAGES:
            continue
        pair = twins(problem, Adaptive(3, longest), backend)
        quiet.append(compare(pair, scenario, False, repeats))
        scenario = replace(scenario, noise=NOISE * np.ptp(quiet[-1].fixed.x, axis=0))
        noisy.append(compare(pair, scenario, True, repeats))
        print(f"| `{name}` | {longest} | {quiet[-1].cells()} | {noisy[-1].cells()} |", flush=True)
    if quiet:
        print(
            f"\n{sum(each.share <= SHORT and not each.costly for each in quiet)} of {len(quiet)} "
            f"have a mean horizon under {SHORT:.0%} at no cost (goal: two in three), and "
            f"{sum(each.costly for each in quiet)} cost over {COSTLY:.1%} more or fail more often "
            f"(goal: none). The median plant saves {np.median([each.saved for each in quiet]):.0%}"
            f", and with noise {np.median([each.saved for each in noisy]):.0%} (goal: 40%).\n"
        )


def papers_plants(names: list[str], backend: str, repeats: int) -> None:
    print(
        "| Plant | Horizons | Mean horizon | Time saved | Change of cost | Failed (fixed) ", end=""
    )
    print(f"| Limits crossed | Goal |\n|{'---|' * 8}")
    for name in names:
        plant, goal = PAPERS[name]
        published = plant.problem.horizon
        for least in (published.min, 2):
            horizon = replace(published, min=least, tail=True)
            found = compare(twins(plant.problem, horizon, backend), plant.scenario, False, repeats)
            crossed = ", ".join(found.adaptive.violations) or "none"
            row = f"`{name}` | {least} to {horizon.max} | {found.cells()} | {crossed} | {goal:.0%}"
            print(f"| {row} |", flush=True)


def main() -> None:
    known = [*sorted(FILES), *PAPERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", metavar="PLANT", help=f"default: all but {SLOW}")
    parser.add_argument("--backend", choices=BACKENDS, default="hpipm")
    parser.add_argument("--repeats", type=int, default=3, help="default: %(default)s")
    options = parser.parse_args()
    names = options.plants or [name for name in known if name not in SLOW]
    for name in set(names) - set(known):
        parser.error(f"there is no plant {name!r}; choose from {', '.join(known)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    warnings.simplefilter("ignore")  # the design's findings would break up the tables
    if others := [name for name in names if name not in PAPERS]:
        other_plants(others, options.backend, options.repeats)
    if papers := [name for name in names if name in PAPERS]:
        papers_plants(papers, options.backend, 3 * options.repeats)


if __name__ == "__main__":
    main()
