"""Plants with sensors, for the benchmark of the estimators."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from forestep.gen import RK4, Ball, Kalman, Problem, Terminal
from forestep.study import Scenario

FRACTIONS = ("x_A", "x_B", "x_C", "x_P", "x_E", "x_G")
FEED_A = 1.8275  # kg/s


def williams_otto(measured: Sequence[str], noise: float, steps: int) -> tuple[Problem, Scenario]:
    """The built-in reactor at its longest horizon, with a feed of A that swings by 2 %.

    With nothing measured it has no estimator, and the noise is on its states.
    """
    problem = Problem("williams_otto_sensed", 60.0, integrator=RK4(substeps=8), horizon=60)
    starts = (0.15, 0.40, 0.03, 0.10, 0.25, 0.07)
    states = {
        name: problem.state(
            name, min=0, max=most, start=start, noise=noise / 5 if measured else None
        )
        for name, start, most in zip(FRACTIONS, starts, [1] * 5 + [0.08], strict=True)
    }
    a, b, c, p, e, g = states.values()
    feed_b = problem.input("F_B", min=2, max=7, unit="kg/s")
    temperature = problem.input("T_R", min=343, max=373, unit="K")
    feed_a = problem.parameter("F_A", FEED_A, drift=2e-3 if measured else None, unit="kg/s")
    holdup = 2105.0
    r1 = 1.6599e6 * ca.exp(-6666.7 / temperature) * a * b
    r2 = 7.2117e8 * ca.exp(-8333.3 / temperature) * b * c
    r3 = 2.6745e12 * ca.exp(-11111 / temperature) * c * p
    dilution = (feed_a + feed_b) / holdup
    problem.ode(a, feed_a / holdup - dilution * a - r1)
    problem.ode(b, feed_b / holdup - dilution * b - r1 - r2)
    problem.ode(c, -dilution * c + 2 * r1 - 2 * r2 - r3)
    problem.ode(p, -dilution * p + r2 - 0.5 * r3)
    problem.ode(e, -dilution * e + 2 * r2)
    problem.ode(g, -dilution * g + 1.5 * r3)
    sales = (1043.38 * p + 20.92 * e) * (feed_a + feed_b)
    problem.minimize(79.23 * feed_a + 118.34 * feed_b - sales)
    x = ca.vertcat(*states.values())
    problem.regularize(
        0.05 * ca.sumsqr(x - problem.steady(x)) + 5 * (feed_b - problem.steady(feed_b)) ** 2
    )
    problem.terminal = Terminal(Q=10, R=1, region=Ball(5.6162e-4))
    for name in measured:
        problem.measure(name, states[name], noise=noise)
    problem.estimator = Kalman(spread=dict.fromkeys(FRACTIONS, 0.01)) if measured else None
    swing = FEED_A * (1 + 0.02 * np.sin(np.arange(steps) / 20))
    return problem, Scenario(steps=steps, noise=noise, true={"F_A": swing})


def gas_reactor(steps: int) -> tuple[Problem, Scenario]:
    """2A -> B of Haseltine and Rawlings (2005), seen by its total pressure. The feed is ours."""
    problem = Problem("gas_reactor", 0.1, integrator=RK4(substeps=2), horizon=10)
    a = problem.state("A", min=0, start=2.0, noise=1e-3)
    b = problem.state("B", min=0, start=2.0, noise=1e-3)
    feed = problem.input("feed", min=0, max=1, start=0.0)
    problem.ode(a, feed - 0.32 * a**2 - 0.05 * a)
    problem.ode(b, 0.16 * a**2 - 0.05 * b)
    problem.minimize((a - 1) ** 2 + 0.1 * problem.change(feed) ** 2)
    problem.measure("pressure", a + b, noise=0.1)
    problem.estimator = Kalman(spread=1.0)
    return problem, Scenario(steps=steps, start=[3.0, 1.0])
