"""A synchronous motor runs up into field weakening. Numbers from GRAMPC, PMSM."""

import casadi as ca

from forestep.gen import Problem, Terminal
from forestep.study import Scenario

DT = 1.25e-4
problem = Problem("pmsm", DT, horizon=40, terminal=Terminal(cost=False))
x = problem.state("x", size=4, start=[0, 0, 0, 0])
u = problem.input("u", size=2, min=-323.3162, max=323.3162)
d, q, speed = x[0], x[1], x[2]
problem.ode(
    x,
    ca.vertcat(
        (u[0] - 3.5 * d) / 0.0175 + q * speed,
        (u[1] - 3.5 * q - 0.17 * speed) / 0.0175 - d * speed,
        (13.5 * 0.17 * q - 4e-4 * speed) / 9e-4,
        speed,
    ),
)
problem.minimize(DT * (8 * d**2 + 200 * (q - 9.5) ** 2 + 1e-3 * ca.sumsqr(u)))
problem.constrain(ca.sumsqr(u), max=560**2 / 3, name="voltage")
problem.constrain(d**2 + q**2, max=100, name="current")
scenario = Scenario(steps=800)
