"""A planar VTOL aircraft changes position.

Numbers from GRAMPC, VTOL; the sample is one stage of its grid.
"""

import casadi as ca

from forestep.gen import Problem
from forestep.study import Scenario

DT = 2.5 / 40
problem = Problem("vtol", DT, horizon=40)
x = problem.state("x", size=6, start=[100 / 9.81, 0, 200 / 9.81, 0, 0, 0])
u = problem.input("u", size=2, min=[0, -6], max=[3, 6])
s, c = ca.sin(x[4]), ca.cos(x[4])
problem.ode(
    x, ca.vertcat(x[1], 0.1 * c * u[1] - s * u[0], x[3], c * u[0] + 0.1 * s * u[1] - 1, x[5], u[1])
)
miss = ca.sumsqr(x - ca.DM([0, 0, 100 / 9.81, 0, 0, 0]))
problem.minimize(DT * (miss + 0.01 * ca.sumsqr(u - ca.DM([1, 0]))))
problem.final_cost(miss)
scenario = Scenario(steps=128)
