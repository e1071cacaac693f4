"""The whole benchmark: runs it, and shows it as text and as a plot."""

import contextlib
import math
import os
import platform
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from forestep.gen import Problem

from ..plots import panels
from ..run import FORMAT
from ..scenario import Scenario
from ..tables import milliseconds, table
from . import probes
from .cases import Case, cases_for
from .race import Rules, race
from .verdicts import counts


def machine() -> str:
    cpu = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):  # where Linux keeps the name that others give above
        named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text("latin-1"))
        cpu = named[1] if named else cpu
    return f"{cpu}, Python {platform.python_version()}"


def cut_to(case: Case, steps: int | None) -> Case:
    steps = case.scenario.steps if steps is None else min(steps, case.scenario.steps)
    return replace(case, scenario=replace(case.scenario, steps=steps))


def run_benchmark(
    plants: Sequence[tuple[Problem, Scenario, bool]],
    rules: Rules,
    steps: int | None,
    say: Callable[[str], None],
) -> dict[str, Any]:
    """JSON data for (problem, scenario, whether built in). `steps` shortens the loops."""
    result: dict[str, Any] = {"format": FORMAT, "machine": machine(), "cases": [], "probes": {}}
    for problem, scenario, built_in in plants:
        for case in cases_for(problem, scenario, built_in):
            result["cases"].append(race(cut_to(case, steps), rules, say))
        match problem.name if built_in and steps is None else None:
            case "spring_damper":
                result["probes"]["scaling"] = probes.scaling(problem)
            case "exothermic_cstr":
                result["probes"]["deadlines"] = probes.deadlines(problem)
            case "williams_otto":
                result["probes"]["overhead"] = probes.overhead(problem, scenario)
    return result


def describe_benchmark(result: dict[str, Any]) -> str:
    """A table per case and per probe, then the targets."""
    parts, targets = [result["machine"]], []
    for case in result["cases"]:
        title = f"{case['plant']}, {case['case']}"
        notes = [f"{name} is left out: {reason}." for name, reason in case["left_out"].items()]
        parts += [f"## {title} ({case['steps']} samples)", table(map(_table_row, case["rows"]))]
        parts += ["\n".join(_adaptive_gain(case) + notes)]
        targets += [{"case": title} | target for target in case["targets"]]
    for name, rows in result["probes"].items():
        parts += [f"## {name}", table(rows)]
    if targets:
        parts += ["## Targets", table(targets)]
    return "\n\n".join(part for part in parts if part)


def _table_row(row: dict[str, Any]) -> dict[str, Any]:
    shown = {"solver": "forestep " * row["ours"] + row["solver"], "cost": f"{row['cost']:.8g}"}
    shown["agrees"] = f"{row['failures']} failed" if row["failures"] else row["agrees"]
    shown |= milliseconds(row["step_seconds"]) | {
        "worst after the first": 1e3 * (row["worst_warm_seconds"] or math.nan),
        "iterations": row["iterations"],
        "build s": row["build_seconds"],
    }
    if row["ours"]:
        shown["kB"] = round(row["memory_bytes"] / 1000)
        shown["model / QP"] = f"{row['model_share']:.0%} / {row['qp_share']:.0%}"
    if row["solver"].endswith(("advanced step", "RTI")):
        shown["feedback ms"] = 1e3 * row["median_feedback_seconds"]
    return shown


def _adaptive_gain(case: dict[str, Any]) -> list[str]:
    rows = {row["solver"]: row for row in case["rows"]}
    name = next((name for name in rows if name.endswith(" adaptive")), None)
    if name is None:
        return []
    fixed, adaptive = rows[name.split()[0]], rows[name]
    saving = 1 - adaptive["step_seconds"]["mean"] / fixed["step_seconds"]["mean"]
    published = f" (published: {case['published_saving']:.0%})" if case["published_saving"] else ""
    change = (adaptive["cost"] - fixed["cost"]) / (abs(fixed["cost"]) or 1)
    return [
        f"The adaptive horizon (mean {adaptive['mean_horizon']:.1f}) saves {saving:.0%} of the "
        f"time{published}, and changes the cost by {change:+.1e} of it."
    ]


def plot_benchmark(result: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Mean times as bars, with a line to the worst. Rows that do not count are pale."""
    cases = result["cases"]
    columns = 2 if len(cases) in (2, 4) else min(len(cases), 3)
    title = f"Mean time per sample, and the worst ({result['machine']})"
    with panels(path, title, len(cases), columns, height=2.7) as axes:
        for axis, case in zip(axes, cases, strict=True):
            for k, row in enumerate(case["rows"]):
                mean, worst = (1e3 * row["step_seconds"][key] for key in ("mean", "worst"))
                axis.barh(
                    k, mean, color="C0" if row["ours"] else "C1", alpha=1 if counts(row) else 0.3
                )
                axis.plot([mean, worst], [k, k], color="0.3", linewidth=0.8)
                axis.annotate(
                    f" {mean:.0f}" if mean > 100 else f" {mean:.3g}",
                    (worst, k),
                    va="center",
                    fontsize=8,
                )
            names = ["forestep " * row["ours"] + row["solver"] for row in case["rows"]]
            axis.set_yticks(range(len(names)), names, fontsize=8)
            axis.set(xscale="log", xlabel="ms", title=f"{case['plant']}\n{case['case']}")
            axis.set_xlim(right=4 * axis.get_xlim()[1])
            axis.invert_yaxis()
            axis.grid(False, axis="y")
