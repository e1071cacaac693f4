"""What a solver's trials come to, as numbers and as a row of the table."""

import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from trials import Trial

SAME = 0.01  # objectives this close, relatively, count as equal
FAR = 1.0  # an objective this much higher, relatively, is far worse
TARGET = 3.0  # for each plant's lead

_ROW = "{:19}{:9}{:>7}{:>7}{:>5}{:>7}{:>6}{:>10}{:>10}{:>9}{:>7}{:>13}{:>10}  {}"
HEADING = _ROW.format(
    *("plant", "solver", "starts", "solved", "same", "better", "worse", "far worse"),
    *("median ms", "mean ms", "paired", "median ratio", "sum ratio", ""),
).rstrip()


@dataclass(frozen=True)
class Score:
    """Same, better and worse are against the references, and add up to solved.

    Far worse is a part of worse. The times are over the solved starts. The ratios are this solver's
    time over forestep's, on the paired starts: those that both solved with the same objective.
    """

    starts: int
    solved: int
    same: int
    better: int
    worse: int
    far_worse: int
    median_seconds: float | None
    mean_seconds: float | None
    paired: int | None
    median_ratio: float | None
    sum_ratio: float | None
    unsolved: dict[str, int]  # by status


def _excess(objective: float, reference: float) -> float:
    return (objective - reference) / abs(reference)


def score(trials: Sequence[Trial], references: Sequence[float], ours: Sequence[Trial]) -> Score:
    """`ours` are forestep's trials from the same starts."""
    solved = [
        row for row in zip(trials, references, ours, strict=True) if row[0].status == "solved"
    ]
    excesses = [_excess(trial.objective, reference) for trial, reference, _ in solved]
    times = [trial.seconds for trial, _, _ in solved]
    pairs = [
        (trial.seconds, own.seconds)
        for trial, _, own in solved
        if trial is not own
        and own.status == "solved"
        and abs(_excess(trial.objective, own.objective)) <= SAME
    ]
    return Score(
        starts=len(trials),
        solved=len(solved),
        same=sum(abs(each) <= SAME for each in excesses),
        better=sum(each < -SAME for each in excesses),
        worse=sum(each > SAME for each in excesses),
        far_worse=sum(each > FAR for each in excesses),
        median_seconds=statistics.median(times) if times else None,
        mean_seconds=statistics.fmean(times) if times else None,
        paired=None if trials is ours else len(pairs),
        median_ratio=statistics.median(a / b for a, b in pairs) if pairs else None,
        sum_ratio=sum(a for a, _ in pairs) / sum(b for _, b in pairs) if pairs else None,
        unsolved=dict(Counter(trial.status for trial in trials if trial.status != "solved")),
    )


def lead(scores: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Our lead on one plant: the median ratio beside the peer that makes it least."""
    paired = {name: each for name, each in scores.items() if each["median_ratio"] is not None}
    if not paired:
        return {"peer": None, "paired": 0, "ratio": None, "met": None}
    name = min(paired, key=lambda name: paired[name]["median_ratio"])
    ratio = paired[name]["median_ratio"]
    return {"peer": name, "paired": paired[name]["paired"], "ratio": ratio, "met": ratio >= TARGET}


def table_row(plant: str, solver: str, result: Score, reason: str | None = None) -> str:
    """`reason` says why the solver could not be given the plant."""
    times = (result.median_seconds, result.mean_seconds)
    notes = [f"{count} {status.replace('_', ' ')}" for status, count in result.unsolved.items()]
    return _ROW.format(
        *(plant, solver, result.starts, result.solved),
        *(result.same, result.better, result.worse, result.far_worse),
        *("-" if each is None else f"{1e3 * each:.2f}" for each in times),
        "-" if result.paired is None else result.paired,
        *("-" if r is None else f"{r:.2f}" for r in (result.median_ratio, result.sum_ratio)),
        ", ".join(notes) + (f": {reason}" if reason else ""),
    ).rstrip()
