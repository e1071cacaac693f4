"""Swing-up past an obstacle, as a DAE. Equations and numbers: do-mpc's double_inverted_pendulum."""

import casadi as ca
import numpy as np

from forestep.gen import Problem
from forestep.study import Scenario

problem = Problem("double_pendulum", 0.04, horizon=100, robust_horizon=0)
cart = problem.state("cart", start=0)
angle = problem.state("angle", size=2, start=0.9 * np.pi)
speed = problem.state("speed", start=0)
spin = problem.state("spin", size=2, start=0)
accel = problem.algebraic("accel", size=3)
force = problem.input("force", min=-4, max=4, start=0)
goal = problem.parameter("goal", -0.8)

ROD, G = 0.2, 9.80665
INERTIA = ROD * 0.25**2 / 3
lower, upper, coupling = ROD * 0.75, ROD * 0.25, ROD * 0.125
s, c, gap = ca.sin(angle), ca.cos(angle), angle[0] - angle[1]
masses = ca.blockcat(
    [
        [0.6 + 2 * ROD, lower * c[0], upper * c[1]],
        [lower * c[0], ROD * 0.3125 + INERTIA, coupling * ca.cos(gap)],
        [upper * c[1], coupling * ca.cos(gap), ROD * 0.0625 + INERTIA],
    ]
)
loads = ca.vertcat(
    force + lower * spin[0] ** 2 * s[0] + upper * spin[1] ** 2 * s[1],
    G * lower * s[0] - coupling * spin[1] ** 2 * ca.sin(gap),
    G * upper * s[1] + coupling * spin[0] ** 2 * ca.sin(gap),
)
problem.equation(masses @ accel - loads)
problem.ode(cart, speed)
problem.ode(angle, spin)
problem.ode(speed, accel[0])
problem.ode(spin, accel[1:])

joint = ca.vertcat(cart, 0)
for i in range(3):
    problem.constrain(ca.norm_2(joint - ca.DM([0, 0.6])) >= 0.315, name=f"clear{i}")
    if i < 2:
        joint = joint + 0.5 * ca.vertcat(s[i], c[i])

potential = G * (lower * c[0] + upper * c[1])
rates = ca.vertcat(speed, spin)
# The source gives the upper rod's rotation the lower rod's rate; that is kept.
kinetic = (ca.bilin(masses, rates, rates) + INERTIA * (spin[0] ** 2 - spin[1] ** 2)) / 2
problem.minimize(10 * (cart - goal) ** 2 - potential + 0.1 * problem.change(force) ** 2)
problem.final_cost(kinetic - potential)
scenario = Scenario(steps=240, changes={101: {"goal": 0.8}}, plant="accurate")
