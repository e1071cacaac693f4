"""Small plants for the tests of the FMU, the ROS 2 node and the python-control block.

Each has its dynamics again in NumPy, so a loop through another tool owes nothing to `simulate`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from forestep.gen import Adaptive, Problem, generate
from forestep.study import Scenario

ODD_UNIT = "</Real><a b=\"c\">&amp; ]]> 'µ°' %s {{ 1 }} */\n#"
A = np.array([[0.9, 0.2], [-0.1, 0.8]])
OTHER_A = np.array([[0.85, 0.3], [-0.05, 0.7]])
WAVE = np.c_[0.5 * np.sin(0.4 * np.arange(40)), 0.1 * np.cos(0.3 * np.arange(40))]


@dataclass(frozen=True)
class Case:
    problem: Problem
    scenario: Scenario
    start: list  # of the true state, with the values in a dead time last
    advance: Callable  # from the step, the state and the input
    read: Callable

    def controller(self, **options):
        return generate(self.problem, backend="standalone", **options)


def tank():
    """A tree, an adaptive horizon, a limit on the change, and a setpoint that moves."""
    p = Problem("tank", sample_time=0.1, horizon=Adaptive(3, 12), robust_horizon=1)
    level = p.state("level", min=0.2, max=3, start=1.0, unit="m")
    inflow = p.input("inflow", min=0, max=1, max_change=0.2, start=0.25, unit="m3/s")
    outlet, setpoint = (
        p.uncertain("outlet", [0.28, 0.3, 0.32]),
        p.parameter("setpoint", 2.0, unit="m"),
    )
    p.next(level, level + 0.5 * (inflow - outlet * ca.sqrt(level)))
    p.minimize((level - setpoint) ** 2 + 0.1 * p.change(inflow) ** 2)
    scenario = Scenario(steps=20, changes={10: {"setpoint": 1.5}})
    return Case(p, scenario, [1.0], lambda k, x, u: x + 0.5 * (u - 0.3 * np.sqrt(x)), lambda x: x)


def pipe():
    """An estimator of a drifting loss, behind a dead time, with time in minutes."""
    p = Problem("pipe", sample_time=0.5, time_unit="min", horizon=8)
    heat = p.input("heat", min=0, max=3, start=0)
    temperature = p.state("temperature", start=0, noise=0.01, unit="°C")
    loss, goal = p.parameter("loss", 0.0, drift=0.02), p.parameter("goal", 1.0)
    p.next(temperature, 0.7 * temperature + 0.3 * (p.delayed(heat, 2) - loss))
    p.minimize((temperature - goal) ** 2 + 0.1 * p.change(heat) ** 2)
    p.measure("probe", ca.vertcat(temperature, 2 * temperature + 1), noise=0.05)
    return Case(
        p,
        Scenario(steps=20, start=[0.2], true={"loss": 0.3}, changes={12: {"goal": 1.4}}),
        [0.2, 0, 0],
        lambda k, x, u: np.r_[0.7 * x[0] + 0.3 * (x[2] - 0.3), u, x[1]],
        lambda x: np.array([x[0], 2 * x[0] + 1]),
    )


def mixer():
    """A matrix, a previewed vector, odd units, and names that the bridges have a use for."""
    p = Problem("fmu", sample_time=0.25, time_unit=ODD_UNIT, horizon=5)
    x = p.state("time", size=2, start=[1, 0], unit=ODD_UNIT)
    u = p.input("status", size=2, min=-0.5, max=0.5, start=0, unit="a\x00b")
    matrix, wave = p.parameter("use_sim_time", A), p.parameter("preview", [0.0, 0.0], unit="<")
    p.next(x, matrix @ x + u)
    p.minimize(ca.sumsqr(x - wave) + 0.5 * ca.sumsqr(u))
    return Case(
        p,
        Scenario(steps=12, previews={"preview": WAVE}, changes={6: {"use_sim_time": OTHER_A}}),
        [1.0, 0.0],
        lambda k, x, u: (A if k < 6 else OTHER_A) @ x + u,
        lambda x: x,
    )


CASES = {"tank": tank, "pipe": pipe, "mixer": mixer}


def closed_loop(case, control, steps=None):
    """The inputs that `control(k, measured)` gives."""
    x, inputs = np.array(case.start, dtype=float), []
    for k in range(steps or case.scenario.steps):
        inputs.append(np.array(control(k, case.read(x))))
        x = case.advance(k, x, inputs[-1])
    return np.array(inputs)


def assert_same(ours, theirs, within=1e-9):
    """The plant in NumPy differs from CasADi's by rounding."""
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=within)
