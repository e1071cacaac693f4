"""A crane moves its load in the least time. The numbers are those of acados's crane example."""

import casadi as ca

from forestep.gen import Problem
from forestep.study import Scenario

problem = Problem("crane_fastest", sample_time=0.5, horizon=20)
x = problem.state("x", size=4, start=[2, 0, 2, 0])  # the trolley and the load: place and speed
push = problem.input("a", min=-10, max=10, start=0)
problem.ode(x, ca.vertcat(x[1], push, x[3], 0.9 * (x[0] - x[2]) - 1e-3 * x[3]))
problem.final_cost(problem.duration(min=0.01, max=14))
problem.final_constraint(x == 0, name="arrive")

scenario = Scenario(steps=1)
