"""What is timed, and the targets. A user's plant gets its own scenario and no target."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from forestep.gen import Ball, Problem, design

from ..scenario import Scenario


@dataclass(frozen=True)
class Target:
    """`ours` is to be `ratio` times faster than `peer`, by this statistic of its times.

    `peer` may be "fastest": the converged peer with the least mean time that gives our loop.
    "worst_warm" is the worst sample after the first. "steadiness" needs no peer: it is the median
    feedback time over the 95th percentile.
    """

    ours: str
    peer: str
    ratio: float
    statistic: str = "mean"


@dataclass(frozen=True, eq=False)
class Case:
    """One closed loop. `options` go to generate; `published` is the paper's saving by adapting."""

    problem: Problem
    label: str
    scenario: Scenario
    options: Mapping[str, Any] = field(default_factory=dict)
    targets: tuple[Target, ...] = ()
    published: float | None = None
    advanced_step: bool = False


BESIDE_FASTEST = (Target("hpipm", "fastest", 5), Target("hpipm", "fastest", 3, "worst_warm"))
_OUR_ACADOS = Target("acados", "acados SQP", 1 / 1.1)
_BESIDE_ACADOS = (
    Target("hpipm", "acados SQP", 20),
    Target("hpipm", "acados SQP", 2, "worst"),
    _OUR_ACADOS,
)
_ADAPTIVE = (*_BESIDE_ACADOS, Target("hpipm adaptive", "acados SQP", 20))
_BESIDE_DO_MPC = tuple(
    Target(ours, peer, ratio)
    for peer in ("do-mpc", "do-mpc as it comes")
    for ours, ratio in (("hpipm", 100), ("hpipm adaptive", 250))
)


def cases_for(problem: Problem, scenario: Scenario, built_in: bool) -> list[Case]:
    """The cases of one plant."""
    case = Case(problem, "noise" if scenario.noise is not None else "scenario", scenario)
    match problem.name if built_in else None:
        case "economou_cstr":
            wide = {"terminal": replace(problem.terminal, region=Ball(0.01))}  # type: ignore[type-var]
            return [
                replace(
                    case,
                    label="noise, radius 0.01",
                    options=wide,
                    targets=_ADAPTIVE,
                    published=0.79,
                )
            ]
        case "williams_otto":
            hit = replace(case, label="noise and upsets", scenario=_with_upsets(problem, scenario))
            return [replace(case, targets=_ADAPTIVE, published=0.66), hit]
        case "exothermic_cstr":
            # Between its setpoint changes the loop would settle, and leave the solvers no work.
            noisy = replace(scenario, noise=[5e-4, 0.05])
            return [
                replace(case, label="setpoints and noise", scenario=noisy, targets=_BESIDE_ACADOS)
            ]
        case "cooled_cstr" | "quad_tank":
            savings = (0.86, 0.92) if problem.name == "cooled_cstr" else (0.74, 0.33)
            return [
                Case(
                    problem,
                    f"N_R = {depth}",
                    scenario,
                    {"robust_horizon": depth},
                    _BESIDE_DO_MPC,
                    saving,
                )
                for depth, saving in enumerate(savings, 1)
            ]
        case "spring_damper":
            cold = Case(problem, "9,841 nodes, cold", replace(scenario, steps=1), {"horizon": 8})
            loop = Case(problem, "N_R = 2", scenario, {"robust_horizon": 2})
            return [replace(cold, targets=(Target("best", "IPOPT", 15),)), loop]
        case "reactor_column":
            targets = (
                Target("hpipm", "IPOPT", 5),
                Target("hpipm advanced step", "IPOPT", 300, "feedback"),
                Target("hpipm", "acados SQP", 30),
                Target("hpipm advanced step", "hpipm advanced step", 1 / 2, "steadiness"),
                _OUR_ACADOS,
            )
            return [replace(case, targets=targets, advanced_step=True)]
    return [case]


def _with_upsets(problem: Problem, scenario: Scenario) -> Scenario:
    """Every fifth sample, each mass fraction is thrown up to 30 % below its steady value."""
    steady, random = (
        np.array(design(problem).as_dict()["steady_state"]["x"]),
        np.random.default_rng(0),
    )
    pulses = {
        k: steady * random.uniform(0.7, 1.0, len(steady)) for k in range(5, scenario.steps, 5)
    }
    return replace(scenario, pulses=pulses)
