"""Current control of a reluctance motor, a DAE. Numbers from acados, rsm_example."""

import casadi as ca
import numpy as np

from forestep.gen import Problem
from forestep.study import Scenario

DT, LIMIT = 8e-4, 580 * 2 / 3


def flux(d: ca.SX, q: ca.SX) -> ca.SX:
    return ca.vertcat(
        -4.215858085639979e-3 * d
        + 0.8834738694115108
        * ca.exp(-8.413493151721978e-5 * q**2)
        * ca.atan(0.1416834085282644 * d),
        1.04488335702649e-2 * q + 6.649036351062812e-2 * ca.exp(-(d**2) / 72) * ca.atan(q),
    )


problem = Problem("reluctance_motor", DT, horizon=2)
psi = problem.state("psi", size=2, start=[0, 0])
side = LIMIT * np.sqrt(3) / 2
u = problem.input("u", size=2, min=[-np.inf, -side], max=[np.inf, side])
current = problem.algebraic("i", size=2)
speed = problem.parameter("speed", 300.0)


def turn(v: ca.SX) -> ca.SX:
    return ca.vertcat(v[1], -v[0])


problem.ode(psi, u - 0.4 * current + speed * turn(psi))
problem.equation(psi - flux(current[0], current[1]))
wanted = flux(-20.0, 20.0)
holding = 0.4 * ca.DM([-20, 20]) - speed * turn(wanted)
problem.minimize(DT / 2 * (500 * ca.sumsqr(psi - wanted) + 1e-4 * ca.sumsqr(u - holding)))
problem.final_cost(0.5e-3 * ca.sumsqr(psi - wanted))
problem.constrain(ca.sumsqr(u), max=0.999 * side**2, name="circle")
problem.constrain(
    ca.vertcat(u[1] + 3**0.5 * u[0], u[1] - 3**0.5 * u[0]),
    min=-2 * side,
    max=2 * side,
    name="hexagon",
)
scenario = Scenario(steps=100, changes={34: {"speed": 150.0}, 50: {"speed": 300.0}})
