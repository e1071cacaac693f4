"""Results as text."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .horizons import long_rows
from .run import Run, percentiles
from .sensors import BAND


def table(rows: Iterable[Mapping[str, Any]]) -> str:
    """Aligned Markdown, with a column for every key."""
    rows = list(rows)
    keys = list(dict.fromkeys(key for row in rows for key in row))
    cells = [keys, *([_cell(row.get(key)) for key in keys] for row in rows)]
    widths = [max(len(line[i]) for line in cells) for i in range(len(keys))]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(c.ljust(w) for c, w in zip(line, widths, strict=True)) for line in cells)
    return "\n".join(f"| {line} |" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return (
            "" if np.isnan(value) else f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
        )
    return "" if value is None else str(value)


def named(names: Sequence[str], values: Iterable[float]) -> str:
    """As in "a = 1, b = 2"."""
    return ", ".join(f"{name} = {value:.9g}" for name, value in zip(names, values, strict=True))


def with_band(value: float, spread: float) -> str:
    return f"{value:.6g} +- {BAND * spread:.2g}"


def describe_accuracy(accuracy: Mapping[str, Mapping[str, float]], title: str) -> str:
    """The truth beside the estimate and its band."""
    return table(
        {
            title: name,
            "true at the end": f"{each['true']:.6g}",
            "estimate and band": with_band(each["estimate"], each["spread"]),
            "RMS error": each["rms_error"],
            "in band": f"{each['in_band']:.0%}",
        }
        for name, each in accuracy.items()
    )


def milliseconds(times: Mapping[str, float]) -> dict[str, float]:
    return {f"{key} ms": 1e3 * value for key, value in times.items()}


def describe_runs(runs: Mapping[str, Run]) -> str:
    """Cost and time side by side, why horizons went long, the estimates, and what went wrong."""
    rows, notes, details = [], [], []
    for name, run in runs.items():
        row: dict[str, Any] = {"run": name, "cost": f"{run.cost:.9g}"}
        row |= {
            "mean horizon": float(np.mean(run.horizon)),
            "iterations": float(np.mean(run.iterations)),
        }
        row |= milliseconds(percentiles(run.step_seconds)) | {"failures": run.failures}
        if run.feedback_seconds != run.step_seconds:
            row["median feedback ms"] = 1e3 * float(np.median(run.feedback_seconds))
        if any(run.delay):
            row["in time"] = f"{run.in_time:.1%}"
        rows.append(row)
        if long := long_rows(run.reason):
            details += [table(long), ""]
        if run.estimate:
            details += [describe_accuracy(run.accuracy, f"{name}: estimated"), ""]
        if run.estimate_failures:
            notes.append(f"{name}: {run.estimate_failures} estimates failed")
        states = [each.name for each in run.manifest.states]
        if len(states) <= 8 and np.isfinite(run.ise).all():
            notes.append(f"{name}: ISE {named(states, run.ise)}")
        if others := sorted(set(run.status) - {"solved"}):
            notes.append(
                f"{name}: " + ", ".join(f"{run.status.count(s)} steps {s}" for s in others)
            )
        if full := sum("full_solve" in each for each in run.fallbacks):
            notes.append(
                f"{name}: the path was not followed at {full} steps, which were solved in full"
            )
        if stale := sum("old_target" in each for each in run.fallbacks):
            notes.append(f"{name}: no target was found at {stale} steps, so the last one stayed")
        notes += [
            f"{name}: the plant crossed the limit of {n} by {v:.3g}"
            for n, v in run.violations.items()
        ]
        notes += [f"{name}: step {k}: {text}" for k, text in list(run.messages.items())[:3]]
        notes += [f"{name}: the plant diverged after step {len(run.x) - 1}"] * run.diverged
    return "\n".join([table(rows), "", *details, *notes]).rstrip()


def describe_design(design: Mapping[str, Any]) -> str:
    """The ingredients of each target, and the checks."""
    lines = [f"{design['name']}: {design['integrator']}"]
    for target in design["targets"]:
        steady, region = target["steady_state"], target["region"]
        lines += [
            "",
            f"Operating point {target['operating_point']}, realisation {target['realisation']}",
        ]
        lines.append(f"  steady state: {named(design['states'], steady['x'])}")
        lines.append(
            f"  steady input: {named(design['inputs'], steady['u'])}; cost {steady['cost']:.9g}"
        )
        for key in ("linear_term", "P", "K"):
            if target[key] is not None:
                prefix = f"  {key.replace('_', ' ')}: "
                lines.append(
                    prefix
                    + np.array2string(np.array(target[key]), 100, 7, prefix=prefix, threshold=150)
                )
        if target["M"] is not None:
            lines.append(
                "  " + named(["sigma", "M", "q"], [target[key] for key in ("sigma", "M", "q")])
            )
        if region:
            size = (
                f"|dx| <= {region['radius']:.6g}"
                if region["radius"]
                else f"dx' P dx <= {region['level']:.6g}"
            )
            bounds = ", ".join(f"{k} {v:.6g}" for k, v in region["radius_bounds"].items() if v)
            lines.append(f"  region: {size}" + f" (radius by each bound: {bounds})" * bool(bounds))
    if "estimator" in design:
        lines += ["", *_describe_estimator(design["estimator"])]
    words = {"passed": "checked", "failed": "FAILED", "unchecked": "not assured"}
    lines += [
        "",
        *(f"{words[c['outcome']]:>11}  {c['subject']}: {c['detail']}" for c in design["checks"]),
    ]
    return "\n".join(lines)


def _describe_estimator(about: Mapping[str, Any]) -> list[str]:
    kind = f"moving horizon of {about['samples']} samples" if about["samples"] else "Kalman filter"
    lines = [f"Estimator: {kind}, from {', '.join(about['measurements'])}"]
    for name, start, spread in zip(
        *(about[k] for k in ("estimated", "start", "spread")), strict=True
    ):
        line = f"  {name}: at first {start:.6g}, with a spread of {spread:.3g}"
        firm = about["firm_bounds"].get(name, (None, None))
        for word, bound, wall in zip(
            ("least", "most"), about["bounds"].get(name, ()), firm, strict=False
        ):
            if bound is not None:
                line += f"; at {word} {bound:.6g}" + " unless measured beyond" * (bound != wall)
        lines.append(line)
    return lines
