"""A cart-pole on a short track, with a weak motor."""

import casadi as ca
import numpy as np

from forestep.gen import RK4, Problem, Terminal
from forestep.study import Scenario

problem = Problem(
    "cart_pole_track", 0.04, integrator=RK4(2), horizon=50, terminal=Terminal(cost=False)
)
reach = np.array([1.2, np.inf, np.inf, np.inf])
x = problem.state("x", size=4, min=-reach, max=reach, start=[0, 3, 0, 0])
force = problem.input("force", min=-12, max=12, start=0)
s, c = ca.sin(x[1]), ca.cos(x[1])
push = (force + 0.3 * s * (0.5 * x[3] ** 2 - 9.81 * c)) / (1 + 0.3 * s**2)
problem.ode(x, ca.vertcat(x[2], x[3], push, (9.81 * s - push * c) / 0.5))
problem.minimize(x[0] ** 2 + 5 * x[1] ** 2 + 0.05 * ca.sumsqr(x[2:]) + 0.01 * force**2)
scenario = Scenario(steps=100)
