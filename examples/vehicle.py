"""A kinematic bicycle follows a moving point, whose path it sees ahead.

At rest a car cannot be steered sideways, so there is no stabilising LQR and the horizon is fixed.
"""

import casadi as ca
import numpy as np

from forestep.gen import Problem
from forestep.study import Scenario

WHEELBASE, PERIOD = 2.7, 0.1  # m, s

problem = Problem("vehicle", sample_time=PERIOD)
position = problem.state("position", size=2, start=[0, 1], unit="m")
heading = problem.state("heading", start=0, unit="rad", period=2 * ca.pi)
speed = problem.state("speed", min=0, max=20, start=8, unit="m/s")
throttle = problem.input("acceleration", min=-4, max=2, start=0, unit="m/s2")
steering = problem.input("steering", min=-0.5, max=0.5, max_change=0.05, start=0, unit="rad")
reference = problem.parameter("reference", [0, 0], unit="m")

turn = speed * ca.tan(steering) / WHEELBASE
problem.ode(position, speed * ca.vertcat(ca.cos(heading), ca.sin(heading)))
problem.ode(heading, turn)
problem.ode(speed, throttle)

problem.constrain(speed * turn, min=-3, max=3, name="lateral_acceleration", between=True)
problem.minimize(ca.sumsqr(position - reference) + 0.1 * throttle**2)
problem.minimize(10 * problem.change(steering) ** 2)

# At each step, the controller is given the rest of a double lane change.
along = 10 * PERIOD * np.arange(150)
path = np.c_[along, 1.75 * (np.tanh((along - 30) / 5) - np.tanh((along - 70) / 5))]
scenario = Scenario(steps=100, changes={k: {"reference": path[k:]} for k in range(100)})
