"""Swings a pendulum on a cart up from hanging at rest. The angle is 0 when it stands upright."""

import casadi as ca

from forestep.gen import Problem
from forestep.study import Scenario

CART, BOB, LENGTH, GRAVITY = 1.0, 0.1, 0.8, 9.81  # kg, kg, m, m/s2

problem = Problem("cart_pole", sample_time=0.05)
position = problem.state("position", min=-2, max=2, start=0, unit="m")
angle = problem.state("angle", start=ca.pi, unit="rad")
speed = problem.state("speed", start=0, unit="m/s")
spin = problem.state("spin", start=0, unit="rad/s")
force = problem.input("force", min=-25, max=25, unit="N")

sin, cos = ca.sin(angle), ca.cos(angle)
acceleration = (force + BOB * sin * (LENGTH * spin**2 - GRAVITY * cos)) / (CART + BOB * sin**2)
problem.ode(position, speed)
problem.ode(angle, spin)
problem.ode(speed, acceleration)
problem.ode(spin, (GRAVITY * sin - acceleration * cos) / LENGTH)

problem.minimize(10 * position**2 + 10 * angle**2 + 0.1 * (speed**2 + spin**2) + 0.01 * force**2)

scenario = Scenario(steps=80, noise=1e-3)
