"""A quadrotor flies to (5, 5, 2) with least rotor effort.

Numbers from fatrop's quadrotor example. A previewed 0/1 parameter stands in for the terminal
constraint.
"""

import casadi as ca
import numpy as np

from forestep.gen import Problem, Terminal
from forestep.study import Scenario

DT, N = 0.05, 99
problem = Problem("quadrotor_transfer", DT, horizon=N, terminal=Terminal(cost=False))
tilt = np.r_[[np.inf] * 6, np.pi / 4, np.pi / 4, [np.inf] * 4]
x = problem.state("x", size=12, start=np.zeros(12), min=-tilt, max=tilt)
rotor = problem.input("w", size=4, min=0, max=600, start=np.sqrt(9.81 / 4e-5))
last = problem.parameter("last", 0.0)
(sr, sp, sy), (cr, cp, cy) = ca.vertsplit(ca.sin(x[6:9])), ca.vertsplit(ca.cos(x[6:9]))
p, q, r = ca.vertsplit(x[9:])
f = 1e-5 * rotor**2
rate = ca.vertcat(
    x[3:6],
    ca.sum1(f) * ca.vertcat(-sp, cp * sr, cp * cr) - ca.DM([0, 0, 9.81]),
    p + (sr * q + cr * r) * sp / cp,
    cr * q - sr * r,
    (sr * q + cr * r) / cp,
    25 * (f[1] - f[3]) - q * r,
    25 * (f[2] - f[0]) + p * r,
    5 * (f[0] - f[1] + f[2] - f[3]),
)
problem.next(x, x + DT * rate)
problem.minimize(ca.sumsqr(rotor / 600))
problem.constrain(last * (x - np.r_[5, 5, 2, np.zeros(9)]), min=0, max=0, name="arrive")
scenario = Scenario(steps=1, changes={0: {"last": [[0.0]] * N + [[1.0]]}})
