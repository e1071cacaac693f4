"""When and why an adaptive horizon went long, and what would shorten it."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence

from forestep.runtime.reasons import REASONS, SHORT

_STRETCHES_LISTED = 6
_WORTH_ADVICE = 0.1  # of all samples
_REMEDIES = {
    "outside": "Let short plans end on the tail (--tail), or try wider regions (--region-factors).",
    "news": "Preview a change, so that a long plan foresees it. If it is an estimate that "
    "jumps, give that a smaller drift.",
    "failed": "Try larger least horizons (--min-horizons), or make the limit that fails soft.",
    "far": "Noise or mismatch moves the plant off its plan. A larger least horizon "
    "(--min-horizons) has more time to return to it.",
    "limits": "A larger least horizon (--min-horizons) keeps more of the limits in the short plan.",
    "used_up": "A larger Adaptive.max leaves a longer tail.",
    "due": "The far end of the plan still moves the input. A larger Adaptive.max lessens that.",
}


def long_steps(reasons: Sequence[str]) -> dict[str, list[int]]:
    """The steps that were not shortened, by reason; the most frequent first."""
    steps: dict[str, list[int]] = {}
    for k, reason in enumerate(reasons):
        if reason and reason not in SHORT:
            steps.setdefault(reason, []).append(k)
    return dict(sorted(steps.items(), key=lambda pair: -len(pair[1])))


def long_rows(reasons: Sequence[str]) -> list[dict[str, object]]:
    """For a table."""
    return [
        {"long": reason, "samples": len(steps), "at steps": _listed(steps), "why": REASONS[reason]}
        for reason, steps in long_steps(reasons).items()
    ]


def _listed(steps: list[int]) -> str:
    """As in "0-3, 7"."""
    groups = itertools.groupby(enumerate(steps), lambda pair: pair[1] - pair[0])
    stretches = [[k for _, k in group] for _, group in groups]
    words = [f"{each[0]}" + f"-{each[-1]}" * (len(each) > 1) for each in stretches]
    return ", ".join(words[:_STRETCHES_LISTED] + ["..."] * (len(words) > _STRETCHES_LISTED))


def shares(reasons: Counter[str]) -> dict[str, float]:
    """Of all samples, by reason; the most frequent first."""
    return {reason: count / reasons.total() for reason, count in reasons.most_common() if reason}


def remedies(shares: Mapping[str, float]) -> dict[str, str]:
    """For each reason that often made the horizon long."""
    return {
        reason: f"{REASONS[reason]} {_REMEDIES[reason]}"
        for reason, share in shares.items()
        if share >= _WORTH_ADVICE and reason in _REMEDIES
    }
