"""Towing kite in a steady wind. Equations: do-mpc's kite example, with its random draws fixed."""

import casadi as ca
import numpy as np

from forestep.gen import Problem
from forestep.study import Scenario

problem = Problem("kite", 0.15, horizon=80, robust_horizon=0)
rise = problem.state("rise", min=0, max=np.pi / 2, start=0.6)
side = problem.state("side", min=-np.pi / 2, max=np.pi / 2, start=0.3)
heading = problem.state("heading", min=-np.pi, max=np.pi, start=0.5)
steer = problem.input("steer", min=-10, max=10, start=0)
wind = problem.uncertain("wind", [11, 8.8, 13.2])

glide = 6.5 - 0.028 * steer**2
pace = wind * glide * ca.cos(rise) / 400
drift = -pace * ca.sin(heading) / ca.sin(rise)
problem.ode(rise, pace * (ca.cos(heading) - ca.tan(rise) / glide))
problem.ode(side, drift)
problem.ode(heading, pace * steer + drift * ca.cos(rise))
height = 400 * ca.sin(rise) * ca.cos(side)
problem.constrain(height >= 100, soft=1e3, name="low")
problem.constrain(height >= 90, name="too_low")
pull = 150 * wind**2 * ca.cos(rise) ** 3 * (glide + 1) * ca.sqrt(glide**2 + 1)
problem.minimize(0.5 * problem.change(steer) ** 2 - pull / 1e4)
problem.final_cost(0)
scenario = Scenario(steps=200, plant="accurate")
