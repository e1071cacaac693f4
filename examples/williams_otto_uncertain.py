"""Williams-Otto with two uncertain rate constants: an economic cost on an adaptive tree.

The plant is that of Krishnamoorthy, Biegler and Jäschke (2020), after Williams and Otto (1960).
Its best steady state lies on the limit of the by-product G, so the tree has to back off from it.
"""

import casadi as ca

from forestep.gen import RK4, Adaptive, Problem
from forestep.study import Scenario

problem = Problem("williams_otto_uncertain", sample_time=60.0, integrator=RK4(substeps=8))
a = problem.state("x_A", min=0, max=1, start=0.15)
b = problem.state("x_B", min=0, max=1, start=0.40)
c = problem.state("x_C", min=0, max=1, start=0.03)
p = problem.state("x_P", min=0, max=1, start=0.10)
e = problem.state("x_E", min=0, max=1, start=0.25)
g = problem.state("x_G", min=0, max=0.08, start=0.07)
feed_b = problem.input("F_B", min=2, max=7, unit="kg/s")
temperature = problem.input("T_R", min=343, max=373, unit="K")
# The reaction that begins the chain and the one that spoils the product, each known to 10 %.
k1 = problem.uncertain("k1", values=[1.6599e6 * share for share in (0.9, 1.0, 1.1)], unit="1/s")
k3 = problem.uncertain("k3", values=[2.6745e12 * share for share in (0.9, 1.0, 1.1)], unit="1/s")

FEED_A = 1.8275  # kg/s
HOLDUP = 2105.0  # kg
r1 = k1 * ca.exp(-6666.7 / temperature) * a * b
r2 = 7.2117e8 * ca.exp(-8333.3 / temperature) * b * c
r3 = k3 * ca.exp(-11111 / temperature) * c * p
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
problem.horizon = Adaptive(min=3, max=30)

# The catalyst changes twice: to the worst case for G, and then to the best.
scenario = Scenario(steps=90, realisations=[4] * 30 + [8] * 30 + [0] * 30)
