"""The study of Wan et al. (2011): traditional tolerances beside reduced precision."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from forestep.runtime import Controller
from forestep.runtime.controller import manifest_of
from forestep.runtime.precision import LEAST_SINGLE_TOLERANCE

from .loop import run_loop
from .plant import Plant
from .run import FORMAT
from .scenario import Delay, Scenario
from .tables import table

TOLERANCES = tuple(10.0**-k for k in range(1, 10))
_REPEATS = 5


def precision_study(
    controller: Controller, scenario: Scenario, threshold: float = 0.5, delay: Delay | None = None
) -> dict[str, Any]:
    """Run the feasible solver under each rule, without delay and on a slow processor.

    By default, a sample on that processor lasts three quarters of the iterations that the hardest
    solve needs under the traditional rule at 1e-6, so that rule misses samples.
    """
    plant, before = Plant(controller, scenario), controller.settings
    # The KKT test is put out of the way, so that the rule under study decides.
    least = LEAST_SINGLE_TOLERANCE if manifest_of(controller).precision == "single" else 1e-12
    base = replace(before, solver="feasible", tolerance=least, traditional=None, rps=None)
    rules = {f"traditional {t:.0e}": replace(base, traditional=t) for t in TOLERANCES}
    rules[f"reduced precision {threshold:g}"] = replace(base, rps=threshold)
    rows, iterations = [], {}
    try:
        seconds: dict[str, list[list[float]]] = {name: [] for name in rules}
        for _ in range(_REPEATS):
            runs = {}
            for name, controller.settings in rules.items():
                runs[name] = run_loop(controller, plant)
                seconds[name].append(runs[name].step_seconds)
                iterations[name] = runs[name].iterations
        if delay is None:
            delay = Delay(per_iteration=4 / 3 / max(*iterations["traditional 1e-06"], 1))
        for name, controller.settings in rules.items():
            run, late = runs[name], run_loop(controller, plant, delay=delay)
            rows.append(
                {
                    "rule": name,
                    "iterations": float(np.mean(run.iterations)),
                    "step_seconds": float(np.median(seconds[name], axis=0).mean()),
                    "ise": run.ise.tolist(),
                    "failures": run.failures,
                    "slow_iterations": float(
                        np.mean(
                            [
                                n
                                for n, s in zip(late.iterations, late.status, strict=True)
                                if s != "skipped"
                            ]
                        )
                    ),
                    "slow_ise": late.ise.tolist(),
                    "slow_in_time": late.in_time,
                    "slow_failures": late.failures + late.diverged,
                }
            )
    finally:
        controller.settings = before
    return {"format": FORMAT, "states": controller.states, "delay": vars(delay), "rules": rows}


def describe_precision(study: dict[str, Any]) -> str:
    """A row per rule, and what reduced precision saved."""
    rows = []
    for rule in study["rules"]:
        row = {
            "rule": rule["rule"],
            "iterations": rule["iterations"],
            "mean ms": 1e3 * rule["step_seconds"],
        }
        for prefix, key in (("ISE", "ise"), ("slow: ISE", "slow_ise")):
            row |= {
                f"{prefix} {n}": f"{v:.7g}"
                for n, v in zip(study["states"][:4], rule[key], strict=False)
            }
        rows.append(row | {"slow: in time": f"{rule['slow_in_time']:.1%}"})
    usual, reduced = study["rules"][TOLERANCES.index(1e-6)], study["rules"][-1]
    saved = [
        1 - reduced[key] / usual[key] if usual[key] else 0.0
        for key in ("iterations", "step_seconds")
    ]
    delay = ", ".join(f"{key} = {value:.4g}" for key, value in study["delay"].items() if value)
    return (
        f"{table(rows)}\n\nThe slow processor: {delay}.\n"
        "Beside the traditional rule at 1e-6, reduced "
        f"precision saves {saved[0]:.0%} of the iterations and {saved[1]:.0%} of the time."
    )


def plot_precision(study: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Iterations, timeliness and ISE against the tolerance; reduced precision as a level line."""
    from .plots import panels  # matplotlib is slow to import

    rules, states = study["rules"], study["states"][:2]
    curves = [("iterations per solve", [(r["iterations"], r["slow_iterations"]) for r in rules])]
    curves.append(("share of samples in time", [(1.0, r["slow_in_time"]) for r in rules]))
    curves += [
        (f"ISE of {n}", [(r["ise"][i], r["slow_ise"][i]) for r in rules])
        for i, n in enumerate(states)
    ]
    with panels(path, "Stopping rules of the feasible solver", len(curves), 2, height=3) as axes:
        for axis, (name, values) in zip(axes, curves, strict=True):
            for k, (processor, column) in enumerate(
                zip(("no delay", "slow"), np.array(values).T, strict=True)
            ):
                axis.semilogx(
                    TOLERANCES, column[:-1], "o-", color=f"C{k}", label=f"traditional, {processor}"
                )
                axis.axhline(
                    column[-1],
                    color=f"C{k}",
                    linestyle="--",
                    label=f"reduced precision, {processor}",
                )
            axis.set(xlabel="tolerance of the traditional rule", ylabel=name, xlim=(0.3, 3e-10))
        axes[0].legend()
