"""A pole is swung up in the least time. The numbers are those of acados's time-optimal example."""

import casadi as ca
from numpy import pi

from forestep.gen import Problem
from forestep.study import Scenario

problem = Problem("cart_pole_fastest", sample_time=0.01, horizon=100)
place = problem.state("place", min=-1, max=1, start=0)
angle = problem.state("angle", start=pi)
speed, spin = problem.state("speed", min=-2, max=2, start=0), problem.state("spin", start=0)
force = problem.input("F", min=-5, max=5, start=0)
s, c = ca.sin(angle), ca.cos(angle)
mass, push = 1.1 - 0.1 * c**2, force - 0.08 * s * spin**2
problem.ode([place, angle], [speed, spin])
problem.ode(speed, (push + 0.981 * s * c) / mass)
problem.ode(spin, (push * c + 1.1 * 9.81 * s) / (0.8 * mass))
problem.final_cost(problem.duration())
problem.final_constraint(ca.vertcat(angle, speed, spin) == 0, name="arrive")

scenario = Scenario(steps=1)
