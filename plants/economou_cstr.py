"""Reversible reaction A <-> B in a stirred tank; economic cost.

Example 1 of Krishnamoorthy, Biegler and Jäschke (2020), after Economou, Morari and Palsson (1986).
"""

import casadi as ca

from forestep.gen import RK4, Adaptive, Ball, Problem, Terminal
from forestep.study import Scenario

problem = Problem("economou_cstr", sample_time=10.0, integrator=RK4(substeps=4))
c_a = problem.state("C_A", min=0, max=1, start=0.5, unit="mol/L")
c_b = problem.state("C_B", min=0, max=1, start=0.5, unit="mol/L")
temperature = problem.state("T", min=300, max=500, start=427, unit="K")
inlet = problem.input("T_i", min=390, max=480, unit="K")

RESIDENCE = 60.0  # s
GAS = 1.987  # cal/(mol K)
HEATING = 5.0  # K L/mol
forward = 5000 * ca.exp(-10000 / GAS / temperature) * c_a
backward = 1e6 * ca.exp(-15000 / GAS / temperature) * c_b
rate = forward - backward
problem.ode(c_a, (1 - c_a) / RESIDENCE - rate)
problem.ode(c_b, -c_b / RESIDENCE + rate)
problem.ode(temperature, (inlet - temperature) / RESIDENCE + HEATING * rate)

problem.minimize(-2.009 * c_b + (1.657e-3 * (inlet - 410)) ** 2)
problem.regularize(
    (27 * (c_a - problem.steady(c_a)) ** 2 + 26 * (c_b - problem.steady(c_b)) ** 2) / 2
)
problem.horizon = Adaptive(min=3, max=60)
problem.terminal = Terminal(Q=10, R=1, region=Ball(1.2951e-6))

scenario = Scenario(steps=120, noise=[5e-4, 5e-4, 0.05])
