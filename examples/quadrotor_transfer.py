"""A quadrotor flies to a point with the least effort. The numbers are those of fatrop's example."""

import casadi as ca
import numpy as np

from forestep.gen import Problem, Terminal
from forestep.study import Scenario

STEP = 0.05
problem = Problem("quadrotor_transfer", STEP, horizon=99, terminal=Terminal(cost=False))
tilt = np.r_[[np.inf] * 6, np.pi / 4, np.pi / 4, [np.inf] * 4]
# Place, velocity, Euler angles and body rates.
x = problem.state("x", size=12, start=0, min=-tilt, max=tilt)
rotor = problem.input("w", size=4, min=0, max=600, start=np.sqrt(9.81 / 4e-5))
(sr, sp), (cr, cp) = ca.vertsplit(ca.sin(x[6:8])), ca.vertsplit(ca.cos(x[6:8]))
p, q, r = ca.vertsplit(x[9:])
lift = 1e-5 * rotor**2
rate = ca.vertcat(
    x[3:6],
    ca.sum1(lift) * ca.vertcat(-sp, cp * sr, cp * cr) - ca.DM([0, 0, 9.81]),
    p + (sr * q + cr * r) * sp / cp,
    cr * q - sr * r,
    (sr * q + cr * r) / cp,
    25 * (lift[1] - lift[3]) - q * r,
    25 * (lift[2] - lift[0]) + p * r,
    5 * (lift[0] - lift[1] + lift[2] - lift[3]),
)
problem.next(x, x + STEP * rate)
problem.minimize(ca.sumsqr(rotor / 600))
problem.final_constraint(x == np.r_[5, 5, 2, np.zeros(9)], name="arrive")

scenario = Scenario(steps=1)
