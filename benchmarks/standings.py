"""What the loops come to: tables, the targets, and a performance profile."""

import math
import statistics
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from forestep.gen.describe.options import BACKENDS
from forestep.study.bench.verdicts import Row, counts, peer_to_beat, ratio, statistic
from forestep.study.plots import panels
from forestep.study.tables import table

Plants = Mapping[str, Mapping[str, Any]]  # as loops.py saves them

GEOMETRIC_TARGET = 15.0
MEASURES = {"mean": "Mean sample", "worst_warm": "Worst sample after the first"}
PROFILED = ("acados SQP", "fatrop", "IPOPT", "do-mpc")


def _cases(plants: Plants, built_in: bool | None = None) -> Iterator[tuple[str, dict[str, Any]]]:
    for name, plant in sorted(plants.items()):
        for case in plant["cases"] if built_in in (None, plant["built_in"]) else ():
            yield f"{name}, {case['case']}" if len(plant["cases"]) > 1 else name, case


def _ours(case: Mapping[str, Any]) -> Row:
    return next(row for row in case["rows"] if row["solver"] in BACKENDS)


def _ms(row: Row | None, name: str) -> float | None:
    seconds = row and statistic(row, name)
    return 1e3 * seconds if seconds else None


def standing(case: Mapping[str, Any]) -> dict[str, Any]:
    """Our times beside those of the peer to beat. A remark means that the ratios do not count."""
    ours, peer, remark = _ours(case), peer_to_beat(case["rows"]), None
    if ours["failures"]:
        remark = f"we failed in {ours['failures']} samples"
    elif peer is None:
        remark = "no peer ended the loop"
    elif not peer["agrees"]:
        failed = f", with {peer['failures']} failed samples" * bool(peer["failures"])
        remark = f"no peer gives our loop; the nearest costs {peer['cost_change']:+.1e}{failed}"
    shown: dict[str, Any] = {"peer": peer and peer["solver"]}
    for name, word in zip(MEASURES, ("mean", "worst"), strict=True):
        shown |= {f"{word} ms": _ms(ours, name), f"peer's {word}": _ms(peer, name)}
        shown[f"{word} ratio"] = peer and ratio(peer, ours, name)
    return shown | {"remark": remark}


def summary(plants: Plants) -> dict[str, Any]:
    """Over the cases, without the built-in plants."""
    rows = {name: standing(case) for name, case in _cases(plants, built_in=False)}
    nearest = {name: row["mean ratio"] for name, row in rows.items() if row["mean ratio"]}
    ratios = {name: each for name, each in nearest.items() if not rows[name]["remark"]}
    if not ratios:
        return {"cases": len(rows), "counted": 0}
    mean, worst = statistics.geometric_mean(ratios.values()), min(nearest, key=nearest.__getitem__)
    return {
        "cases": len(rows),
        "counted": len(ratios),
        "geometric_mean": mean,
        "met": mean >= GEOMETRIC_TARGET,
        "with_nearest": statistics.geometric_mean(nearest.values()),
        "worst_plant": worst,
        "worst_ratio": nearest[worst],
    }


def _peers(case: Mapping[str, Any]) -> dict[str, Any]:
    """Mean milliseconds, in brackets where the loop is not ours."""
    return {
        "forestep " * row["ours"] + row["solver"]: ("{:.3g}" if counts(row) else "({:.3g})").format(
            _ms(row, "mean")
        )
        for row in case["rows"]
        if not row["solver"].endswith("advanced step")
    }


def _feedback(case: Mapping[str, Any]) -> dict[str, Any]:
    """Our advanced step beside the real-time iteration; neither solves the problem to the end."""
    shown: dict[str, Any] = {}
    for row in case["rows"]:
        if row["solver"] in (f"{_ours(case)['solver']} advanced step", "acados RTI"):
            who = "ours" if row["ours"] else "RTI"
            shown[f"{who}: median ms"] = _ms(row, "feedback")
            shown[f"{who}: 95 %"] = 1e3 * row["p95_feedback_seconds"]
            shown[f"{who}: cost"] = (
                f"{row['failures']} failed" if row["failures"] else row["cost_change"]
            )
    return shown


def describe(plants: Plants) -> str:
    """Markdown."""
    cases, total = list(_cases(plants)), summary(plants)
    tables: dict[str, list[dict[str, Any]]] = {
        title: [{"plant": name} | standing(case) for name, case in _cases(plants, built_in)]
        for title, built_in in (("The cases", False), ("The built-in plants", True))
    }
    tables["Mean ms of every solver"] = [{"plant": name} | _peers(case) for name, case in cases]
    tables["Feedback, and the relative change of cost"] = [
        {"plant": name} | shown for name, case in cases if (shown := _feedback(case))
    ]
    tables["Left out"] = [
        {"plant": name, "solver": solver, "reason": reason}
        for name, case in cases
        for solver, reason in case["left_out"].items()
    ]
    tables["Targets"] = [{"plant": name} | each for name, case in cases for each in case["targets"]]
    parts = sorted({plant["machine"] for plant in plants.values()})
    parts += [f"## {title}\n\n{table(rows)}" for title, rows in tables.items() if rows]
    if total["counted"]:
        parts.append(
            f"Over the {total['counted']} of {total['cases']} cases with an agreeing peer, "
            f"the geometric mean of the ratios is {total['geometric_mean']:.3g}; the target of "
            f"{GEOMETRIC_TARGET:g} is {'met' if total['met'] else 'missed'}. With the nearest "
            f"peers of the others it is {total['with_nearest']:.3g}. The least of all is "
            f"{total['worst_ratio']:.3g}, on {total['worst_plant']}."
        )
    return "\n\n".join(parts)


def profile(plants: Plants, measure: str) -> dict[str, list[float]]:
    """For each solver and loop, its time over the least of any; infinite if it gave no such loop.

    That is the performance profile of Dolan and Moré. A loop that no peer gives is left out, since
    it would count for us alone, and so is a peer that was not entered on every loop.
    """
    cases = [case for _, case in _cases(plants) if statistic(_ours(case), measure)]
    cases = [case for case in cases if (peer := peer_to_beat(case["rows"])) and peer["agrees"]]
    entered = [{*case["left_out"], *(row["solver"] for row in case["rows"])} for case in cases]
    shown = [name for name in PROFILED if all(name in each for each in entered)]
    ratios: dict[str, list[float]] = {name: [] for name in ("forestep", "fastest peer", *shown)}
    for case in cases:
        peers = [row for row in case["rows"] if row["solver"] in PROFILED and counts(row)]
        times = {row["solver"]: _ms(row, measure) or math.inf for row in peers}
        times["fastest peer"] = min(times.values(), default=math.inf)
        if counts(ours := _ours(case)):
            times["forestep"] = _ms(ours, measure) or math.inf
        for name, found in ratios.items():
            found.append(times.get(name, math.inf) / min(times.values()))
    return ratios


def plot_profile(plants: Plants, path: Path) -> None:
    """A panel for each measure."""
    title = "Performance profile: the share of the loops within a factor of the fastest solver"
    with panels(path, title, len(MEASURES), len(MEASURES), height=3.3) as axes:
        for axis, (measure, words) in zip(axes, MEASURES.items(), strict=True):
            ratios = profile(plants, measure)
            count = len(ratios["forestep"])
            end = 2 * max((r for each in ratios.values() for r in each if r < math.inf), default=5)
            for k, (name, each) in enumerate(ratios.items()):
                steps = np.sort([r for r in each if r < math.inf])
                shares = 100 * np.r_[np.arange(len(steps) + 1), len(steps)] / max(count, 1)
                style = {"color": "0.25", "linestyle": "--", "zorder": 3} if k == 1 else {}
                width = 2.4 if k == 0 else 1.3
                axis.step(np.r_[1, steps, end], shares, where="post", label=name, lw=width, **style)
            axis.set(xscale="log", xlim=(1, end), ylim=(0, 102), title=f"{words}, {count} loops")
            axis.set(xlabel="factor", ylabel="% of the loops")
            axis.set_xticks([tick for k in range(7) for tick in (10**k, 3 * 10**k) if tick < end])
            axis.xaxis.set_major_formatter("{x:g}")
            axis.xaxis.set_minor_formatter("")
        axes[0].figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6
        )
