"""Builds the solvers of a case, tunes the peers, and runs all of them in turn."""

import copy
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from forestep.gen import generate
from forestep.gen.describe.options import BACKENDS
from forestep.runtime import Controller, Step
from forestep.runtime.controller import manifest_of
from forestep.runtime.step import result_of

from ..loop import run_loop
from ..peers.base import CannotPose, Peer
from ..peers.dompc import DoMpc, DoMpcAsItComes
from ..peers.nlp import Fatrop, Ipopt
from ..peers.plain_acados import Acados, AcadosRti
from ..plant import Plant, designer_of
from ..run import Run, percentiles
from .cases import Case

PEERS: dict[str, tuple[str, type[Peer]]] = {
    "acados": ("acados SQP", Acados),
    "rti": ("acados RTI", AcadosRti),
    "fatrop": ("fatrop", Fatrop),
    "ipopt": ("IPOPT", Ipopt),
    "do-mpc": ("do-mpc", DoMpc),
    "do-mpc-default": ("do-mpc as it comes", DoMpcAsItComes),
}
COST_AGREEMENT = 1e-4  # relative
_TUNING_SECONDS = 1.0  # of solving, per option tried
_QUICK_SECONDS = 0.3  # a loop this short is tried several times
_ALL_TUNING_SECONDS = 45.0
_LONGEST_LOOP_SECONDS = 400.0
_REPEAT_SECONDS = 8.0  # a solver that has had this long is not run again


@dataclass(eq=False)
class Entrant:
    """One row of the benchmark."""

    name: str
    solver: Any
    build_seconds: float
    exact: bool = True  # it is meant to solve the fixed-horizon problem
    advanced_step: bool = False
    runs: list[Run] = field(default_factory=list)
    parts: list[tuple[float, ...]] = field(default_factory=list)  # seconds: all, model, QP

    def run(self, plant: Plant) -> None:
        self.runs.append(run_loop(self.solver, plant, 1, None, self.advanced_step, self._watch))

    def _watch(self, k: int, x: Any, step: Any) -> None:
        if isinstance(step, Step):
            self.parts.append(
                tuple(result_of(step)[k] for k in ("seconds", "model_seconds", "qp_seconds"))
            )


def _our_entrants(case: Case) -> Iterator[Entrant]:
    branches = False
    for backend in BACKENDS:
        if backend == "acados" and branches:
            continue
        with tempfile.TemporaryDirectory(prefix="forestep-") as folder:  # so the build is timed
            started = time.perf_counter()
            fixed = generate(case.problem, backend=backend, out=folder, **case.options)
            seconds = time.perf_counter() - started
            others = [
                generate(case.problem, backend=backend, out=folder, **case.options) for _ in "ab"
            ]
        branches = manifest_of(fixed).max_nodes > manifest_of(fixed).horizons[-1] + 1
        fixed.set_horizon(manifest_of(fixed).horizons[-1])
        yield Entrant(backend, fixed, seconds)
        if manifest_of(fixed).adaptive:
            yield Entrant(f"{backend} adaptive", others[0], seconds, exact=False)
        if case.advanced_step:
            yield Entrant(
                f"{backend} advanced step", others[1], seconds, exact=False, advanced_step=True
            )


def _agrees(run: Run, reference: Run) -> bool:
    close = abs(run.cost - reference.cost) <= COST_AGREEMENT * abs(reference.cost)
    return bool(close and not run.failures and len(run.u) == len(reference.u))


def _tune(peer: Peer, ours: Controller, plant: Plant, exact: bool) -> None:
    """One option after the other, keep the fastest value that still gives our closed loop."""
    short, started = copy.copy(plant), time.perf_counter()
    short.steps = min(plant.steps, 2)
    each = run_loop(peer, short, 1).step_seconds[-1]
    if each * plant.steps > _LONGEST_LOOP_SECONDS:
        raise CannotPose(f"at {each:.2g} s for a warm sample, its loop would take too long")
    short.steps = int(np.clip(_TUNING_SECONDS / each, min(plant.steps, 3), plant.steps))
    reference = run_loop(ours, short, 1)

    def score() -> tuple[float, float]:
        runs = [
            run_loop(peer, short, 1) for _ in range(3 if each * short.steps < _QUICK_SECONDS else 1)
        ]
        error = abs(runs[0].cost - reference.cost) / (abs(reference.cost) or 1)
        error = max(error, COST_AGREEMENT if exact else 1e-2) + runs[0].failures
        # A run that was cut short would give its cold first sample too much weight.
        seconds = np.min([run.step_seconds for run in runs], axis=0)[
            int(short.steps < plant.steps) :
        ]
        return float(np.nan_to_num(error, nan=np.inf)), float(seconds.mean())

    best, least = peer.chosen, score()
    for name, values in peer.OPTIONS.items():
        for value in values[1:]:
            if time.perf_counter() - started > _ALL_TUNING_SECONDS:
                break
            if each * short.steps < _QUICK_SECONDS:  # a shared machine's speed drifts
                peer.configure(best)
                least = score()
            peer.configure(best | {name: value})
            if (tried := score()) < least:
                best, least = peer.chosen, tried
    peer.configure(best)


def _tighten(entrant: Entrant, plant: Plant, reference: Run) -> None:
    """Tuning saw only the start of the loop. If the whole disagrees, try the tighter tolerances."""
    peer = entrant.solver
    for tolerance in peer.OPTIONS.get("tolerance", ()):
        if tolerance < peer.chosen["tolerance"] and not _agrees(entrant.runs[0], reference):
            peer.configure(peer.chosen | {"tolerance": tolerance})
            entrant.runs.clear()
            entrant.run(plant)


def race(
    case: Case, peers: Sequence[str], repeats: int, say: Callable[[str], None]
) -> dict[str, Any]:
    """The rows and the targets of one case, as JSON data."""
    entrants = list(_our_entrants(case))
    ours = entrants[0].solver
    plant, choices = (
        Plant(ours, case.scenario, whole_state=True),
        designer_of(ours).design().choices,
    )
    left_out = {}
    for name, kind in (PEERS[key] for key in peers):
        say(f"{case.problem.name}, {case.label}: building and tuning {name}")
        try:
            started = time.perf_counter()
            peer = kind(ours, choices.horizons[-1], choices.depths[0])
            entrant = Entrant(name, peer, time.perf_counter() - started, kind is not AcadosRti)
            if peer.OPTIONS:
                _tune(peer, ours, plant, entrant.exact)
            entrants.append(entrant)
        except CannotPose as reason:
            left_out[name] = str(reason)

    say(f"{case.problem.name}, {case.label}: timing")
    for repeat in range(repeats):
        for entrant in entrants:
            if sum(sum(run.step_seconds) for run in entrant.runs) < _REPEAT_SECONDS:
                entrant.run(plant)
            if repeat == 0 and entrant.exact and isinstance(entrant.solver, Peer):
                _tighten(entrant, plant, entrants[0].runs[0])
    rows = [_row(entrant, entrants[0].runs[0]) for entrant in entrants]
    return {
        "plant": case.problem.name,
        "case": case.label,
        "steps": plant.steps,
        "rows": rows,
        "left_out": left_out,
        "published_saving": case.published,
        "targets": list(_judge(case, rows)),
    }


def _row(entrant: Entrant, reference: Run) -> dict[str, Any]:
    """Each sample's time is its median over the repeats, which drops the system's interruptions."""
    run, is_ours = entrant.runs[0], isinstance(entrant.solver, Controller)
    feedback = np.median([each.feedback_seconds for each in entrant.runs], axis=0)
    row = {
        "solver": entrant.name,
        "ours": is_ours,
        "cost": run.cost,
        "agrees": _agrees(run, reference) if entrant.exact else None,
        "failures": run.failures,
        "repeats": len(entrant.runs),
        "step_seconds": percentiles(
            np.median([each.step_seconds for each in entrant.runs], axis=0)
        ),
        "median_feedback_seconds": float(np.median(feedback)),
        "iterations": float(np.mean(run.iterations)),
        "mean_horizon": float(np.mean(run.horizon)),
        "build_seconds": entrant.build_seconds,
    }
    if not is_ours:
        return row | {"options": entrant.solver.chosen}
    total, model, qp = np.sum(entrant.parts, axis=0)
    row |= {"memory_bytes": manifest_of(entrant.solver).memory_bytes}
    return row | {"model_share": model / total, "qp_share": qp / total}


def _judge(case: Case, rows: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """A target has a ratio only if both sides ran without failure and agreed."""
    counted = {r["solver"]: r for r in rows if r["agrees"] is not False and not r["failures"]}
    ours = [row for name, row in counted.items() if name in BACKENDS]
    if ours:
        counted["best"] = min(ours, key=lambda row: row["step_seconds"]["mean"])
    for target in case.targets:
        ratio = None
        if target.ours in counted and target.peer in counted:
            pair = [counted[name] for name in (target.peer, target.ours)]
            feedback = target.statistic == "feedback"
            theirs, own = (
                r["median_feedback_seconds"] if feedback else r["step_seconds"][target.statistic]
                for r in pair
            )
            ratio = theirs / own
        yield vars(target) | {
            "measured": ratio,
            "met": None if ratio is None else ratio >= target.ratio,
        }
