"""The record of a closed-loop run."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from forestep.runtime import Plan
from forestep.runtime.manifest import Manifest, Quantity, names
from forestep.runtime.statuses import WITH_PLAN
from forestep.runtime.values import Array

from .result_files import write_table
from .sensors import BAND

FORMAT = 1
_PER_STEP = ("horizon", "status", "iterations", "step_seconds", "feedback_seconds", "delay")


def percentiles(seconds: Any) -> dict[str, float]:
    """The mean, median, 99th percentile and worst of some times."""
    values = [np.mean(seconds), *np.percentile(seconds, [50, 99, 100])]
    return dict(zip(("mean", "median", "p99", "worst"), map(float, values), strict=True))


@dataclass(eq=False)
class Run:
    """The record of a closed loop. The lists have an entry per step.

    Attributes:
        x: The true state before the input acts.
        u: The input computed at that step. Without a delay, it is the one applied.
        status: The step's status, or "skipped" if it fell in a running computation.
        horizon: The step's horizon.
        reason: Why an adaptive horizon was as long as it was.
        iterations: The step's iterations.
        fallbacks: The step's fallbacks.
        step_seconds: The time of all work of the sample, measured in C.
        feedback_seconds: The time from measurement to input, which is less only with the advanced
            step.
        delay: The step's delay, in samples.
        cost: The sum of the true plant's stage costs and integrated costs, without regularisation.
        ise: Per state, the sum of squared distances from the nominal steady state in force, at the
            true parameters. It is NaN where `true` or `previews` take over 16 values, since each
            needs a solve.
        violations: The worst crossing of each limit that was crossed at a sample, by name.
        messages: The message of each step that failed, by step.
        diverged: Whether the plant's state stopped being finite, which ended the run.
        true: The plant's values of each parameter that drifts, is previewed or is given as true.
        y: With an estimator, the measurements.
        estimate: The estimate of the states, and then of the drifting parameters.
        spread: The standard deviations of that estimate.
        estimate_status: The estimate's status.
    """

    manifest: Manifest = field(repr=False)
    x: list[Array] = field(default_factory=list)
    u: list[Array] = field(default_factory=list)
    horizon: list[int] = field(default_factory=list)
    status: list[str] = field(default_factory=list)
    iterations: list[int] = field(default_factory=list)
    step_seconds: list[float] = field(default_factory=list)
    feedback_seconds: list[float] = field(default_factory=list)
    delay: list[float] = field(default_factory=list)
    fallbacks: list[tuple[str, ...]] = field(default_factory=list)
    cost: float = 0.0
    ise: Any = 0.0
    violations: dict[str, float] = field(default_factory=dict)
    messages: dict[int, str] = field(default_factory=dict)  # of the steps that failed
    diverged: bool = False
    first_plan: Plan | None = field(default=None, repr=False)
    reason: list[str] = field(default_factory=list)
    true: dict[str, list[float]] = field(default_factory=dict)
    y: list[Array] = field(default_factory=list)
    estimate: list[Array] = field(default_factory=list)
    spread: list[Array] = field(default_factory=list)
    estimate_status: list[str] = field(default_factory=list)

    @property
    def estimate_failures(self) -> int:
        """The estimates that fell back on the prediction."""
        return self.estimate_status.count("failed")

    @property
    def accuracy(self) -> dict[str, dict[str, float]]:
        """For all that is estimated: the last truth, estimate and spread, the RMS error, and the
        share of steps with the truth in the band."""
        if not self.estimate:
            return {}
        about, spread = self.manifest, np.array(self.spread)
        truth = np.column_stack([self.x, *(self.true[name] for name in names(about.estimated))])
        error = np.array(self.estimate) - truth
        figures = {"true": truth[-1], "estimate": self.estimate[-1], "spread": spread[-1]}
        figures["rms_error"] = np.sqrt(np.mean(error**2, axis=0))
        figures["in_band"] = np.mean(np.abs(error) <= BAND * spread, axis=0)
        return {
            name: {key: float(values[i]) for key, values in figures.items()}
            for i, name in enumerate(names(about.states + about.estimated))
        }

    @property
    def failures(self) -> int:
        """The steps that fell back on the safe input."""
        return sum(status not in (*WITH_PLAN, "skipped") for status in self.status)

    @property
    def in_time(self) -> float:
        """The share of samples whose own input was ready by the next sample."""
        pairs = zip(self.status, self.delay, strict=True)
        return float(np.mean([status in WITH_PLAN and delay <= 1 for status, delay in pairs]))

    def as_dict(self) -> dict[str, Any]:
        """As `forestep simulate --json` prints it."""
        data = {
            "format": FORMAT,
            "name": self.manifest.name,
            "states": names(self.manifest.states),
            "inputs": names(self.manifest.inputs),
            "cost": self.cost,
            "ise": np.ravel(self.ise).tolist(),
            "in_time": self.in_time,
            "failures": self.failures,
            "violations": self.violations,
            "diverged": self.diverged,
            "x": np.array(self.x).tolist(),
            "u": np.array(self.u).tolist(),
            **{key: getattr(self, key) for key in _PER_STEP},
            "fallbacks": [list(each) for each in self.fallbacks],
            "messages": {str(step): text for step, text in self.messages.items()},
            "reason": self.reason,
            "true": self.true,
        }
        if self.estimate:
            data |= {
                key: names(getattr(self.manifest, key)) for key in ("measurements", "estimated")
            }
            data |= {
                key: np.array(getattr(self, key)).tolist() for key in ("y", "estimate", "spread")
            }
            data |= {
                key: getattr(self, key)
                for key in ("estimate_status", "estimate_failures", "accuracy")
            }
        return data

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row per step to `path`, in UTF-8.

        This replaces its own last result. Any other file there is renamed to end in .bak, with a
        warning.
        """
        about, steps = self.manifest, range(len(self.x))

        def each(prefix: str, group: tuple[Quantity, ...], rows: list[Array]) -> dict[str, Any]:
            titles = [f"{prefix}.{variable.label}" for variable in group]
            return dict(zip(titles, np.transpose(rows).tolist(), strict=False))

        columns: dict[str, Any] = {"step": steps}
        columns[f"time [{about.time_unit}]"] = [k * about.sample_time for k in steps]
        columns |= each("x", about.states, self.x) | each("u", about.inputs, self.u)
        columns |= {key: getattr(self, key) for key in _PER_STEP}
        columns["format"] = [FORMAT] * len(steps)
        labels = {variable.name: variable.label for variable in about.parameters + about.uncertain}
        columns |= {f"true.{labels[name]}": values for name, values in self.true.items()}
        if self.estimate:
            columns |= each("y", about.measurements, self.y)
            for key in ("estimate", "spread"):
                columns |= each(key, about.states + about.estimated, getattr(self, key))
            columns["estimate_status"] = self.estimate_status
        write_table(path, [columns, *zip(*columns.values(), strict=True)])

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Plot states, inputs, horizon and time per sample, with the first plan, to `path`.

        A file in the way is treated as in `write_csv`.
        """
        from .plots import plot_runs  # matplotlib is slow to import

        plot_runs({"closed loop": self}, path)
