"""A crane moves its load in the least time. The numbers are those of acados's crane example.

Each stage's length is an input, so that seven stages find the exact instants to switch at. With
duration(), the stages would be equal, and many more would be needed to come as close.
"""

import casadi as ca

from forestep.gen import Problem, Terminal
from forestep.study import Scenario

problem = Problem("crane_fastest", sample_time=1.0, horizon=7, terminal=Terminal(cost=False))
x = problem.state("x", size=4, start=[2, 0, 2, 0])  # the trolley and the load: place and speed
push = problem.input("a", min=-10, max=10, start=0.1)
span = problem.input("dt", min=1e-3, max=2, start=0.5)
problem.ode(x, span * ca.vertcat(x[1], push, x[3], 0.9 * (x[0] - x[2]) - 1e-3 * x[3]))
problem.minimize(span)
problem.final_constraint(x == 0, name="arrive")

scenario = Scenario(steps=1)
