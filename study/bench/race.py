"""Builds the solvers of a case, tunes the peers, and runs all of them in turn."""

import contextlib
import functools
import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from forestep.gen import generate
from forestep.gen.describe.backends import check_installed, usable_backends
from forestep.gen.describe.options import BACKENDS
from forestep.runtime import Controller, InputError, Step
from forestep.runtime.controller import manifest_of
from forestep.runtime.errors import check_choice
from forestep.runtime.step import result_of
from forestep.runtime.values import check_count, check_positive

from ..loop import run_loop
from ..peers.base import CannotPose, Peer
from ..peers.dompc import DoMpc, DoMpcAsItComes
from ..peers.nlp import Fatrop, Ipopt
from ..peers.plain_acados import Acados, AcadosRti
from ..plant import Plant, designer_of
from ..run import Run, percentiles
from .cases import Case
from .integrators import candidates
from .isolation import Lost, TimedOut
from .laps import Lap, lap_of, start_of
from .peer_process import PeerProcess
from .tuning import CLOSER, Options, Tuner, memory_path, recall, remember, stricter
from .verdicts import judge

PEERS: dict[str, tuple[str, type[Peer]]] = {
    "acados": ("acados SQP", Acados),
    "rti": ("acados RTI", AcadosRti),
    "fatrop": ("fatrop", Fatrop),
    "ipopt": ("IPOPT", Ipopt),
    "do-mpc": ("do-mpc", DoMpc),
    "do-mpc-default": ("do-mpc as it comes", DoMpcAsItComes),
}
_ALIKE: dict[type[Peer], type[Peer]] = {AcadosRti: Acados, Ipopt: Fatrop, DoMpc: Ipopt}
_REPEAT_SECONDS = 3.0  # a solver that has had this long is not run again
_MOST_FAILURES = 10  # after which a peer's loop is given up


class _GivenUp(Lost):
    """A loop that is too slow or fails too often, and would be so again."""


@dataclass(frozen=True, kw_only=True)
class Rules:
    """limit: the seconds that a peer may solve for in one loop. tuning: those for tuning it.

    retune: tune on from the options found before, in place of taking them.
    timed_builds: build our solvers anew, where they could come from ./build.
    """

    peers: Sequence[str] = tuple(PEERS)
    backends: Sequence[str] = field(default_factory=usable_backends)
    precision: str = "double"
    repeats: int = 5
    limit: float = 400.0
    tuning: float = 45.0
    retune: bool = False
    timed_builds: bool = True

    def __post_init__(self) -> None:
        check_count(self.repeats, "repeats", size="runs or repeats")
        check_positive(self.limit, "The limit")
        check_positive(self.tuning, "The time for tuning")
        for peer in self.peers:
            check_choice("peer", peer, PEERS)
        for backend in self.backends:
            check_choice("back end", backend, BACKENDS)
            check_installed(backend)
        if not set(self.backends) - {"acados"}:
            raise InputError("Name hpipm or standalone among the back ends: acados takes no trees.")


@dataclass(eq=False)
class Entrant:
    """One row of the benchmark."""

    name: str
    build_seconds: float
    run: Callable[[], Lap]
    facts: Callable[[], dict[str, Any]]
    exact: bool = True  # it is meant to solve the fixed-horizon problem
    laps: list[Lap] = field(default_factory=list)


def _our_entrant(
    name: str, controller: Controller, seconds: float, plant: Plant
) -> tuple[Entrant, Callable[[], Run]]:
    parts = []

    def watch(k: int, x: Any, step: Step) -> None:
        parts.append([result_of(step)[key] for key in ("seconds", "model_seconds", "qp_seconds")])

    def facts() -> dict[str, Any]:
        total, model, qp = np.sum(parts, axis=0)
        shares = {"model_share": model / total, "qp_share": qp / total}
        return {"ours": True, "memory_bytes": manifest_of(controller).memory_bytes} | shares

    run = functools.partial(run_loop, controller, plant, 1, None, "advanced" in name, watch)
    return Entrant(name, seconds, lambda: lap_of(run()), facts, name in BACKENDS), run


def _our_solvers(
    case: Case, rules: Rules, left_out: dict[str, str]
) -> Iterator[tuple[str, Controller, float]]:
    """Each with its row's name and the time of its build. The first is the reference."""
    branches = False
    for backend in (each for each in BACKENDS if each in rules.backends):
        if backend == "acados" and branches:
            continue
        with tempfile.TemporaryDirectory(prefix="forestep-") as folder:
            out = folder if rules.timed_builds else None
            make = functools.partial(
                generate,
                case.problem,
                backend=backend,
                precision=rules.precision,
                out=out,
                **case.options,
            )
            started = time.perf_counter()
            try:
                fixed = make()
            except InputError as reason:
                if backend != "acados":  # which is never the first, and takes fewer problems
                    raise
                left_out["forestep acados"] = str(reason).rstrip(".")
                continue
            seconds, manifest = time.perf_counter() - started, manifest_of(fixed)
            branches = manifest.max_nodes > manifest.horizons[-1] + 1
            fixed.set_horizon(manifest.horizons[-1])
            yield backend, fixed, seconds
            if manifest.adaptive:
                yield f"{backend} adaptive", make(), seconds
            if case.advanced_step or ("rti" in rules.peers and backend == "hpipm" and not branches):
                (ahead := make()).set_horizon(manifest.horizons[-1])
                yield f"{backend} advanced step", ahead, seconds


class _Field:
    """Brings the peers of a case to the start, each with what was learnt from those before."""

    def __init__(self, case: Case, rules: Rules, ours: Controller, plant: Plant, run: Run) -> None:
        self._case, self._rules, self._plant, self._run = case, rules, plant, run
        self._design = designer_of(ours).design()
        self._reference = functools.cache(functools.partial(start_of, run, plant))
        self._agreed: dict[type[Peer], Options] = {}

    @functools.cached_property
    def _integrators(self) -> list[str]:
        return candidates(self._design, self._plant, self._run)

    def _tune(self, peer: PeerProcess, start: Options | None) -> Options:
        known = [each["integrator"] for each in self._agreed.values() if "integrator" in each]
        integrators = list(dict.fromkeys([*known[-1:], *self._integrators]))
        if not peer.kind.OPTIONS:
            return {"integrator": known[-1]} if known else {}
        if start is None and (like := self._agreed.get(_ALIKE.get(peer.kind, Peer))):
            start = {k: v for k, v in like.items() if v in peer.kind.OPTIONS.get(k, ())}
        if peer.kind is DoMpc and Ipopt in self._agreed:  # each would compile for minutes
            integrators = integrators[:1]
        seconds = self._rules.tuning / (4 if peer.kind.RTI else 1)  # it is in no target
        return Tuner(peer, self._plant.steps, self._reference, integrators, seconds).tune(start)

    def _lap(self, peer: PeerProcess, options: Options) -> Lap:
        steps, limit = self._plant.steps, self._rules.limit
        lap = peer.lap(options, steps, limit, _MOST_FAILURES - 1)
        if len(lap.seconds) < steps and lap.failures >= _MOST_FAILURES:
            raise _GivenUp(f"it failed in {lap.failures} of the first {len(lap.seconds)} samples")
        if len(lap.seconds) < steps:
            spent = f"{lap.busy_seconds.sum():.3g} s for {len(lap.seconds)} of {steps} samples"
            raise _GivenUp(f"it was given up after {spent}; the limit is {limit:.3g} s")
        return lap

    def _tighten(self, peer: PeerProcess, options: Options, lap: Lap) -> tuple[Options, Lap]:
        """Tuning may have seen only the start of the loop. Go on for as long as the error falls."""
        reference, best = self._reference(self._plant.steps), (options, lap)
        until = peer.spent + self._rules.tuning
        for name in ("tolerance", "integrator", "tolerance"):
            for value in stricter(name, options, peer.kind, self._integrators):
                if peer.spent > until:
                    return best
                try:
                    again = self._lap(peer, options | {name: value})
                except (Lost, CannotPose):
                    break
                if again.agrees(reference):
                    return options | {name: value}, again
                if again.failures > lap.failures or again.error(reference) > CLOSER * lap.error(
                    reference
                ):
                    break
                options, lap = options | {name: value}, again
        return best

    def enter(self, name: str, peer: PeerProcess) -> Entrant:
        """Tuned, and with a first loop run."""
        kind, reference = peer.kind, self._reference(self._plant.steps)
        path = memory_path(self._design, self._plant, self._case.label, kind)
        known = recall(path, kind)
        if known is None or self._rules.retune:
            known = {"options": self._tune(peer, known and known["options"])}
            remember(path, **known)
        options = known["options"]
        if known.get("limit", 0) >= self._rules.limit:
            raise Lost(f"when it was tuned, {known['lost']}")
        try:
            lap = self._lap(peer, options)
        except (_GivenUp, TimedOut) as reason:
            remember(path, options=options, lost=str(reason), limit=self._rules.limit)
            raise
        if not (kind.RTI or lap.agrees(reference) or known.get("hopeless")):
            options, lap = self._tighten(peer, options, lap)
            remember(path, options=options, hopeless=not lap.agrees(reference))
        if lap.agrees(reference):
            self._agreed[kind] = options
        run = functools.partial(self._lap, peer, options)
        facts = {"ours": False, "options": options}
        return Entrant(name, peer.build_seconds, run, lambda: facts, not kind.RTI, [lap])


def race(case: Case, rules: Rules, say: Callable[[str], None]) -> dict[str, Any]:
    """The rows and the targets of one case, as JSON data."""
    left_out: dict[str, str] = {}
    solvers, title = list(_our_solvers(case, rules, left_out)), f"{case.problem.name}, {case.label}"
    plant = Plant(solvers[0][1], case.scenario, whole_state=True)
    ours = [_our_entrant(*each, plant) for each in solvers]
    entrants, reference = [entrant for entrant, _ in ours], ours[0][1]()
    entrants[0].laps.append(lap_of(reference))
    starters = _Field(case, rules, solvers[0][1], plant, reference)
    with contextlib.ExitStack() as stack:
        for name, kind in (PEERS[key] for key in PEERS if key in rules.peers):
            say(f"{title}: building and tuning {name}")
            peer = stack.enter_context(contextlib.closing(PeerProcess(kind, solvers[0][1], plant)))
            try:
                entrants.append(starters.enter(name, peer))
            except (CannotPose, Lost) as reason:
                left_out[name] = str(reason)
        say(f"{title}: timing")
        for turn in range(rules.repeats):
            for entrant in list(entrants):
                spent = sum(lap.seconds.sum() for lap in entrant.laps)
                try:
                    if len(entrant.laps) <= turn and spent < _REPEAT_SECONDS:
                        entrant.laps.append(entrant.run())
                except (Lost, InputError) as reason:  # the second if we refuse an advanced step
                    if entrant is entrants[0]:
                        raise
                    left_out[entrant.name] = str(reason).rstrip(".")
                    entrants.remove(entrant)
    rows = [_row(entrant, entrants[0].laps[0]) for entrant in entrants]
    return {
        "plant": case.problem.name,
        "case": case.label,
        "steps": plant.steps,
        "rows": rows,
        "left_out": left_out,
        "published_saving": case.published,
        "targets": list(judge(case.targets, rows)),
    }


def _row(entrant: Entrant, reference: Lap) -> dict[str, Any]:
    """Each sample's time is its median over the repeats, which drops the system's interruptions."""
    first = entrant.laps[0]
    laps = [lap for lap in entrant.laps if len(lap.seconds) == len(first.seconds)]
    seconds = np.median([lap.seconds for lap in laps], axis=0)
    feedback = np.median([lap.feedback_seconds for lap in laps], axis=0)
    change = (first.cost - reference.cost) / (abs(reference.cost) or 1)
    return {
        "solver": entrant.name,
        "cost": first.cost,
        "cost_change": change if math.isfinite(change) else None,
        "agrees": first.agrees(reference) if entrant.exact else None,
        "failures": first.failures,
        "repeats": len(laps),
        "step_seconds": percentiles(seconds),
        "first_seconds": float(seconds[0]),
        "worst_warm_seconds": float(seconds[1:].max()) if len(seconds) > 1 else None,
        "median_feedback_seconds": float(np.median(feedback)),
        "p95_feedback_seconds": float(np.percentile(feedback, 95)),
        "iterations": first.iterations,
        "mean_horizon": first.horizon,
        "build_seconds": entrant.build_seconds,
    } | entrant.facts()
