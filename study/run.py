"""The record of a closed-loop run."""

import csv
import io
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from forestep.runtime import Plan
from forestep.runtime.manifest import Manifest, names
from forestep.runtime.statuses import WITH_PLAN
from forestep.runtime.values import Array

from .result_files import write_result

FORMAT = 1
_PER_STEP = ("horizon", "status", "iterations", "step_seconds", "feedback_seconds", "delay")


def percentiles(seconds: Any) -> dict[str, float]:
    """The mean, median, 99th percentile and worst of some times."""
    values = [np.mean(seconds), *np.percentile(seconds, [50, 99, 100])]
    return dict(zip(("mean", "median", "p99", "worst"), map(float, values), strict=True))


@dataclass(eq=False)
class Run:
    """The lists have an entry per step. A step that fell in a running solve is "skipped".

    x: the true state before the input acts.
    u: the input computed at that step; without delay, the one applied.
    step_seconds: all work of the sample; feedback_seconds: from measurement to input.
    delay: in samples.
    cost: the sum of the stage costs and the integrated ones, without regularisation.
    ise: per state, the sum of squared distances from the steady state in force.
    violations: the worst crossing of each limit that was crossed, by name.
    diverged: the plant's state stopped being finite, which ended the run.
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
        return {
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
        }

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """A row per step, in UTF-8."""
        about = self.manifest
        variables = [f"x.{v.label}" for v in about.states] + [f"u.{v.label}" for v in about.inputs]
        text = io.StringIO(newline="")
        writer = csv.writer(text)
        writer.writerow(["step", f"time [{about.time_unit}]", *variables, *_PER_STEP, "format"])
        for k, (x, u) in enumerate(zip(self.x, self.u, strict=True)):
            rest = [getattr(self, key)[k] for key in _PER_STEP]
            writer.writerow([k, k * about.sample_time, *x.tolist(), *u.tolist(), *rest, FORMAT])
        write_result(path, text.getvalue().encode())

    def plot(self, path: str | os.PathLike[str]) -> None:
        """States, inputs, horizon and time per sample, with the first predicted tree."""
        from .plots import plot_runs  # matplotlib is slow to import

        plot_runs({"closed loop": self}, path)
