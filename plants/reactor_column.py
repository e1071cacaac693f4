"""Reactor, 41-stage distillation column and recycle; 84 states, economic cost.

From Suwartadi, Kungurtsev and Jäschke (2017), with column A of Skogestad and Postlethwaite (1996).
"""

import casadi as ca
import numpy as np

from forestep.gen import Collocation, Gershgorin, Problem, Terminal, design
from forestep.study import Scenario

# Vessels 0 to 40 are the column from reboiler to condenser.
REBOILER, FEED, CONDENSER, REACTOR = 0, 20, 40, 41
LEVELS = [REBOILER, CONDENSER, REACTOR]


def reactor_column(fresh_feed: float, start: np.ndarray, start_input: np.ndarray) -> Problem:
    """The plant at one fresh feed rate, in kmol/min."""
    p = Problem("reactor_column", sample_time=1.0, time_unit="min", horizon=30)
    p.integrator = Collocation("radau", points=3, substeps=1)
    is_level = np.isin(np.arange(42), LEVELS)
    x = p.state("x", size=42, min=0, max=[0.1] + [1] * 41, start=start[:42])
    holdup = p.state(
        "M", size=42, min=0.3 * is_level, max=1 - 0.3 * is_level, start=start[42:], unit="kmol"
    )
    reflux, boilup, feed, recycle, product = (
        p.input(name, min=0.1, max=top, start=value, unit="kmol/min")
        for name, top, value in zip(
            ["L_T", "V_B", "F", "D", "B"], [10, 4.008, 10, 1, 1], start_input, strict=True
        )
    )
    fresh = p.parameter("F0", fresh_feed, unit="kmol/min")

    total, light = ca.SX.zeros(42), ca.SX.zeros(42)  # d(M)/dt and d(M x)/dt

    def stream(source: int | None, sink: int | None, flow: ca.SX, fraction: ca.SX) -> None:
        for vessel, sign in ((source, -1), (sink, 1)):
            if vessel is not None:
                total[vessel] += sign * flow
                light[vessel] += sign * flow * fraction

    for i in range(CONDENSER):
        stream(i, i + 1, boilup, 1.5 * x[i] / (1 + 0.5 * x[i]))
    for i in range(1, CONDENSER):
        stream(i, i - 1, (3.70629 if i <= FEED else 2.70629) + (holdup[i] - 0.5) / 0.063, x[i])
    stream(CONDENSER, CONDENSER - 1, reflux, x[CONDENSER])
    stream(CONDENSER, REACTOR, recycle, x[CONDENSER])
    stream(REACTOR, FEED, feed, x[REACTOR])
    stream(REBOILER, None, product, x[REBOILER])
    stream(None, REACTOR, fresh, 1)
    light[REACTOR] -= 34.1 / 60 * holdup[REACTOR] * x[REACTOR]
    p.ode(x, (light - x * total) / holdup)
    p.ode(holdup, total)

    p.minimize(fresh + 0.02 * boilup - 2 * product)
    p.regularize(Gershgorin(margin=0.25, balances=ca.vertcat(light, total)))
    # No steady-state equation fixes these two levels.
    p.constrain(holdup[[REBOILER, CONDENSER]] == 0.5, name="steady_levels", steady_only=True)
    p.terminal = Terminal(cost=False)
    return p


# The run starts at the best steady state of a smaller feed.
_guess = np.r_[np.linspace(0.1, 0.9, 41), 0.7, np.full(42, 0.5)]
_before = design(reactor_column(0.29, _guess, np.array([1.2, 2, 1, 0.7, 0.3]))).as_dict()
_start = np.array(_before["steady_state"]["x"])

problem = reactor_column(0.30, _start, _before["steady_state"]["u"])
scenario = Scenario(steps=150, noise=np.r_[np.zeros(42), 0.01 * _start[42:]], plant="accurate")
