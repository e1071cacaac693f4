"""Runs a recorded log through the estimator and the controller. Nothing grows with its length."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from tqdm import tqdm

from forestep.runtime import Controller
from forestep.runtime.controller import manifest_of
from forestep.runtime.errors import InputError
from forestep.runtime.estimate import fields_of
from forestep.runtime.manifest import Manifest, Quantity, names
from forestep.runtime.statuses import WITH_PLAN
from forestep.runtime.values import Array

from .logs.reader import Log, read_log
from .result_files import PathLike, write_table
from .run import FORMAT
from .sensors import BAND
from .spool import Spool

_MESSAGES_KEPT = 20
_ROWS_AT_A_TIME = 50  # each holds its plan until they are recorded
_WORDS = ("status", "estimate_status")  # kept as their place in Replay.words


@dataclass(eq=False)
class Replay:
    """What was estimated and advised at each row of the log. The rows are on disk."""

    manifest: Manifest
    notes: list[str]
    gaps: int = 0  # samples that have no row
    words: dict[str, int] = field(default_factory=dict)
    statuses: Counter[str] = field(default_factory=Counter)
    estimate_failures: int = 0
    old_targets: int = 0  # rows at which no target was found for the parameters
    messages: dict[int, str] = field(default_factory=dict)  # of the first rows that failed

    @cached_property
    def groups(self) -> dict[str, tuple[Quantity, ...] | None]:
        """What a row holds, in order: a number for each of these variables, or a single one."""
        about = self.manifest
        return {
            "step": None,
            "x": about.states,
            "parameters": about.estimated,
            "spread": about.states + about.estimated,
            "u": about.inputs,
            "applied": about.inputs,
            **dict.fromkeys(
                ("y", "innovation", "innovation_spread", "rejected"), about.measurements
            ),
            **dict.fromkeys(_WORDS),
        }

    @cached_property
    def table(self) -> Spool:
        return Spool(sum(1 if each is None else len(each) for each in self.groups.values()))

    @property
    def failures(self) -> int:
        return sum(count for status, count in self.statuses.items() if status not in WITH_PLAN)

    def blocks(self) -> Iterator[dict[str, Array]]:
        """Some rows at a time, by group."""
        sizes = [1 if each is None else len(each) for each in self.groups.values()]
        for block in self.table.blocks():
            parts = np.split(block, np.cumsum(sizes)[:-1], axis=1)
            yield {
                key: part[:, 0] if group is None else part
                for (key, group), part in zip(self.groups.items(), parts, strict=True)
            }

    @cached_property
    def predictions(self) -> dict[str, dict[str, float]]:
        """For each measurement, how far it was from its prediction.

        Rejected values are left out, and so is the first, which only tests the first estimate.
        """
        count = len(self.manifest.measurements)
        sums, seen, rejected = np.zeros((6, count)), np.zeros(count), np.zeros(count)
        for block in self.blocks():
            error, spread = block["innovation"], block["innovation_spread"]
            measured = np.isfinite(block["y"])
            later = seen + measured.cumsum(axis=0) > 1
            used = later & np.isfinite(error) & (spread > 0) & (block["rejected"] == 0)
            with np.errstate(all="ignore"):
                terms = [used, error, error**2, (error / spread) ** 2, np.log(spread)]
                terms.append(np.abs(error) <= BAND * spread)
                sums += np.where(used, terms, 0.0).sum(axis=1)
            seen += measured.sum(axis=0)
            rejected += block["rejected"].sum(axis=0)
        means = sums[1:] / np.where(sums[0] > 0, sums[0], np.nan)
        figures = {"values": seen.astype(int), "rejected": rejected.astype(int), "bias": means[0]}
        figures |= {"rms": np.sqrt(means[1]), "ratio": np.sqrt(means[2])}
        # A geometric mean, since the spread is far wider at first and after a gap.
        figures |= {"spread": np.exp(means[3]), "in_band": means[4]}
        return {
            each.name: {key: values[i].item() for key, values in figures.items()}
            for i, each in enumerate(self.manifest.measurements)
        }

    def _listed(self, block: dict[str, Array], key: str) -> list[Any]:
        if key == "time":
            return (block["step"] * self.manifest.sample_time).tolist()
        if key in _WORDS:
            return np.array(list(self.words))[block[key].astype(int)].tolist()
        return block[key].astype({"step": int, "rejected": bool}.get(key, float)).tolist()

    def _parts(self, key: str) -> Iterator[list[Any]]:
        return (self._listed(block, key) for block in self.blocks())

    def as_dict(self) -> dict[str, Any]:
        """What `forestep replay --json` prints. Each list by row is an iterator over its parts."""
        about = self.manifest
        groups = ("states", "estimated", "inputs", "measurements")
        return {
            "format": FORMAT,
            "name": about.name,
            **{key: names(getattr(about, key)) for key in groups},
            "rows": self.table.rows,
            "gaps": self.gaps,
            "predictions": self.predictions,
            "failures": self.failures,
            "estimate_failures": self.estimate_failures,
            "old_targets": self.old_targets,
            "messages": {str(step): text for step, text in self.messages.items()},
            "notes": self.notes,
            **{key: self._parts(key) for key in ("time", *self.groups)},
        }

    def write_csv(self, path: PathLike) -> None:
        """A row for each of the log's."""
        write_table(path, self._csv_rows())

    def _csv_rows(self) -> Iterator[list[Any]]:
        wide = {key: group for key, group in self.groups.items() if group}
        titles = [
            f"{key}.{each.name if key == 'rejected' else each.label}"
            for key, group in wide.items()
            for each in group
        ]
        yield ["step", f"time [{self.manifest.time_unit}]", *titles, *_WORDS, "format"]
        for block in self.blocks():
            numbers = np.hstack([block[key] for key in wide]).tolist()
            single = (self._listed(block, key) for key in ("step", "time", *_WORDS))
            for values, step, time, *words in zip(numbers, *single, strict=True):
                yield [step, time, *values, *words, FORMAT]


def replay_log(controller: Controller, path: PathLike, **reading: Any) -> Replay:
    """Estimate and solve at each row; the plant is taken to get the log's inputs.

    A row's inputs and parameters hold from its time until the next that has them.
    reading: options of read_log.
    """
    about = manifest_of(controller)
    if not about.measurements:
        raise InputError(
            f"{about.name} has no measurement to compare a log with. Declare its sensors with "
            "Problem.measure()."
        )
    needed = about.measurements + about.inputs
    known = [p for p in about.parameters if p.name not in names(about.estimated + needed)]
    reading["held"] = names((*about.inputs, *known))
    log = read_log(path, needed, known, about.sample_time, about.time_unit, **reading)
    result = Replay(about, log.notes)
    ny, nu = len(about.measurements), len(about.inputs)
    held = _first_values(log, path, ny, nu, result.notes)
    given, in_force = log.names[ny + nu :], np.full(len(held) - nu, np.nan)
    unmeasured, last = np.full(ny, np.nan), -1

    controller.reset()
    with tqdm(desc="replaying", total=log.table.rows, leave=False, unit="row", disable=None) as bar:
        for rows in log.table.blocks(most=_ROWS_AT_A_TIME):
            values, outcomes = _filled(rows[:, 1 + ny :], held), []
            for row, held in zip(rows, values, strict=True):
                gap, last = int(row[0]) - last - 1, int(row[0])
                for _ in range(gap):
                    controller.observe(unmeasured)
                    controller.skip()
                if given and (moved := np.isfinite(held[nu:]) & (held[nu:] != in_force)).any():
                    in_force = held[nu:]
                    controller.set_parameters(
                        {given[i]: in_force[i] for i in np.flatnonzero(moved)}
                    )
                outcomes.append((controller.observe(row[1 : 1 + ny]), controller.step()))
                controller.set_previous_input(held[:nu])
            _record(result, rows, values[:, :nu], outcomes)
            bar.update(len(rows))
    result.gaps = last + 1 - log.table.rows
    return result


def _filled(values: Array, before: Array) -> Array:
    """With each NaN replaced by the last number above it."""
    values = np.vstack([before, values])
    known = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    return np.take_along_axis(values, np.maximum.accumulate(known), axis=0)[1:]


def _first_values(log: Log, path: PathLike, ny: int, nu: int, notes: list[str]) -> Array:
    """Of the inputs and parameters; each also stands for the rows before it."""
    first, counts = np.full(len(log.names), np.nan), np.zeros(len(log.names), dtype=int)
    for block in log.table.blocks():
        values = block[:, 1:]
        present = ~np.isnan(values)
        earliest = values[present.argmax(axis=0), range(len(first))]
        first, counts = np.where(counts, first, earliest), counts + present.sum(axis=0)
    if not counts[:ny].any():
        raise InputError(f"{path}: no measurement has a number in any row. Export the log again.")
    for i, name in enumerate(log.names[ny:], ny):
        if not counts[i] and i < ny + nu:
            raise InputError(f"{path}: the input {name!r} has no number in any row. Fill it in.")
        if 0 < counts[i] < log.table.rows:
            notes.append(f"{name} has no value in {log.table.rows - counts[i]} rows, and was held.")
    if given := [name for i, name in enumerate(log.names) if i >= ny + nu and counts[i]]:
        notes.append(f"Parameters set from the log: {', '.join(given)}.")
    return first[ny:]


def _record(result: Replay, rows: Array, applied: Array, outcomes: list[tuple[Any, Any]]) -> None:
    """A block at a time, since to decode each row by itself would take longer than to solve it."""
    about, count = result.manifest, len(rows)
    found = np.frombuffer(
        b"".join(fields_of(each).tobytes() for each, _ in outcomes), about.records["estimate"]
    )
    size = len(about.states + about.estimated)
    parts = {key: found[key] for key in ("x", "innovation", "innovation_spread", "rejected")}
    parts["parameters"] = found["parameters"] if about.estimated else np.empty((count, 0))
    parts["spread"] = np.sqrt(found["covariance"].reshape(count, -1)[:, :: size + 1])
    parts |= {"step": rows[:, 0], "y": rows[:, 1 : 1 + len(about.measurements)], "applied": applied}
    parts["u"] = np.array([step.u for _, step in outcomes])
    statuses = [(step.status, estimate.status) for estimate, step in outcomes]
    for key, words in zip(_WORDS, zip(*statuses, strict=True), strict=True):
        parts[key] = np.array([result.words.setdefault(word, len(result.words)) for word in words])
    result.table.extend(np.column_stack([parts[key] for key in result.groups]))
    result.statuses.update(status for status, _ in statuses)
    for k, (estimate, step), (status, estimated) in zip(
        rows[:, 0], outcomes, statuses, strict=True
    ):
        failed = [estimate] * (estimated == "failed") + [step] * (status not in WITH_PLAN)
        result.estimate_failures += estimated == "failed"
        result.old_targets += "old_target" in step.fallbacks
        if failed and len(result.messages) < _MESSAGES_KEPT:
            result.messages[int(k)] = " ".join(each.message for each in failed)
