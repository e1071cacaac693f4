"""A plant file as a user of the second release wrote it. Never adapt it to a later one."""

import casadi as ca
import numpy as np

from forestep.gen import Collocation, Problem

problem = Problem("crane", 0.25, integrator=Collocation("radau", 3, 2), grid=[1, 1, 2, 2], moves=3)
slew = problem.state("slew", start=1.0, period=2 * np.pi)
speed = problem.state("speed", start=0.0)
torque = problem.input("torque", min=-3, max=3, start=0)
weights = problem.parameter("weights", [[1.0, 0.0], [0.0, 0.5]])
friction = ca.interpolant("friction", "bspline", [np.arange(-4.0, 5)], np.tanh(np.arange(-4.0, 5)))
problem.ode(slew, speed)
problem.equation(2 * problem.rate(speed) == torque - 0.3 * friction(speed))
problem.minimize(ca.bilin(weights, ca.vertcat(speed, torque)))
problem.integrate(2 - 2 * ca.cos(slew))
problem.final_cost((problem.duration(min=1, max=6) - 3) ** 2)
problem.final_constraint(ca.sin(slew / 2) ** 2 + speed**2, max=0.05, name="arrival")
