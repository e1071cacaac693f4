"""Two links with a motor at the elbow; zero is upright."""

import casadi as ca

from forestep.gen import RK4, Problem, Terminal
from forestep.study import Scenario

problem = Problem("acrobot", 0.04, integrator=RK4(2), horizon=60, terminal=Terminal(cost=False))
x = problem.state("x", size=4, start=[2.5, 0, 0, 0])
torque = problem.input("torque", min=-15, max=15, start=0)
q1, q2, w1, w2 = ca.vertsplit(x)
c2, s2 = ca.cos(q2), ca.sin(q2)
inertia = ca.blockcat([[1.67 + c2, 0.33 + 0.5 * c2], [0.33 + 0.5 * c2, 0.33]])
swing = ca.vertcat(-0.5 * s2 * (2 * w1 * w2 + w2**2), 0.5 * s2 * w1**2)
weight = 9.81 * ca.vertcat(1.5 * ca.sin(q1) + 0.5 * ca.sin(q1 + q2), 0.5 * ca.sin(q1 + q2))
problem.ode(
    x, ca.vertcat(w1, w2, ca.solve(inertia, ca.vertcat(0, torque) - swing + weight - 0.1 * x[2:]))
)
problem.minimize(2 * ca.sumsqr(x[:2]) + 0.1 * ca.sumsqr(x[2:]) + 0.02 * torque**2)
scenario = Scenario(steps=100)
