"""Reactor with a level, after Pannocchia and Rawlings (2003); the weights are ours."""

import casadi as ca
import numpy as np

from forestep.gen import Problem
from forestep.study import Scenario

problem = Problem("level_cstr", 1.0, time_unit="min")
c = problem.state("c", min=0, max=1, start=0.8, unit="kmol/m3")
T = problem.state("T", min=280, max=400, start=320, unit="K")
h = problem.state("h", min=0.3, max=1.2, start=0.7, unit="m")
coolant = problem.input("coolant", min=280, max=320, start=300, unit="K")
drain = problem.input("drain", min=0.05, max=0.15, start=0.1, unit="m3/min")
feed = problem.parameter("feed", 0.1)
transfer = problem.parameter("transfer", 54.94)

AREA = np.pi * 0.219**2
burn = 7.2e10 * ca.exp(-8750 / T) * c
problem.ode(c, feed * (1 - c) / (AREA * h) - burn)
problem.ode(
    T, feed * (350 - T) / (AREA * h) + (5e4 * burn + 2 * transfer / 0.219 * (coolant - T)) / 239
)
problem.ode(h, (feed - drain) / AREA)
problem.minimize((c / 0.878 - 1) ** 2 + (h / 0.659 - 1) ** 2)
problem.minimize((problem.change(coolant) / 300) ** 2 + (problem.change(drain) / 0.1) ** 2)
scenario = Scenario(steps=50, plant="accurate")
