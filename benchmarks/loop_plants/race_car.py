"""A model car laps a track.

Numbers from acados, race_cars. A sum of tanh steps replaces the B-spline of the curvature.
"""

from typing import Any

import casadi as ca
import numpy as np

from forestep.gen import Problem
from forestep.study import Scenario

DT, N, LAP = 0.02, 50, 8.7104967
BENDS = [
    (1.0, -4),
    (1.7851, 8),
    (2.5702, -8),
    (3.3552, 4),
    (3.8552, -4),
    (4.2478, 4),
    (4.7478, 4),
    (5.5329, -4),
    (6.0329, -4),
    (6.818, 4),
    (7.818, -4),
    (8.2105, 4),
]
problem = Problem("race_car", DT, horizon=N)
s = problem.state("s", start=-2)
n = problem.state("n", start=0, min=-0.12, max=0.12, soft=100 * DT)
heading, v = problem.state("alpha", start=0), problem.state("v", start=0)
throttle = problem.state("D", start=0, min=-1, max=1)
steer = problem.state("delta", start=0, min=-0.4, max=0.4)
u = problem.input("u", size=2, min=[-10, -2], max=[10, 2])
lead = problem.parameter("lead", -2.0)
bend = sum(
    jump / 2 * (1 + ca.tanh((s - at - lap * LAP) / 0.03))
    for lap in (-1, 0, 1)
    for at, jump in BENDS
)
drive = ((0.28 - 0.05 * v) * throttle - 0.006 * v**2 - 0.011 * ca.tanh(5 * v)) / 0.043
progress = v * ca.cos(heading + steer / 2) / (1 - bend * n)
problem.ode(s, progress)
problem.ode(n, v * ca.sin(heading + steer / 2))
problem.ode(heading, 15.5 * v * steer - bend * progress)
problem.ode(v, drive * ca.cos(steer / 2))
problem.ode(throttle, u[0])
problem.ode(steer, u[1])
problem.constrain(drive, min=-4, max=4, soft=100 * DT, name="along")
problem.constrain(15.5 * v**2 * steer + drive * ca.sin(steer / 2), min=-4, max=4, name="across")
miss = ca.vertcat(s - lead, n, heading, v, throttle, steer) ** 2
problem.minimize(
    0.5
    * (
        ca.dot(ca.DM([0.1, 1e-8, 1e-8, 1e-8, 1e-3, 5e-3]), miss)
        + 1e-3 * u[0] ** 2
        + 5e-3 * u[1] ** 2
    )
)
problem.final_cost(0.5 * DT * ca.dot(ca.DM([5, 10, 1e-8, 1e-8, 5e-3, 2e-3]), miss))


def preview(x: Any) -> dict[str, Any]:
    """The original's reference: 3 m ahead of the car at the end of the horizon."""
    return {"lead": (x[0] + 3 * np.arange(N + 1) / N)[:, None]}


# A Scenario cannot follow the state, so this one holds a reference that moves at 1.6 m/s.
scenario = Scenario(steps=350, changes={k: preview([-2 + 1.6 * DT * k]) for k in range(350)})
