"""Cold starts of plants that forestep was not built around, beside IPOPT and fatrop.

Same, better and worse compare the objective with the reference in starts.json, to 1 %; far worse is
the part of worse that is over twice the reference. Times are over the solved starts. The ratios are
a peer's time over forestep's, on the paired starts: those that both solved with the same objective.
Compiled code is kept under ./build.
"""

import argparse
import json
import math
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import cases
from cold_peers import PEERS
from scores import HEADING, score, table_row
from trials import Trial, run_trial

from forestep.gen.describe.options import BACKENDS
from forestep.runtime import BuildError, Controller, InputError
from forestep.study.peers.base import CannotPose, Peer
from forestep.study.result_files import check_result_path, write_result


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("plants", nargs="*", metavar="PLANT", help=f"default: all of {', '.join(cases.NAMES)}")
    add("--backend", choices=BACKENDS, default="hpipm")
    add("--peers", default=",".join(PEERS), help="default: %(default)s; '' for none")
    add("--json", type=Path, metavar="FILE", help="also write the scores and every trial")
    add("--limit", type=float, default=10.0, help="seconds for one start; default: %(default)s")
    add("--build-only", action="store_true", help="fill ./build, and solve nothing")
    options = parser.parse_args()
    options.plants = list(dict.fromkeys(options.plants or cases.NAMES))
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
    if options.json:
        try:
            check_result_path(options.json)
        except InputError as refusal:
            parser.error(str(refusal))
    return options


def set_up(
    case: cases.Case, backend: str, peers: list[str]
) -> tuple[dict[str, Controller | Peer], dict[str, str]]:
    """The solvers that take this plant, and why each of the others does not."""
    with warnings.catch_warnings(action="ignore"):  # the design's findings would break up the table
        controller = case.controller(backend)
    solvers: dict[str, Controller | Peer] = {"forestep": controller}
    reasons = {}
    for name in peers:
        try:
            solvers[name] = PEERS[name](controller)
        except (CannotPose, BuildError, RuntimeError) as refusal:  # the last is CasADi's
            reasons[name] = str(refusal).strip().splitlines()[-1]
    return solvers, reasons


def report(
    plant: str, trials: dict[str, list[Trial]], references: list[float], reasons: dict[str, str]
) -> dict[str, Any]:
    """Print a row for each solver, and return the same as plain data."""
    scores = {name: score(each, references, trials["forestep"]) for name, each in trials.items()}
    for name, result in scores.items():
        print(table_row(plant, name, result, reasons.get(name)), flush=True)
    return {name: asdict(result) for name, result in scores.items()}


def plain(trial: Trial) -> dict[str, Any]:
    """JSON has no NaN."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in asdict(trial).items()
    }


def build(options: argparse.Namespace) -> None:
    for plant in options.plants:
        solvers, reasons = set_up(cases.load(plant), options.backend, options.peers)
        refusals = "".join(f"; not {name}: {reason}" for name, reason in reasons.items())
        print(f"{plant}: built {', '.join(solvers)}{refusals}", flush=True)


def measure(options: argparse.Namespace) -> dict[str, Any]:
    everything: dict[str, list[Trial]] = {name: [] for name in ("forestep", *options.peers)}
    references, plants = [], {}
    print(HEADING, flush=True)
    for plant in options.plants:
        case = cases.load(plant)
        solvers, reasons = set_up(case, options.backend, options.peers)
        trials: dict[str, list[Trial]] = {name: [] for name in everything}
        for x in case.states:  # solvers take turns, so a change in the machine's load hits all
            for name, done in trials.items():
                solver = solvers.get(name)
                done.append(run_trial(solver, x, options.limit) if solver else Trial("not_posed"))
        plants[plant] = {
            "scores": report(plant, trials, case.objectives, reasons),
            "not_posed": reasons,
            "references": case.objectives,
            "trials": {name: list(map(plain, done)) for name, done in trials.items()},
        }
        references += case.objectives
        for name, done in trials.items():
            everything[name] += done
    total = report("total", everything, references, {})
    return {"backend": options.backend, "limit": options.limit, "plants": plants, "total": total}


def main() -> None:
    options = parse()
    if options.build_only:
        build(options)
        return
    results = measure(options)
    if options.json:
        write_result(options.json, (json.dumps(results, indent=1) + "\n").encode())


if __name__ == "__main__":
    main()
