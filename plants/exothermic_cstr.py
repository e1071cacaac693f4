"""Exothermic reactor switched between two unstable operating points.

From Wan et al. (2011), after Henson and Seborg (1997).
"""

import casadi as ca

from forestep.gen import RK4, Problem, Terminal
from forestep.study import Scenario

problem = Problem("exothermic_cstr", sample_time=0.15, time_unit="min", integrator=RK4(substeps=20))
c_a = problem.state("C_A", start=0.5, unit="mol/L")
temperature = problem.state("T", start=350, unit="K")
coolant = problem.input("T_c", min=230, max=427, start=300, unit="K")
target = problem.parameter("target", [0.5, 350, 300])
problem.operating_point("OP1", {"target": [0.159, 375, 302.84]})
problem.operating_point("OP2", {"target": [0.5, 350, 300]})

HEAT_CAPACITY = 1000 * 0.239  # J/(L K)
rate = 7.2e10 * ca.exp(-8750 / temperature) * c_a
heating = 5e4 * rate + 5e4 / 100 * (coolant - temperature)
problem.ode(c_a, 1 - c_a - rate)
problem.ode(temperature, 350 - temperature + heating / HEAT_CAPACITY)

problem.minimize(10 * (c_a - target[0]) ** 2 + 50 * (temperature - target[1]) ** 2)
problem.minimize(2 * (coolant - target[2]) ** 2 + 3 * problem.change(coolant) ** 2)
problem.horizon = 10
# The printed targets are used as they stand, though they are not exact equilibria.
problem.terminal = Terminal(steady_state={"C_A": target[0], "T": target[1], "T_c": target[2]})

# Late inputs can ignite the reactor, and RK4 cannot follow that.
changes = {10 + 50 * k: "OP2" if k % 2 else "OP1" for k in range(7)}
scenario = Scenario(steps=360, changes=changes, plant="accurate")
