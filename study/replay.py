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
from forestep.runtime.manifest import Manifest, Quantity, names
from forestep.runtime.statuses import WITH_PLAN
from forestep.runtime.values import Array

from .logs.reader import Log, read_log
from .result_files import PathLike, write_table
from .run import FORMAT
from .sensors import BAND
from .spool import Spool

_MESSAGES_KEPT = 20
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
    log = read_log(path, needed, known, about.sample_time, about.time_unit, **reading)
    result = Replay(about, log.notes)
    ny, nu = len(about.measurements), len(about.inputs)
    held = _first_values(log, path, ny, nu, result.notes)
    applied, parameters, given = held[:nu], held[nu:], log.names[ny + nu :]
    in_force, unmeasured, last = np.full(len(given), np.nan), np.full(ny, np.nan), -1

    controller.reset()
    rows = (row for block in log.table.blocks() for row in block)
    for row in tqdm(rows, "replaying", log.table.rows, leave=False, unit="row", disable=None):
        k, y = int(row[0]), row[1 : 1 + ny]
        for _ in range(k - last - 1):
            controller.observe(unmeasured)
            controller.skip()
        result.gaps, last = result.gaps + k - last - 1, k
        np.copyto(held, row[1 + ny :], where=~np.isnan(row[1 + ny :]))
        if (
            given
            and (moved := np.flatnonzero(np.isfinite(parameters) & (parameters != in_force))).size
        ):
            controller.set_parameters({given[i]: parameters[i] for i in moved})
            in_force[:] = parameters
        estimate = controller.observe(y)
        step = controller.step()
        controller.set_previous_input(applied)
        _record(result, k, y, applied, estimate, step)
    return result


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


def _record(result: Replay, k: int, y: Array, applied: Array, estimate: Any, step: Any) -> None:
    statuses, rejected, words = (step.status, estimate.status), estimate.rejected, result.words
    parts = [estimate.x, estimate.parameters, np.sqrt(estimate.covariance.diagonal())]
    parts += [step.u, applied, y, estimate.innovation, estimate.innovation_spread]
    result.table.append(
        [
            k,
            *np.concatenate(parts).tolist(),
            *(each.name in rejected for each in result.manifest.measurements),
            *(words.setdefault(status, len(words)) for status in statuses),
        ]
    )
    result.statuses[statuses[0]] += 1
    failed = [estimate] * (statuses[1] == "failed") + [step] * (statuses[0] not in WITH_PLAN)
    result.estimate_failures += statuses[1] == "failed"
    if failed and len(result.messages) < _MESSAGES_KEPT:
        result.messages[k] = " ".join(each.message for each in failed)
