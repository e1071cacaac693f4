"""Williams-Otto reactor; economic cost, with its optimum on a purity limit.

Example 2 of Krishnamoorthy, Biegler and Jäschke (2020), after Williams and Otto (1960).
"""

import casadi as ca

from forestep.gen import RK4, Adaptive, Ball, Problem, Terminal
from forestep.study import Scenario

problem = Problem("williams_otto", sample_time=60.0, integrator=RK4(substeps=8))
a = problem.state("x_A", min=0, max=1, start=0.15)
b = problem.state("x_B", min=0, max=1, start=0.40)
c = problem.state("x_C", min=0, max=1, start=0.03)
p = problem.state("x_P", min=0, max=1, start=0.10)
e = problem.state("x_E", min=0, max=1, start=0.25)
g = problem.state("x_G", min=0, max=0.08, start=0.07)
feed_b = problem.input("F_B", min=2, max=7, unit="kg/s")
temperature = problem.input("T_R", min=343, max=373, unit="K")

FEED_A = 1.8275  # kg/s
HOLDUP = 2105.0  # kg
r1 = 1.6599e6 * ca.exp(-6666.7 / temperature) * a * b
r2 = 7.2117e8 * ca.exp(-8333.3 / temperature) * b * c
r3 = 2.6745e12 * ca.exp(-11111 / temperature) * c * p
dilution = (FEED_A + feed_b) / HOLDUP
problem.ode(a, FEED_A / HOLDUP - dilution * a - r1)
problem.ode(b, feed_b / HOLDUP - dilution * b - r1 - r2)
problem.ode(c, -dilution * c + 2 * r1 - 2 * r2 - r3)
problem.ode(p, -dilution * p + r2 - 0.5 * r3)
problem.ode(e, -dilution * e + 2 * r2)
problem.ode(g, -dilution * g + 1.5 * r3)

problem.minimize(79.23 * FEED_A + 118.34 * feed_b - (1043.38 * p + 20.92 * e) * (FEED_A + feed_b))
# Without the weight on F_B, switching it between its bounds beats every steady state.
x = ca.vertcat(a, b, c, p, e, g)
problem.regularize(
    0.05 * ca.sumsqr(x - problem.steady(x)) + 5 * (feed_b - problem.steady(feed_b)) ** 2
)
problem.horizon = Adaptive(min=12, max=60)
problem.terminal = Terminal(Q=10, R=1, region=Ball(5.6162e-4))

scenario = Scenario(steps=60, noise=5e-5)
