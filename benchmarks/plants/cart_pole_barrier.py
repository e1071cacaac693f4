"""Cart-pole with a logarithmic wall in the cost.

Numbers from acados, tests/test_nan_globalization.
"""

import casadi as ca
import numpy as np

from forestep.gen import Problem
from forestep.study import Scenario


def cart_pole(x: ca.SX, force: ca.SX) -> ca.SX:
    s, c, spin = ca.sin(x[1]), ca.cos(x[1]), x[3]
    mass = 1.1 - 0.1 * c**2
    push = force - 0.08 * s * spin**2
    return ca.vertcat(
        x[2], spin, (push + 0.981 * s * c) / mass, (push * c + 1.1 * 9.81 * s) / (0.8 * mass)
    )


DT = 0.05
problem = Problem("cart_pole_barrier", DT, horizon=20)
x = problem.state("x", size=4, start=[0, np.pi, 0, 0])
force = problem.input("F", min=-80, max=80)
problem.ode(x, cart_pole(x, force))
miss = ca.dot(ca.DM([1e3, 1e3, 1e-2, 1e-2]), x**2)
problem.minimize(DT * (miss + 1e-2 * force**2 - ca.log(ca.fmax(1 - x[0], 0))))
problem.final_cost(miss)
scenario = Scenario(steps=60)
