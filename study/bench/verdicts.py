"""What the rows of a case come to: the peer to beat, and the targets."""

from collections.abc import Iterable, Iterator
from typing import Any

from forestep.gen.describe.options import BACKENDS

from .cases import Target

Row = dict[str, Any]


def counts(row: Row) -> bool:
    """Whether it ran without failure, and did not disagree."""
    return row["agrees"] is not False and not row["failures"]


def peer_to_beat(rows: Iterable[Row]) -> Row | None:
    """The fastest converged peer that gives our loop; if none does, the nearest in cost."""
    peers = [row for row in rows if not row["ours"] and row["agrees"] is not None]
    if agreeing := [row for row in peers if row["agrees"]]:
        return min(agreeing, key=lambda row: row["step_seconds"]["mean"])
    ended = [row for row in peers if row["cost_change"] is not None]
    return min(
        ended,
        key=lambda row: (
            row["failures"] > 0,
            float(f"{abs(row['cost_change']):.1g}"),
            row["step_seconds"]["mean"],
        ),
        default=None,
    )


def statistic(row: Row, name: str) -> float | None:
    """In seconds."""
    apart = {"feedback": "median_feedback_seconds", "worst_warm": "worst_warm_seconds"}
    seconds: float | None = row[apart[name]] if name in apart else row["step_seconds"][name]
    return seconds


def ratio(peer: Row, ours: Row, name: str) -> float | None:
    theirs, own = statistic(peer, name), statistic(ours, name)
    return theirs / own if theirs and own else None


def judge(targets: Iterable[Target], rows: list[Row]) -> Iterator[dict[str, Any]]:
    """A target has a ratio only if both sides count."""
    counted = {row["solver"]: row for row in rows if counts(row)}
    if ours := [row for name, row in counted.items() if name in BACKENDS]:
        counted["best"] = min(ours, key=lambda row: row["step_seconds"]["mean"])
    if (fastest := peer_to_beat(rows)) and counts(fastest):
        counted["fastest"] = fastest
    for target in targets:
        measured = None
        if target.ours in counted and target.peer in counted:
            own = counted[target.ours]
            if target.statistic == "steadiness":
                measured = own["median_feedback_seconds"] / own["p95_feedback_seconds"]
            else:
                measured = ratio(counted[target.peer], own, target.statistic)
        met = None if measured is None else measured >= target.ratio
        yield vars(target) | {"measured": measured, "met": met}
