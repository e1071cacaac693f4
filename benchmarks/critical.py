"""Critical scenarios beside the full grid, on the cooled CSTR with uncertain constants.

Both controllers run the same loops on the same simulated plant. The full grid's horizon is fixed,
since its update makes a prediction per realisation and costs more than it saves.

The random loops start near the reactor's temperature limit, where the limit can still be kept. In
half of them the realisation changes at every sample, and in the others it stays on a corner of the
grid. The full grid runs those in which Critical crossed a limit.
"""

import argparse
import copy
import tempfile
import time
from collections import Counter
from dataclasses import dataclass

import casadi as ca
import numpy as np

from forestep.gen import RK4, Adaptive, Ball, Critical, Problem, Terminal, generate
from forestep.runtime import Controller
from forestep.runtime.controller import manifest_of
from forestep.runtime.values import Array
from forestep.study import Run, Scenario
from forestep.study.loop import run_loop
from forestep.study.plant import Plant

# Each takes its value, and that times one plus and one minus the share.
CONSTANTS = {
    "E3": (8560, 0.025),
    "k1": (1.287e12, 0.05),
    "feed": (5.1, 0.05),
    "heat3": (41.85, 0.05),
    "transfer": (4032 * 0.215, 0.1),
    "inlet": (130, 0.01),
    "heat1": (-4.2, 0.1),
    "heat2": (11.0, 0.1),
    "capacity": (0.9342 * 3.01, 0.03),
    "k2": (1.287e12, 0.05),
}
COLUMNS = (
    *("Tree", "Realisations", "Branches", "Build, s", "Memory, MB"),
    *("Median, ms", "Mean, ms", "Worst, ms", "Mean horizon", "Not solved"),
    *("Times faster: median, mean", "Cost (by loop)"),
)
LONGEST = 40
STARTS = ([1.4, 0.3, 138, 126], [1.8, 0.7, 139.9, 130])  # the box of the random ones


def reactor(uncertain: int) -> Problem:
    """plants/cooled_cstr.py, with the first few of its constants uncertain."""
    p = Problem("uncertain_cstr", sample_time=0.005, time_unit="h", integrator=RK4(substeps=4))
    c_a, c_b = p.state("cA", min=0.1, max=5, start=0.8), p.state("cB", min=0.1, max=5.9, start=0.5)
    inside = p.state("TR", min=50, max=140, start=134.14)
    jacket = p.state("TJ", min=50, max=180, start=134.0)
    flow = p.input("F", min=0, max=35, start=18.83)
    cooling = p.input("QJ", min=-8500, max=0, start=-4495.7)
    c = {
        name: p.uncertain(name, value * (1 + share * np.arange(-1, 2))) if i < uncertain else value
        for i, (name, (value, share)) in enumerate(CONSTANTS.items())
    }
    first, second = (c[k] * ca.exp(-9758.3 / (inside + 273.15)) for k in ("k1", "k2"))
    third = 9.043e9 * ca.exp(-c["E3"] / (inside + 273.15))
    released = c["heat1"] * first * c_a + c["heat2"] * second * c_b + c["heat3"] * third * c_a**2
    exchanged = c["transfer"] * (jacket - inside)
    p.ode(c_a, flow * (c["feed"] - c_a) - first * c_a - third * c_a**2)
    p.ode(c_b, -flow * c_b + first * c_a - second * c_b)
    p.ode(inside, flow * (c["inlet"] - inside) + (exchanged / 10.01 + released) / c["capacity"])
    p.ode(jacket, (cooling - exchanged) / (5 * 2.0))
    others = ca.vertcat(c_a, inside, jacket)
    p.minimize((c_b - 0.5) ** 2 + 0.01 * ca.sumsqr(others - p.steady(others)))
    p.minimize(1e-5 * p.change(flow) ** 2 + 1e-7 * p.change(cooling) ** 2)
    p.constrain(inside == 134.14, name="steady_temperature", steady_only=True)
    p.horizon = Adaptive(min=5, max=LONGEST)
    p.terminal = Terminal("hard", Q=1, R=[1e-3, 1e-4], region=Ball(0.1), linear=False)
    return p


@dataclass
class Built:
    controller: Controller
    seconds: float

    @classmethod
    def anew(cls, uncertain: int, scenarios: Critical | None) -> "Built":
        with tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            controller = generate(reactor(uncertain), scenarios=scenarios, out=f"{folder}/solver")
            return cls(controller, time.perf_counter() - started)


def random_loops(controller: Controller, plant: Plant, count: int, usual: int = 0) -> list[Plant]:
    """The first few start where the paper does. A start that is infeasible for Critical is drawn
    again, as it is infeasible for the grid too."""
    random, grid, loops = np.random.default_rng(0), plant.course.grid, list[Plant]()
    while len(loops) < count:
        loop = copy.copy(plant)
        loop.start = plant.start.copy()
        if len(loops) >= usual:
            loop.x(loop.start)[:] = random.uniform(*STARTS)
        loop.realisations = plant.course.draw_realisations(random, loop.steps)
        if len(loops) % 2:
            loop.realisations = [grid.index(random.choice([0, 2], len(grid.axes)).tolist())]
        controller.reset()
        if controller.step(loop.x(loop.start)).status != "infeasible":
            loops.append(loop)
    return loops


def run_all(built: Built, loops: list[Plant], horizon: int | None) -> list[Run]:
    built.controller.set_horizon(horizon)
    return [run_loop(built.controller, loop) for loop in loops]


def times(runs: list[Run]) -> Array:
    """The median, mean and worst milliseconds of a sample."""
    seconds = [run.step_seconds for run in runs]
    return 1e3 * np.array([np.median(seconds), np.mean(seconds), np.max(seconds)])


def table_row(built: Built, runs: list[Run], full: list[Run] | None = None) -> str:
    manifest = manifest_of(built.controller)
    cells = [
        "Critical" if manifest.axes else "Full grid",
        f"{3 ** len(manifest.uncertain):,}",
        str(len(manifest.probabilities)),
        f"{built.seconds:.0f}",
        f"{manifest.memory_bytes / 1e6:.1f}",
        *(f"{each:.1f}" for each in times(runs)),
        f"{np.mean([run.horizon for run in runs]):.1f}",
        str(sum(status != "solved" for run in runs for status in run.status)),
        "",
        "",
    ]
    if full:
        costs = np.array([[run.cost for run in each] for each in (runs, full)])
        gaps, (median, mean, _) = costs[0] / costs[1] - 1, times(full) / times(runs)
        total = costs[0].sum() / costs[1].sum() - 1
        cells[-2] = f"{median:.0f}, {mean:.0f}"
        cells[-1] = f"{total:+.2%} ({gaps.min():+.2%} to {gaps.max():+.2%})"
    return "| " + " | ".join(cells) + " |"


def crossings(few: Built, full: Built | None, loops: list[Plant]) -> str:
    runs = run_all(few, loops, None)
    statuses = Counter(status for run in runs for status in run.status)
    reached = sum(bool(r.first_plan and r.first_plan["TR"].max() > 140 - 1e-6) for r in runs)
    crossed = [loop for loop, run in zip(loops, runs, strict=True) if run.violations]
    text = (
        f"Of {len(loops):,} random loops, {reached} began with a plan on the limit. Critical's "
        f"samples were {dict(statuses)}. It crossed a limit in {len(crossed)} loops."
    )
    if full and crossed:
        alone = sum(not run.violations for run in run_all(full, crossed, LONGEST))
        text += f" In {alone} of those, the full grid did not."
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--timed", type=int, default=4, help="loops of 30 samples; default: %(default)s")
    add("--random", type=int, default=300, help="loops of 10 samples; default: %(default)s")
    add("--no-grid", action="store_true", help="leave out the full grid, which builds slowly")
    options = parser.parse_args()
    if options.timed < 1 or options.random < 0:
        parser.error("--timed must be at least 1, and --random at least 0")

    print("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|")
    few, full = Built.anew(6, Critical()), None if options.no_grid else Built.anew(6, None)
    plant, reference = Plant(few.controller, Scenario(steps=30)), None
    loops = random_loops(few.controller, plant, options.timed, usual=2)
    if full:
        reference = run_all(full, loops, LONGEST)
        print(table_row(full, reference), flush=True)
    for horizon in (LONGEST, None):
        print(table_row(few, run_all(few, loops, horizon), reference), flush=True)
    wide = Built.anew(10, Critical())
    plant = Plant(wide.controller, Scenario(steps=30))
    loops = random_loops(wide.controller, plant, options.timed, usual=2)
    print(table_row(wide, run_all(wide, loops, None)), flush=True)
    loops = random_loops(few.controller, Plant(few.controller, Scenario(steps=10)), options.random)
    print(f"\n{crossings(few, full, loops)}")


if __name__ == "__main__":
    main()
