"""Mass on a nonlinear spring with uncertain damping; a fully branched tree.

Example 1 of Mdoe, Krishnamoorthy and Jäschke (2023), after Raimondo et al. (2009).
"""

import casadi as ca

from forestep.gen import RK4, Adaptive, Ball, Problem, Terminal
from forestep.study import Scenario

problem = Problem("spring_damper", sample_time=0.4, integrator=RK4(substeps=8))
position = problem.state("x1", min=-10, max=10, start=-4, unit="m")
velocity = problem.state("x2", min=-4, max=10, start=4, unit="m/s")
force = problem.input("u", min=-6, max=6, unit="N")
damping = problem.uncertain("h", values=[1, 2, 4], unit="N s/m")

problem.ode(position, velocity)
problem.ode(velocity, force - 0.33 * ca.exp(-position) * position - damping * velocity)

problem.minimize(30 * position**2 + 20 * velocity**2 + force**2)
problem.horizon = Adaptive(min=2, max=8)
problem.robust_horizon = "full"
problem.terminal = Terminal("hard", Q=[30, 20], R=1, K=[1.7409, 2.0959], region=Ball(0.6690))

scenario = Scenario(steps=25, realisations=[1, 0, 2, 2, 0, 1, 0, 0, 2, 1, 1, 2, 0])
