"""A replay as text and as a plot."""

from typing import Any

import numpy as np

from forestep.runtime.manifest import Quantity
from forestep.runtime.values import Array

from .replay import Replay
from .result_files import PathLike
from .sensors import BAND
from .tables import table, with_band

_POINTS = 1000  # of a curve; a longer log is drawn as the range of each stretch
_MOST_PANELS = 6  # of each kind
_DOUBTFUL = 2.0  # errors this many times the expected ones


def describe_replay(replay: Replay) -> str:
    """How well each measurement was predicted, how the advice differs, and the estimates."""
    about, rows, notes = replay.manifest, [], list(replay.notes)
    for each in about.measurements:
        found = replay.predictions[each.name]
        rows.append(
            {
                "measurement": each.label,
                "values": found["values"],
                "rejected": found["rejected"],
                "mean error": found["bias"],
                "RMS error": found["rms"],
                "expected": found["spread"],
                "in band": None if np.isnan(found["in_band"]) else f"{found['in_band']:.0%}",
            }
        )
        if found["ratio"] > _DOUBTFUL:
            notes.append(
                f"{each.name} is predicted {found['ratio']:.3g} times worse than the declared "
                "noise explains. Check its unit and the model, let a parameter drift, or declare "
                "more noise."
            )
    sums = np.zeros((2, len(about.inputs)))
    for block in replay.blocks():
        apart = block["u"] - block["applied"]
        sums += apart.sum(axis=0), (apart**2).sum(axis=0)
    means = sums / replay.table.rows
    inputs = [
        {"input": each.label, "mean of advised - applied": mean, "RMS": square**0.5}
        for each, mean, square in zip(about.inputs, *means.tolist(), strict=True)
    ]
    last = np.r_[block["x"][-1], block["parameters"][-1]]
    estimates = [
        {"at the last row": each.label, "estimate": with_band(value, spread)}
        for each, value, spread in zip(
            about.states + about.estimated, last, block["spread"][-1], strict=True
        )
    ]
    notes += [f"Rows {status}: {n}." for status, n in replay.statuses.items() if status != "solved"]
    if replay.estimate_failures:
        notes.append(f"Rows whose estimate failed: {replay.estimate_failures}.")
    if replay.old_targets:
        notes.append(f"Rows without a target, where the last one stayed: {replay.old_targets}.")
    notes += [f"Step {k}: {text}" for k, text in list(replay.messages.items())[:3]]
    span = f"{block['step'][-1] * about.sample_time:.9g} {about.time_unit}"
    title = f"{about.name}: {replay.table.rows:,} rows over {span}"
    title += f", and {replay.gaps:,} samples in gaps" * bool(replay.gaps)
    title += f". Errors are measured minus predicted; a band is {BAND:g} standard deviations."
    parts = [title, table(rows), table(inputs), table(estimates), "\n".join(notes)]
    return "\n\n".join(parts).rstrip()


def _ranges(replay: Replay) -> tuple[Any, dict[str, tuple[Array, Array]], bool]:
    """The time of each stretch, the least and most of each curve in it, and if it is one sample."""
    samples = replay.table.rows + replay.gaps
    width = -(-samples // _POINTS)
    count = -(-samples // width)
    ranges: dict[str, tuple[Array, Array]] = {}
    for block in replay.blocks():
        estimate, spread = np.hstack([block["x"], block["parameters"]]), BAND * block["spread"]
        curves = {key: block[key] for key in ("u", "applied", "y", "innovation")}
        curves |= {"estimate": estimate, "below": estimate - spread, "above": estimate + spread}
        curves["expected"] = BAND * block["innovation_spread"]
        curves["predicted"] = block["y"] - block["innovation"]
        curves["rejected"] = np.where(block["rejected"], block["y"], np.nan)
        stretch = block["step"].astype(int) // width
        for key, values in curves.items():
            least, most = ranges.setdefault(key, (*np.full((2, count, values.shape[1]), np.nan),))
            np.fmin.at(least, stretch, values)
            np.fmax.at(most, stretch, values)
    return np.arange(count) * width * replay.manifest.sample_time, ranges, width == 1


def plot_replay(replay: Replay, path: PathLike) -> None:
    """Measurements and their errors, the estimates, and the advised beside the applied inputs."""
    from .plots import fit_band, panels, plain  # matplotlib is slow to import

    about = replay.manifest
    time, ranges, whole = _ranges(replay)

    def draw(axis: Any, key: str, i: int, label: str, color: str, **style: Any) -> None:
        least, most = (side[:, i] for side in ranges[key])
        if np.isnan(least).all():
            return
        if whole or key == "rejected":
            lone = np.isfinite(most) & np.isnan(np.r_[np.nan, most[:-1]])
            lone &= np.isnan(np.r_[most[1:], np.nan])  # which a line would not show
            dots = {"marker": ".", "markersize": 3, "markevery": lone.tolist()}
            axis.plot(time, most, color=color, label=label, **dots | style)
        else:
            axis.fill_between(time, least, most, color=color, label=label, alpha=0.7, linewidth=1)

    def some(group: tuple[Quantity, ...], first: int = 0) -> list[tuple[int, Quantity]]:
        return list(enumerate(group[:_MOST_PANELS], first))

    sensors, inputs = some(about.measurements), some(about.inputs)
    estimated = some(about.states) + some(about.estimated, len(about.states))
    count = 2 * len(sensors) + len(estimated) + len(inputs)
    points = {"linestyle": "", "markevery": None}
    with panels(path, f"{about.name}: replay", count, 2 if count < 9 else 4) as axes:
        free = iter(axes)
        for i, each in sensors:
            draw(axis := next(free), "y", i, "measured", "0.4", **points)
            draw(axis, "predicted", i, "predicted", "C0")
            draw(axis, "rejected", i, "rejected", "C3", marker="x", markersize=6, **points)
            axis.set_ylabel(plain(each.label))
            draw(axis := next(free), "innovation", i, "measured - predicted", "0.4", **points)
            expected = ranges["expected"][1][:, i]
            fit_band(axis, time, -expected, expected, "C0", "expected")
            axis.set_ylabel(plain(f"error in {each.label}"))
        for i, each in estimated:
            draw(axis := next(free), "estimate", i, "estimate", "C0")
            fit_band(axis, time, ranges["below"][0][:, i], ranges["above"][1][:, i], "C0")
            axis.set_ylabel(plain(each.label))
        for i, each in inputs:
            draw(
                axis := next(free),
                "applied",
                i,
                "applied",
                "0.4",
                drawstyle="steps-post",
                linewidth=2.5,
            )
            draw(axis, "u", i, "advised", "C1", drawstyle="steps-post", linewidth=1.2)
            axis.set_ylabel(plain(each.label))
        for axis in axes:
            axis.set_xlabel(plain(f"time [{about.time_unit}]"))
            axis.ticklabel_format(axis="x", scilimits=(-3, 5))
            axis.legend(fontsize=7)
