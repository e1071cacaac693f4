"""A model car laps a track whose curvature is a spline. The numbers are from acados's race_cars."""

import casadi as ca
import numpy as np

from forestep.gen import Problem
from forestep.study import Scenario

STEP, STAGES, LAP = 0.02, 50, 8.7104967
# Where along a lap the curvature changes, and by how much. A change takes about 6 cm.
BENDS = [1, 1.7851, 2.5702, 3.3552, 3.8552, 4.2478, 4.7478, 5.5329, 6.0329, 6.818, 7.818, 8.2105]
CHANGES = [-4, 8, -8, 4, -4, 4, 4, -4, -4, 4, -4, 4]
along = np.linspace(0, LAP, 1001)
measured = (1 + np.tanh(np.subtract.outer(along, BENDS) / 0.03)) / 2 @ CHANGES
curvature = ca.interpolant("curvature", "bspline", [along], measured)

problem = Problem("race_car", STEP, horizon=STAGES)
s = problem.state("s", start=-2)
n = problem.state("n", start=0, min=-0.12, max=0.12, soft=100 * STEP)
heading, v = problem.state("alpha", start=0), problem.state("v", start=0)
throttle = problem.state("D", start=0, min=-1, max=1)
steer = problem.state("delta", start=0, min=-0.4, max=0.4)
u = problem.input("u", size=2, min=[-10, -2], max=[10, 2])
lead = problem.parameter("lead", -2.0)  # where the car should be

bend = curvature(s - LAP * ca.floor(s / LAP))
drive = ((0.28 - 0.05 * v) * throttle - 0.006 * v**2 - 0.011 * ca.tanh(5 * v)) / 0.043
progress = v * ca.cos(heading + steer / 2) / (1 - bend * n)
problem.ode(s, progress)
problem.ode(n, v * ca.sin(heading + steer / 2))
problem.ode(heading, 15.5 * v * steer - bend * progress)
problem.ode(v, drive * ca.cos(steer / 2))
problem.ode([throttle, steer], u)
problem.constrain(drive, min=-4, max=4, soft=100 * STEP, name="along")
across = 15.5 * v**2 * steer + drive * ca.sin(steer / 2)
problem.constrain(across, min=-4, max=4, name="across", between=True)

miss = ca.vertcat(s - lead, n, heading, v, throttle, steer) ** 2
problem.minimize(ca.dot(ca.DM([0.1, 1e-8, 1e-8, 1e-8, 1e-3, 5e-3]), miss) / 2)
problem.minimize(ca.dot(ca.DM([1e-3, 5e-3]), u**2) / 2)
problem.final_cost(STEP * ca.dot(ca.DM([5, 10, 1e-8, 1e-8, 5e-3, 2e-3]), miss) / 2)

# The lead moves at 1.6 m/s, and gains 3 m over each horizon.
ahead = np.linspace(0, 3, STAGES + 1)
scenario = Scenario(
    steps=350, changes={k: {"lead": -2 + 1.6 * STEP * k + ahead} for k in range(350)}
)
