"""Finds the options with which a peer gives our closed loop fastest, and remembers them."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forestep.gen.offline.design import Design

from ..peers.base import CannotPose, Peer, named_integrator
from ..peers.compiled import cache_path
from ..plant import Plant
from .integrators import work
from .isolation import Lost, TimedOut
from .laps import COST_AGREEMENT, Lap
from .peer_process import PeerProcess

Options = dict[str, Any]

_START_AGREEMENT = 1e-3  # a part of a loop is not at a minimum of its cost, so it differs more
_RTI_AGREEMENT = 1e-2  # within this, a real-time iteration is tuned for speed alone
_TRIALS = 12  # a loop is shortened until the time allows this many
_GAIN = 0.97  # a smaller gain is taken for noise
CLOSER = 0.7  # an error that shrinks to this share is worth any time
_ACCURACIES = ("tolerance", "integrator")
_SAME_GAP = 0.05  # if one of these changes the error by less, it has another cause
_OVERTAKEN = 1.6  # a trial ends at this multiple of the best time
_JITTER_SECONDS = 2e-3
_QUICK_SECONDS = 0.05  # a promising loop this short is run twice
_RECIPES_SHARE = 0.25  # of the time, once one of them has ended the loop
_LAST_RESORT_SHARE = 3  # while all of them fail
_PASSES = 3


def memory_path(design: Design, plant: Plant, label: str, kind: type[Peer]) -> Path:
    """The file for a peer's options. It goes by the problem, not by our design or our runtime."""
    model = design.model
    v = np.clip(1.0, *np.array([(each.lower, each.upper) for each in model.variables]).T)
    parts = model.dynamics, model.residual, model.cost, model.final
    values = model.function(ca.vertcat(*parts, *(row.expression for row in model.rows)))(
        v + np.linspace(0.01, 0.02, len(v)), model.theta_values(model.first_point, model.nominal)
    )
    limits = [(row.lower, row.upper, row.soft) for row in model.rows]
    problem = [model.name, [f"{each:.5g}" for each in values.full().ravel()], limits]
    loop = [label, plant.steps, design.choices.horizons[-1], design.choices.depths[0]]
    return cache_path([problem, loop, kind.__name__, ca.__version__], ".json")


def recall(path: Path, kind: type[Peer]) -> Options | None:
    """What `remember` wrote, unless it is damaged or names options that are gone."""
    try:
        known = json.loads(path.read_text(encoding="utf-8"))
        own = {name: value for name, value in known["options"].items() if name != "integrator"}
        return known if all(value in kind.OPTIONS[name] for name, value in own.items()) else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def remember(path: Path, **known: Any) -> None:
    path.write_text(json.dumps(known), encoding="utf-8")


@dataclass(frozen=True)
class _Score:
    solved: int  # samples before the first failure, or the end of the time
    error: float  # of the cost; 0 if the loop is ours
    effort: float
    loop_seconds: float
    failed: bool

    def beats(self, other: "_Score") -> bool:
        if self.solved != other.solved:
            return self.solved > other.solved
        if min(self.error, other.error) < CLOSER * max(self.error, other.error):
            return self.error < other.error
        return self.solved > 0 and self.effort < _GAIN * other.effort


_NOTHING = _Score(-1, math.inf, math.inf, math.inf, True)


class Tuner:
    """First the peer's recipes, then one option after the other, until `seconds` of CPU time are
    spent. reference: our loop of so many samples. integrators: the first is tried first."""

    def __init__(
        self,
        peer: PeerProcess,
        steps: int,
        reference: Callable[[int], Lap],
        integrators: Sequence[str],
        seconds: float,
    ) -> None:
        self._peer, self._steps, self._reference, self._seconds = peer, steps, reference, seconds
        self._whole, self._trial_seconds = steps, seconds / _TRIALS
        self._futile: set[str] = set()
        self._rti = peer.kind.RTI
        self._choices = {"integrator": integrators} if integrators else {}
        self._choices |= peer.kind.OPTIONS
        self.options: Options = {name: values[0] for name, values in self._choices.items()}
        self._best, self._tried = _NOTHING, list[Options]()

    def tune(self, start: Mapping[str, Any] | None = None) -> Options:
        """start: a recipe to try before the peer's own."""
        defaults = self.options
        recipes = [*filter(None, [start]), *(self._peer.kind.RECIPES or [{}])]
        self.options = defaults | dict(recipes[0])
        for recipe in recipes:
            share = _RECIPES_SHARE if self._best.error < math.inf else 1
            share = _LAST_RESORT_SHARE if self._best.failed else share
            self._try(defaults | dict(recipe), share)
        self._shorten()
        for _ in range(_PASSES):
            before = self.options
            for name, value in self._changes():
                self._try(self.options | {name: value}, 1)
            if self.options is before:
                break
        return self.options

    @property
    def _settled(self) -> bool:
        return self._best.solved == self._steps and not self._best.error

    def _changes(self) -> Iterator[tuple[str, Any]]:
        """What may make the loop ours comes before what makes it fast."""
        first = ("start", "first") * (self._best.error == math.inf) + _ACCURACIES
        first += ("start", "first") * (not self._settled)
        names = [*(each for each in first if each in self._choices), *self._choices]
        for name in names:
            for value in self._choices[name]:
                if self._worth_trying(name, value):
                    yield name, value

    def _worth_trying(self, name: str, value: Any) -> bool:
        if self._settled and name == "tolerance":
            return bool(value > self.options[name])
        if self._settled and name == "integrator":
            new, old = map(named_integrator, (value, self.options[name]))
            return work(new) < work(old) * (1 if type(new) is type(old) else 2)
        if name in _ACCURACIES:  # a tighter tolerance cures no failure, but a stable method may
            return name not in self._futile and (
                name == "integrator" or self._best.error < math.inf
            )
        values = self._choices[name]
        if self._settled and name in self._peer.kind.SAFEGUARDS and self.options[name] == values[0]:
            return False
        return self._peer.kind.matters(name, self.options)

    def _try(self, options: Options, share: float = math.inf) -> None:
        if options in self._tried or (self._peer.spent > share * self._seconds and self._tried):
            return
        self._tried.append(options)
        try:
            score = self._score(options)
        except (Lost, CannotPose) as reason:
            if isinstance(reason, TimedOut) and self._best is _NOTHING:
                self._trial_seconds *= 2
            return
        changed = {name for name, value in options.items() if value != self.options[name]}
        if abs(score.error - self._best.error) < _SAME_GAP * self._best.error < math.inf:
            self._futile |= changed & {*_ACCURACIES} if len(changed) == 1 else set()
        elif score.error < CLOSER * self._best.error:
            self._futile = set()
        if score.beats(self._best):
            self._best, self.options = score, options

    def _score(self, options: Options) -> _Score:
        most = self._trial_seconds * (2 if self._best.solved == self._steps else 1)
        if self._settled:
            most = _OVERTAKEN * self._best.loop_seconds + _JITTER_SECONDS
        lap = self._peer.lap(options, self._steps, most, 0)
        solved, total = len(lap.seconds) - lap.failures, float(lap.busy_seconds.sum())
        error = math.inf
        if solved == self._steps:
            error = lap.error(self._reference(self._steps))
        agreement = COST_AGREEMENT if self._steps == self._whole else _START_AGREEMENT
        error = 0.0 if error <= (_RTI_AGREEMENT if self._rti else agreement) else error
        score = _Score(solved, error, self._effort(lap), total, bool(lap.failures))
        if solved == self._steps and total < _QUICK_SECONDS and score.beats(self._best):
            again = self._effort(self._peer.lap(options, self._steps, 1.0, 0))
            score = replace(score, effort=(score.effort + again) / 2)
        return score

    def _effort(self, lap: Lap) -> float:
        """The mean sample in probes. The first counts as much as it does in the whole loop."""
        # SciPy 1.15, the last for Python 3.10, has a median_filter that gives 0 for one number.
        nearby = sliding_window_view(np.pad(np.asarray(lap.probe_seconds), 2, "edge"), 5)
        efforts = lap.busy_seconds / np.median(nearby, axis=1)
        rest = efforts[1:].mean() if len(efforts) > 1 else 0.0
        return float(efforts[0] + rest * (self._whole - 1)) / self._whole

    def _shorten(self) -> None:
        """If no recipe ended the loop in time, tune on as much of it as the best one did."""
        if 0 < self._best.solved < self._steps and not self._best.failed:
            self._steps = min(max(self._best.solved, 3), self._steps)
            self._trial_seconds = max(self._trial_seconds, self._best.loop_seconds) * 2
            self._best, self._tried = _NOTHING, []
            self._try(self.options)


def stricter(
    name: str, options: Options, kind: type[Peer], integrators: Sequence[str]
) -> list[Any]:
    """The values of "tolerance" or "integrator" that are more accurate than the chosen one."""
    if name not in options:
        return []
    if name == "tolerance":
        return [each for each in kind.OPTIONS[name] if each < options[name]]
    used = named_integrator(options[name])
    methods = zip(integrators, map(named_integrator, integrators), strict=True)
    alike = [each for each, m in methods if type(m) is type(used) and work(m) > work(used)]
    return alike or [each for each in integrators if work(named_integrator(each)) > work(used)]
