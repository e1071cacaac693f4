"""Semi-batch polymerisation, nine scenarios. Equations and numbers: do-mpc's industrial_poly."""

import casadi as ca

from forestep.gen import Problem
from forestep.study import Scenario

problem = Problem("polymer", 50 / 3600, time_unit="h", horizon=20, robust_horizon=1)
water = problem.state("water", min=0, start=10000)
monomer = problem.state("monomer", min=0, start=853)
polymer = problem.state("polymer", min=26, start=26.5)
batch = problem.state("T_batch", min=361.15, max=365.15, start=363.15)
steel = problem.state("T_steel", min=298, max=400, start=363.15)
jacket = problem.state("T_jacket", min=298, max=400, start=363.15)
loop = problem.state("T_loop", min=288, max=400, start=308.15)
cooler = problem.state("T_cooler", min=288, max=400, start=308.15)
dosed = problem.state("dosed", min=0, max=30000, start=300)
runaway = problem.state("T_runaway", max=382.15, start=363.15 + 853 * 950 / (5 * 10879.5))
feed = problem.input("feed", min=0, max=30000, start=0)
to_jacket = problem.input("to_jacket", min=333.15, max=373.15, start=0)
to_cooler = problem.input("to_cooler", min=333.15, max=373.15, start=0)
enthalpy = problem.uncertain("enthalpy", [950, 1235, 665])
activity = problem.uncertain("activity", [7, 9.1, 4.9])

mass = water + monomer + polymer
gel = activity * (4 + 28 * polymer / (monomer + polymer))
outside = 200 * monomer / mass
in_vessel = gel * ca.exp(-8500 / (8.314 * batch)) * (monomer - outside)
in_loop = gel * ca.exp(-8500 / (8.314 * loop)) * outside
wall = 65 * (17280 * water + 3600 * monomer + 360 * polymer) / mass
circulated, removed = 1e5 * (batch - loop), 3.6e6 * (loop - cooler)
gain = 0.667 * feed - in_vessel - in_loop
warming = 3 * feed * (298.15 - batch) - wall * (batch - steel) - circulated + enthalpy * in_vessel
warming /= 5 * mass
problem.ode(water, 0.333 * feed)
problem.ode(monomer, gain)
problem.ode(polymer, in_vessel + in_loop)
problem.ode(batch, warming)
problem.ode(steel, wall * (batch - 2 * steel + jacket) / (0.47 * 39000))
problem.ode(jacket, 60 * (to_jacket - jacket) + wall * (steel - jacket) / 21000)
problem.ode(loop, (circulated - removed + enthalpy * in_loop) / 1000)
problem.ode(cooler, 100 * (to_cooler - cooler) + removed / 4200)
problem.ode(dosed, feed)
problem.ode(runaway, warming + enthalpy / (5 * mass) * (gain - feed * monomer / mass))

move = problem.change
problem.minimize(0.002 * (move(feed) / 100) ** 2 + 0.004 * move(to_jacket) ** 2)
problem.minimize(0.002 * move(to_cooler) ** 2 - polymer)
problem.final_cost(-polymer)
scenario = Scenario(steps=100, plant="accurate")
