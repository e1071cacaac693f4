"""Newell-Lee evaporator with the operating cost of Amrit et al.

(2013); the constants were not checked against the papers.
"""

from forestep.gen import Problem
from forestep.study import Scenario

problem = Problem("evaporator", 1.0, time_unit="min")
solids = problem.state("solids", min=25, max=100, start=30, unit="%")
pressure = problem.state("pressure", min=40, max=80, start=60, unit="kPa")
steam = problem.input("steam", min=100, max=400, unit="kPa")
water = problem.input("water", min=100, max=400, unit="kg/min")
feed_solids = problem.parameter("feed_solids", 5.0)

boiling = 0.5616 * pressure + 0.3126 * solids + 48.43
heat = 9.6 * (0.1538 * steam + 90 - boiling)
vapour = (heat - 0.7 * (boiling - 40)) / 38.5
condensed = 6.84 * (0.507 * pressure + 30) / (1 + 6.84 / (0.14 * water)) / 38.5
product = 10 - vapour
problem.ode(solids, (10 * feed_solids - product * solids) / 20)
problem.ode(pressure, (vapour - condensed) / 4)
problem.minimize(10.09 * (product + 50) + 600 * heat / 36.6 + 0.6 * water)
scenario = Scenario(steps=100, plant="accurate")
