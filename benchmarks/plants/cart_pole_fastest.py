"""Time-optimal swing-up.

Numbers from acados, pendulum_on_cart/ocp/time_optimal_swing_up. The duration is an input held
constant by a previewed mask.
"""

import casadi as ca
import numpy as np

from forestep.gen import Problem, Terminal
from forestep.study import Scenario


def cart_pole(x: ca.SX, force: ca.SX) -> ca.SX:
    s, c, spin = ca.sin(x[1]), ca.cos(x[1]), x[3]
    mass = 1.1 - 0.1 * c**2
    push = force - 0.08 * s * spin**2
    return ca.vertcat(
        x[2], spin, (push + 0.981 * s * c) / mass, (push * c + 1.1 * 9.81 * s) / (0.8 * mass)
    )


N = 100
problem = Problem("cart_pole_fastest", 1 / N, horizon=N, terminal=Terminal(cost=False))
inf = np.inf
x = problem.state(
    "x", size=4, start=[0, np.pi, 0, 0], min=[-1, -inf, -2, -inf], max=[1, inf, 2, inf]
)
force = problem.input("F", min=-5, max=5, start=0)
duration = problem.input("T", min=0, start=1)
last, later = problem.parameter("last", 0.0), problem.parameter("later", 0.0)
problem.ode(x, duration * cart_pole(x, force))
problem.minimize(duration / N)
problem.constrain(later * problem.change(duration), min=0, max=0, name="same")
problem.constrain(last * x[1:], min=0, max=0, name="arrive")
scenario = Scenario(
    steps=1, changes={0: {"last": [[0.0]] * N + [[1.0]], "later": [[0.0]] + [[1.0]] * N}}
)
