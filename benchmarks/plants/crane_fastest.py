"""Time-optimal crane move with free stage lengths.

Numbers from acados, crane. A previewed 0/1 parameter stands in for the terminal constraint.
"""

import casadi as ca

from forestep.gen import Problem, Terminal
from forestep.study import Scenario

N = 7
problem = Problem("crane_fastest", 1.0, horizon=N, terminal=Terminal(cost=False))
x = problem.state("x", size=4, start=[2, 0, 2, 0])
push = problem.input("a", min=-10, max=10, start=0.1)
span = problem.input("dt", min=1e-3, max=2, start=0.5)
last = problem.parameter("last", 0.0)
problem.ode(x, span * ca.vertcat(x[1], push, x[3], 0.9 * (x[0] - x[2]) - 1e-3 * x[3]))
problem.minimize(span)
problem.constrain(last * x, min=0, max=0, name="arrive")
scenario = Scenario(steps=1, changes={0: {"last": [[0.0]] * N + [[1.0]]}})
