"""A unicycle drives to (1, 1). Numbers from acados, unicycle."""

import casadi as ca

from forestep.gen import Problem
from forestep.study import Scenario

DT = 0.04
problem = Problem("unicycle", DT, horizon=50)
x = problem.state("x", size=5, start=[0, 0, 0, 0, 0])
force, torque = problem.input("F", min=-10, max=10), problem.input("T")
problem.ode(x, ca.vertcat(x[2] * ca.cos(x[3]), x[2] * ca.sin(x[3]), force, x[4], torque))
miss = ca.dot(ca.DM([1e3, 1e3, 1e-4, 1e-3, 1e-3]), (x - ca.DM([1, 1, 0, 0, 0])) ** 2)
problem.minimize(DT * (miss + 0.5 * force**2 + 0.05 * torque**2))
problem.final_cost(miss)
scenario = Scenario(steps=100)
