"""Closed loops at a fixed horizon, beside the fastest converged peer that gives the same loop.

The cases are the plants under plants/ and loop_plants/; the built-in plants follow them. Compiled
code and the peers' tuned options are kept under ./build, so only a first run takes hours.
"""

import argparse
import importlib
import pkgutil
import runpy
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import records
from standings import describe, plot_profile, summary

from forestep import plants
from forestep.runtime import InputError
from forestep.study.bench.cases import BESIDE_FASTEST, Case, Target, cases_for
from forestep.study.bench.race import PEERS, Rules, race
from forestep.study.bench.suite import cut_to, machine
from forestep.study.plots import check_plot_path

FILES = {path.stem: path for path in Path(__file__).resolve().parent.glob("*plants/*.py")}
ONE_PLAN = ("cart_pole_fastest", "crane_fastest", "quadrotor_transfer")  # see cold_starts.py
CASES = sorted(FILES.keys() - ONE_PLAN)
BUILT_IN = [each.name for each in pkgutil.iter_modules(plants.__path__)]
BESIDE_DO_MPC = ("polymer", "robust_cstr")
USUAL_PEERS = ("acados", "rti", "fatrop", "ipopt")  # do-mpc adds its own time to IPOPT's


def parse() -> tuple[argparse.Namespace, Rules]:
    parser, names = argparse.ArgumentParser(description=__doc__), [*CASES, *BUILT_IN]
    add = parser.add_argument
    add("plants", nargs="*", metavar="PLANT", help=f"default: all of {', '.join(names)}")
    records.add_arguments(parser, "every row")
    add("--plot", type=Path, metavar="FILE", help="draw the performance profile")
    add("--peers", help=f"of {','.join(PEERS)}; by default do-mpc runs on two plants only")
    add("--backends", help="by default hpipm, and any other that a target names")
    add("--repeats", type=int, default=5)
    add("--steps", type=int, help="shorten the loops")
    add(
        "--limit", type=float, default=150.0, help="seconds for a peer's loop; default: %(default)s"
    )
    add("--tuning", type=float, default=30.0, help="seconds for its tuning; default: %(default)s")
    add("--retune", action="store_true", help="tune on from the options in ./build")
    options = parser.parse_args()
    for name in options.plants:
        if name not in names:
            parser.error(f"there is no plant {name!r} with a loop; choose from {', '.join(names)}")
    records.settle(parser, options, names)
    try:
        if options.plot:
            check_plot_path(options.plot)
        if options.steps is not None and options.steps < 1:
            raise InputError("--steps must be at least 1")
        return options, Rules(
            peers=[name for name in (options.peers or "").split(",") if name],
            backends=(options.backends or "hpipm").split(","),
            repeats=options.repeats,
            limit=options.limit,
            tuning=options.tuning,
            retune=options.retune,
            timed_builds=False,
        )
    except InputError as refusal:
        parser.error(str(refusal))


def cases_of(name: str) -> list[Case]:
    if name in BUILT_IN:
        module = importlib.import_module(f"{plants.__name__}.{name}")
        return cases_for(module.problem, module.scenario, built_in=True)
    plant = runpy.run_path(str(FILES[name]))
    (case,) = cases_for(plant["problem"], plant["scenario"], built_in=False)
    targets = BESIDE_FASTEST + (Target("hpipm", "do-mpc", 100),) * (name in BESIDE_DO_MPC)
    return [replace(case, targets=targets)]


def measure(case: Case, options: argparse.Namespace, rules: Rules) -> dict[str, Any]:
    """A target is dropped if one of its sides was not asked for."""
    if options.peers is None:
        rules = replace(
            rules, peers=USUAL_PEERS + ("do-mpc",) * (case.problem.name in BESIDE_DO_MPC)
        )
    if options.backends is None and any(target.ours == "acados" for target in case.targets):
        rules = replace(rules, backends=("hpipm", "acados"))
    unasked = {PEERS[key][0] for key in PEERS.keys() - rules.peers}
    targets = tuple(
        each
        for each in case.targets
        if each.peer not in unasked and each.ours.split()[0] in ("best", *rules.backends)
    )
    case = cut_to(replace(case, targets=targets), options.steps)
    return race(case, rules, lambda text: print(text, file=sys.stderr, flush=True))


def main() -> None:
    options, rules = parse()
    warnings.simplefilter("ignore")  # the design's findings
    results = {"plants": options.earlier}
    for name in options.plants:
        measured = [measure(case, options, rules) for case in cases_of(name)]
        record = {"machine": machine(), "built_in": name in BUILT_IN, "cases": measured}
        results["plants"][name] = record
        records.save(options, results)
    records.save(options, results | {"summary": summary(results["plants"])})
    print(describe(results["plants"]))
    if options.plot:
        plot_profile(results["plants"], options.plot)


if __name__ == "__main__":
    main()
