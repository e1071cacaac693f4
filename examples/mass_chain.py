"""Sixteen masses between two walls, joined by stiffening springs and pushed at both ends."""

import casadi as ca
import numpy as np

from forestep.gen import Problem
from forestep.study import Scenario

MASSES = 16
bow = 0.5 * np.sin(np.pi * np.arange(1, MASSES + 1) / (MASSES + 1))

problem = Problem("mass_chain", sample_time=0.25)
shift = problem.state("shift", size=MASSES, min=-0.6, max=0.6, start=bow, unit="m")
speed = problem.state("speed", size=MASSES, start=0, unit="m/s")
push = problem.input("push", size=2, min=-1, max=1, unit="N")

stretch = ca.diff(ca.vertcat(0, shift, 0))
tension = 10 * stretch + 20 * stretch**3
problem.ode(shift, speed)
problem.ode(
    speed, ca.diff(tension) - 0.1 * speed + ca.vertcat(push[0], np.zeros(MASSES - 2), push[1])
)

problem.minimize(ca.sumsqr(shift) + ca.sumsqr(speed) + 0.1 * ca.sumsqr(push))

scenario = Scenario(steps=80)
