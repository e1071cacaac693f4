"""Plots, written to files. Users' names and units are shown as they are, never as maths."""

import contextlib
import io
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

import matplotlib
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from forestep.gen.offline.design import Design
from forestep.runtime import Plan
from forestep.runtime.errors import InputError, check_choice
from forestep.runtime.manifest import Manifest, names
from forestep.runtime.reasons import REASONS, SHORT
from forestep.runtime.values import Array

from .horizons import long_steps
from .result_files import PathLike, write_result
from .sensors import BAND

_WIDE_BAND = 3.0  # times the usual width
_MOST_STATES = 8
_MOST_EDGES = 4000


class Loop(Protocol):
    """What is drawn of a closed loop."""

    manifest: Manifest
    x: list[Array]
    u: list[Array]
    horizon: list[int]
    step_seconds: list[float]
    feedback_seconds: list[float]
    messages: dict[int, str]
    first_plan: Plan | None
    reason: list[str]
    true: dict[str, list[float]]
    estimate: list[Array]
    spread: list[Array]


def check_plot_path(path: PathLike) -> None:
    """Refuse a file type that cannot be written, before the work that it is to show."""
    check_choice(
        "plot file type", Path(path).suffix[1:].lower(), FigureCanvasBase.get_supported_filetypes()
    )


def plain(text: str) -> str:
    return text.replace("$", r"\$")


@contextlib.contextmanager
def panels(
    path: PathLike, title: str, count: int, columns: int, height: float = 2.3
) -> Iterator[list[Any]]:
    """A grid of axes, saved when the block ends."""
    check_plot_path(path)
    rows = math.ceil(count / columns)
    style: Any = {
        "axes.grid": True,
        "grid.alpha": 0.3,
        "font.size": 9,
        "axes.formatter.useoffset": False,
    }
    with matplotlib.rc_context(style):
        figure = Figure(figsize=(max(4.2 * columns, 7), height * rows + 0.7), layout="constrained")
        figure.suptitle(title)
        yield [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        image = io.BytesIO()
        figure.savefig(image, format=Path(path).suffix[1:].lower(), dpi=110)
    write_result(path, image.getvalue())


def fit_band(
    axis: Any, time: Any, below: Array, above: Array, color: str, label: str | None = "band"
) -> None:
    """A band around the curves drawn so far. Its wide start does not set the scale."""
    axis.autoscale_view()
    (low, high), widths = axis.get_ylim(), above - below
    axis.fill_between(time, below, above, color=color, alpha=0.2, linewidth=0, label=label)
    if np.isfinite(widths).any():
        usual = widths <= _WIDE_BAND * np.nanmedian(widths)
        low, high = min(low, below[usual].min()), max(high, above[usual].max())
        axis.set_ylim(low - 0.02 * (high - low), high + 0.02 * (high - low))


def plot_runs(runs: Mapping[str, Loop], path: PathLike) -> None:
    """Closed loops of one plant on top of each other, with the first plan of the first."""
    first = next(iter(runs.values()))
    about, period = first.manifest, first.manifest.sample_time
    limits = {row.name: (row.min, row.max) for row in about.limits}
    shown = np.unique(np.linspace(0, len(about.states) - 1, _MOST_STATES).round().astype(int))
    parameters = {each.name: each for each in about.parameters + about.uncertain}
    series = [("x", i, about.states[i]) for i in shown]
    series += [("true", i, parameters[name]) for i, name in enumerate(first.true)][:_MOST_STATES]
    series += [("u", i, each) for i, each in enumerate(about.inputs[:_MOST_STATES])]
    adaptive = [run for run in runs.values() if long_steps(run.reason)]
    count = len(series) + 2 + len(adaptive)
    with panels(path, about.name, count, 2 if len(series) < 5 else 3) as axes:
        horizons, *reasons, times = axes[len(series) :]
        for n, (name, run) in enumerate(runs.items()):
            time = period * np.arange(len(run.x))
            style = {"color": f"C{n}", "linestyle": "--" if n else "-", "label": name}
            for axis, (kind, i, each) in zip(axes, series, strict=False):
                values = (
                    run.true[each.name] if kind == "true" else np.array(getattr(run, kind))[:, i]
                )
                axis.plot(
                    time, values, drawstyle="default" if kind == "x" else "steps-post", **style
                )
            horizons.plot(time, run.horizon, drawstyle="steps-post", **style)
            times.semilogy(time, [1e3 * t or np.nan for t in run.step_seconds], **style)
            if run.feedback_seconds != run.step_seconds:
                feedback = [1e3 * t or np.nan for t in run.feedback_seconds]
                times.semilogy(time, feedback, ":", color=f"C{n}", label="feedback")
                times.legend()
            for k in run.messages:
                horizons.axvline(time[k], color="C3", alpha=0.4)
        for axis, (kind, i, variable) in zip(axes, series, strict=False):
            if first.first_plan and kind != "true":
                _draw_plan(axis, first.first_plan, kind, i, period)
            if kind != "u":
                _draw_estimate(axis, runs, variable.name)
            axis.set_ylabel(plain(variable.label))
            low, high = axis.get_ylim()
            for bound in limits.get(variable.name, ()):
                if bound is not None and low <= bound <= high:
                    axis.axhline(bound, color="k", linewidth=0.8, linestyle=":")
        axes[0].legend()
        horizons.set(ylabel="horizon", ylim=(0, None))
        for axis, run in zip(reasons, adaptive, strict=True):
            _draw_reasons(axis, horizons, run)
        times.set_ylabel("time per sample [ms]")
        for axis in axes:
            axis.set_xlabel(plain(f"time [{about.time_unit}]"))


def _draw_estimate(axis: Any, runs: Mapping[str, Loop], name: str) -> None:
    """That of the last run, beside the truth."""
    label, run = list(runs.items())[-1]
    estimated = names(run.manifest.states + run.manifest.estimated)
    if not run.estimate or name not in estimated:
        return
    values, spread = (
        np.array(rows)[:, estimated.index(name)] for rows in (run.estimate, run.spread)
    )
    time = run.manifest.sample_time * np.arange(len(values))
    label = "estimate" + f", {label}" * (len(runs) > 1)
    axis.plot(time, values, color="C2", linewidth=0.9, label=label)
    fit_band(axis, time, values - BAND * spread, values + BAND * spread, "C2")


def _draw_reasons(axis: Any, horizons: Any, run: Loop) -> None:
    """A row of marks for each reason to go long, and the same colours on the horizon."""
    long = long_steps(run.reason)
    for row, (reason, steps) in enumerate(long.items()):
        time = run.manifest.sample_time * np.array(steps)
        color = f"C{2 + [each for each in REASONS if each not in SHORT].index(reason)}"
        axis.vlines(time, row - 0.35, row + 0.35, color=color, linewidth=2)
        horizons.plot(time, np.array(run.horizon)[steps], ".", color=color)
    axis.set_yticks(range(len(long)), [f"{reason} ({len(k)})" for reason, k in long.items()])
    axis.set(ylabel="why it went long", ylim=(len(long) - 0.4, -0.6), xlim=horizons.get_xlim())


def _draw_plan(axis: Any, plan: Plan, kind: str, i: int, period: float) -> None:
    """The predicted tree, thinned if it is large."""
    nodes = np.arange(1, len(plan.x))
    if len(nodes) > _MOST_EDGES:
        nodes = np.r_[
            nodes[: _MOST_EDGES // 2], nodes[_MOST_EDGES // 2 :: 2 * len(nodes) // _MOST_EDGES]
        ]
    parents, end = plan.parent[nodes], period * plan.stage[nodes]
    before = (plan.x if kind == "x" else plan.u)[parents, i]
    after = plan.x[nodes, i] if kind == "x" else before
    edges = np.stack([np.c_[end - period, before], np.c_[end, after]], axis=1)
    axis.add_collection(
        LineCollection(list(edges), colors="0.6", linewidths=0.7, zorder=1, label="first plan")
    )
    axis.autoscale_view()


def plot_error_bound(design: Design, path: PathLike) -> None:
    """The sampled linearisation errors under the terminal law, and the bound M |dx|^q on them."""
    name, point = next(iter(design.points.items()))
    fitted = [(r, target, target.bound) for r, target in enumerate(point.targets) if target.bound]
    if not fitted:
        raise InputError(
            f"There is no error bound to plot, since {point.obstacle}. Leave --plot out."
        )
    fitted = fitted[:9]
    title = f"{design.model.name}: linearisation error at the operating point {name!r}"
    with panels(path, title, len(fitted), min(len(fitted), 3), height=3.4) as axes:
        for axis, (r, target, bound) in zip(axes, fitted, strict=True):
            errors = np.maximum(bound.errors, 1e-20)
            axis.loglog(
                bound.distances, errors, ".", markersize=2, alpha=0.3, label="one-step simulations"
            )
            ends = bound.distances[[0, -1]]
            axis.loglog(
                ends,
                np.maximum(bound.M * ends**bound.q, 1e-20),
                label=f"M = {bound.M:.3g}, q = {bound.q:.3g}",
            )
            if target.radius:
                axis.axvline(
                    target.radius, color="k", linestyle=":", label=f"radius {target.radius:.4g}"
                )
            axis.set(xlabel="distance from the steady state", ylabel="error after one sample")
            axis.set_title(f"realisation {r}" if len(point.targets) > 1 else "")
            axis.legend()
