"""Klatt-Engell reactor with an uncertain activation energy and a setpoint change.

Example 2 of Mdoe, Krishnamoorthy and Jäschke (2023); constants from Klatt and Engell (1998), as
do-mpc lists them.
"""

import casadi as ca

from forestep.gen import RK4, Adaptive, Ball, Problem, Terminal
from forestep.study import Scenario

problem = Problem("cooled_cstr", sample_time=0.005, time_unit="h", integrator=RK4(substeps=4))
c_a = problem.state("cA", min=0.1, max=5, start=0.8, unit="mol/l")
c_b = problem.state("cB", min=0.1, max=5.9, start=0.5, unit="mol/l")
reactor = problem.state("TR", min=50, max=140, start=134.14, unit="°C")
jacket = problem.state("TJ", min=50, max=180, start=134.0, unit="°C")
flow = problem.input("F", min=0, max=35, start=18.83, unit="1/h")
cooling = problem.input("QJ", min=-8500, max=0, start=-4495.7, unit="kJ/h")
energy = problem.uncertain("E3", values=[8774, 8560, 8346], unit="K")
setpoint = problem.parameter("setpoint", 0.5, unit="mol/l")
problem.operating_point("low", {"setpoint": 0.5})
problem.operating_point("high", {"setpoint": 0.7})

HEAT_CAPACITY = 0.9342 * 3.01  # kJ/(l K)
TRANSFER = 4032 * 0.215  # kJ/(h K)
k1 = 1.287e12 * ca.exp(-9758.3 / (reactor + 273.15))
k3 = 9.043e9 * ca.exp(-energy / (reactor + 273.15))
released = -4.2 * k1 * c_a + 11.0 * k1 * c_b + 41.85 * k3 * c_a**2
exchanged = TRANSFER * (jacket - reactor)
problem.ode(c_a, flow * (5.1 - c_a) - k1 * c_a - k3 * c_a**2)
problem.ode(c_b, -flow * c_b + k1 * (c_a - c_b))
problem.ode(reactor, flow * (130 - reactor) + (exchanged / 10.01 + released) / HEAT_CAPACITY)
problem.ode(jacket, (cooling - exchanged) / (5 * 2.0))

others = ca.vertcat(c_a, reactor, jacket)
problem.minimize((c_b - setpoint) ** 2 + 0.01 * ca.sumsqr(others - problem.steady(others)))
problem.minimize(1e-5 * problem.change(flow) ** 2 + 1e-7 * problem.change(cooling) ** 2)
# Two inputs and one setpoint leave a curve of steady states.
problem.constrain(reactor == 134.14, name="steady_temperature", steady_only=True)
problem.horizon = Adaptive(min=5, max=40)
radii = {"low": [0.1429, 0.1159, 0.0747], "high": [0.1718, 0.1337, 0.0846]}
problem.terminal = Terminal("hard", Q=1, R=[1e-3, 1e-4], region=Ball(radii), linear=False)

scenario = Scenario(
    steps=120, realisations=[1, 0, 2, 2, 0, 1, 0, 0, 2, 1, 1, 2, 0], changes={60: "high"}
)
