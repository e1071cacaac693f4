"""Cold starts of plants that forestep was not built around, beside IPOPT and fatrop.

Same, better and worse compare the objective with the reference in starts.json, to 1 %; far worse is
the part of worse that is over twice the reference. Times are over the solved starts. The ratios are
a peer's time over forestep's, on the paired starts: those that both solved with the same objective.
A plant's lead is the lesser of its two median ratios. Compiled code and the peers' tuned options
are kept under ./build.
"""

import argparse
import contextlib
import math
import statistics
import warnings
from dataclasses import asdict
from typing import Any

import cases
import records
from cold_peers import PEERS, ColdIpopt
from scores import HEADING, SAME, TARGET, lead, score, table_row
from trials import Runner, Trial

from forestep.gen.describe.options import BACKENDS
from forestep.study.bench.isolation import Lost
from forestep.study.bench.tuning import memory_path, recall, remember
from forestep.study.peers.base import CannotPose
from forestep.study.tables import table

TUNING_STARTS = 5


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("plants", nargs="*", metavar="PLANT", help=f"default: all of {', '.join(cases.NAMES)}")
    add("--backend", choices=BACKENDS, default="hpipm")
    add("--peers", default=",".join(PEERS), help="default: %(default)s; '' for none")
    records.add_arguments(parser, "the scores and every trial")
    add("--limit", type=float, default=10.0, help="seconds for one start; default: %(default)s")
    add("--build-only", action="store_true", help="fill ./build, and time nothing")
    options = parser.parse_args()
    options.peers = list(dict.fromkeys(filter(None, options.peers.split(","))))
    for kind, given, known in (
        ("plant", options.plants, cases.NAMES),
        ("peer", options.peers, PEERS),
    ):
        for name in given:
            if name not in known:
                parser.error(f"there is no {kind} {name!r}; choose from {', '.join(known)}")
    if not 0 < options.limit < math.inf:
        parser.error("--limit must be a positive number of seconds")
    records.settle(parser, options, cases.NAMES)
    return options


def tune(peer: ColdIpopt, runner: Runner, case: cases.Case) -> None:
    """Leave it with the recipe that does best on the first starts: most solved, then fastest."""
    path = memory_path(peer.design, peer.plant, "cold starts", type(peer))
    if (known := recall(path, type(peer))) is None:
        merits = []
        for recipe in peer.RECIPES:
            runner.configure(recipe)
            trials = [runner.trial(x, 1) for x in case.states[:TUNING_STARTS]]
            times = [
                trial.seconds
                for trial, reference in zip(trials, case.objectives, strict=False)
                if trial.status == "solved" and trial.objective <= reference + SAME * abs(reference)
            ]
            merits.append((-len(times), statistics.median(times or [math.inf])))
        remember(path, **(known := {"options": peer.RECIPES[merits.index(min(merits))]}))
    runner.configure(known["options"])


def set_up(
    case: cases.Case, options: argparse.Namespace, stack: contextlib.ExitStack
) -> tuple[dict[str, Runner], dict[str, str]]:
    """The solvers that take this plant, and why each of the others does not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the design's findings would break up the table
        controller = case.controller(options.backend)
    runners, reasons = {}, {}
    for name in ("forestep", *options.peers):
        try:
            peer = PEERS[name](controller) if name in PEERS else None
            runner = stack.enter_context(
                contextlib.closing(Runner(peer or controller, options.limit))
            )
            if peer:
                tune(peer, runner, case)
            else:
                runner.configure({})
            runners[name] = runner
        except (CannotPose, Lost) as refusal:
            reasons[name] = str(refusal)
    return runners, reasons


def report(
    plant: str, trials: dict[str, list[Trial]], references: list[float], reasons: dict[str, str]
) -> dict[str, Any]:
    """Print a row for each solver, and return the same as plain data."""
    scores = {name: score(each, references, trials["forestep"]) for name, each in trials.items()}
    for name, result in scores.items():
        print(table_row(plant, name, result, reasons.get(name)), flush=True)
    return {name: asdict(result) for name, result in scores.items()}


def measure(plant: str, options: argparse.Namespace) -> dict[str, Any] | None:
    case = cases.load(plant)
    trials: dict[str, list[Trial]] = {name: [] for name in ("forestep", *options.peers)}
    with contextlib.ExitStack() as stack:
        runners, reasons = set_up(case, options, stack)
        if options.build_only:
            refusals = "".join(f"; not {name}: {reason}" for name, reason in reasons.items())
            print(f"{plant}: built {', '.join(runners)}{refusals}", flush=True)
            return None
        for x in case.states:  # solvers take turns, so a change in the machine's load hits all
            for name, done in trials.items():
                done.append(runners[name].trial(x) if name in runners else Trial("not_posed"))
    scores = report(plant, trials, case.objectives, reasons)
    return {
        "scores": scores,
        "lead": lead(scores),
        "not_posed": reasons,
        "options": {name: runner.options for name, runner in runners.items()},
        "references": case.objectives,
        "trials": {name: list(map(asdict, done)) for name, done in trials.items()},
    }


def sum_up(plants: dict[str, Any]) -> dict[str, Any]:
    """Print the total of the solvers that all plants have, and each plant's lead."""
    done = list(plants.values())
    everything = {
        name: [Trial(**trial) for each in done for trial in each["trials"][name]]
        for name in done[0]["trials"]
        if all(name in each["trials"] for each in done)
    }
    total = report("total", everything, [r for each in done for r in each["references"]], {})
    print(f"\nThe lead over the faster peer; the target is {TARGET:g}.\n")
    print(table({"plant": name} | each["lead"] for name, each in plants.items()))
    return total


def main() -> None:
    options = parse()
    results = {"backend": options.backend, "limit": options.limit, "plants": options.earlier}
    if not options.build_only:
        print(HEADING, flush=True)
    for plant in options.plants:
        if measured := measure(plant, options):
            results["plants"][plant] = measured
            records.save(options, results)
    if results["plants"] and not options.build_only:
        records.save(options, results | {"total": sum_up(results["plants"])})


if __name__ == "__main__":
    main()
