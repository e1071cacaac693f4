"""The level of a tank whose outlet is uncertain. The tutorial adds a gauge and a leak."""

import casadi as ca

from forestep.gen import Problem
from forestep.study import Scenario

problem = Problem("tank", sample_time=10.0)
level = problem.state("level", min=0.5, max=3.0, start=1.0, unit="m")
inflow = problem.input("inflow", min=0.0, max=0.3, max_change=0.05, unit="m3/s")
outlet = problem.uncertain("outlet", values=[0.018, 0.020, 0.022])
setpoint = problem.parameter("setpoint", 2.0)
problem.ode(level, (inflow - outlet * ca.sqrt(2 * 9.81 * level)) / 1.5)
problem.minimize((level - setpoint) ** 2 + 0.1 * problem.change(inflow) ** 2)

scenario = Scenario(
    steps=40, noise=0.005, realisations=[1, 0, 2, 1], changes={20: {"setpoint": 1.2}}
)
