"""A tumbling quadrotor returns to a hover; its attitude is a quaternion."""

import casadi as ca

from forestep.gen import RK4, Problem, Terminal
from forestep.study import Scenario

problem = Problem(
    "quadrotor_recovery", 0.05, integrator=RK4(2), horizon=30, terminal=Terminal(cost=False)
)
p = problem.state("p", size=3, start=[2, -1, 1])
v = problem.state("v", size=3, start=0)
q = problem.state("q", size=4, start=[0.6, 0.8, 0, 0])
w = problem.state("w", size=3, min=-8, max=8, start=0)
thrust = problem.input("thrust", size=4, min=0, max=6, start=1.839)
up = ca.vertcat(
    2 * (q[1] * q[3] + q[0] * q[2]),
    2 * (q[2] * q[3] - q[0] * q[1]),
    1 - 2 * (q[1] ** 2 + q[2] ** 2),
)
inertia = ca.DM([0.0025, 0.0021, 0.0043])
torque = (
    ca.DM([[0.11, -0.11, -0.11, 0.11], [-0.11, -0.11, 0.11, 0.11], [0.02, -0.02, 0.02, -0.02]])
    @ thrust
)
problem.ode(p, v)
problem.ode(v, up * ca.sum1(thrust) / 0.75 - ca.DM([0, 0, 9.81]))
problem.ode(q, 0.5 * ca.vertcat(-ca.dot(q[1:], w), q[0] * w + ca.cross(q[1:], w)))
problem.ode(w, (torque - ca.cross(w, inertia * w)) / inertia)
problem.minimize(10 * ca.sumsqr(p) + ca.sumsqr(v) + 5 * ca.sumsqr(q - ca.DM([1, 0, 0, 0])))
problem.minimize(0.1 * ca.sumsqr(w) + 0.1 * ca.sumsqr(thrust - 1.839))
scenario = Scenario(steps=80)
