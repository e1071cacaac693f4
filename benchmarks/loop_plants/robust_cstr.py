"""Klatt-Engell reactor with nine scenarios. Equations and numbers: do-mpc's CSTR example."""

import casadi as ca

from forestep.gen import Problem
from forestep.study import Scenario

problem = Problem("robust_cstr", 0.005, time_unit="h", horizon=20, robust_horizon=1)
a = problem.state("cA", min=0.1, max=2, start=0.8, unit="mol/l")
b = problem.state("cB", min=0.1, max=2, start=0.5, unit="mol/l")
vessel = problem.state("TR", min=50, start=134.14, unit="°C")
jacket = problem.state("TJ", min=50, max=140, start=130, unit="°C")
flow = problem.input("F", min=5, max=100, start=0, unit="1/h")
duty = problem.input("Q", min=-8500, max=0, start=0, unit="kJ/h")
side_energy = problem.uncertain("side_energy", [1, 1.05, 0.95])
main_rate = problem.uncertain("main_rate", [1, 1.1, 0.9])

kelvin = vessel + 273.15
arrhenius = 1.287e12 * ca.exp(-9758.3 / kelvin)
made, lost = main_rate * arrhenius * a, arrhenius * b
dimer = 9.043e9 * ca.exp(-8560 * side_energy / kelvin) * a**2
wall = 4032 * 0.215 * (vessel - jacket)
problem.ode(a, flow * (5.1 - a) - made - dimer)
problem.ode(b, made - lost - flow * b)
heat = 11 * lost + 41.85 * dimer - 4.2 * made - wall / 10.01
problem.ode(vessel, flow * (130 - vessel) + heat / (0.9342 * 3.01))
problem.ode(jacket, (duty + wall) / 10)

# The source's move weights act on scaled inputs, and its slacks are summed over nine scenarios.
problem.constrain(vessel <= 140, soft=9 * 100, name="hot")
problem.minimize((b - 0.6) ** 2)
problem.minimize(
    0.1 * (problem.change(flow) / 100) ** 2 + 1e-3 * (problem.change(duty) / 2000) ** 2
)
problem.final_cost((b - 0.6) ** 2)
scenario = Scenario(steps=50, plant="accurate")
