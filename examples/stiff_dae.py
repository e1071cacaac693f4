"""A reactor with a very fast first reaction, an equilibrium, and a gravity outlet.

A -> B takes milliseconds and B -> C minutes. C pairs up at once, 2 C <-> D, and only the free C is
wanted. The free concentration and the outflow are algebraic variables.
"""

from forestep.gen import Problem
from forestep.study import Scenario

problem = Problem("stiff_dae", sample_time=5.0)
a = problem.state("A", min=0, start=0, unit="mol/L")
b = problem.state("B", min=0, start=0.2, unit="mol/L")
total = problem.state("C_total", min=0, start=0.1, unit="mol/L")
volume = problem.state("volume", min=20, max=120, start=50, unit="L")
free = problem.algebraic("C_free", min=0, unit="mol/L")
outflow = problem.algebraic("outflow", min=0, max=1.0, unit="L/s")
feed = problem.input("feed", min=0, max=1, unit="L/s")
water = problem.input("water", min=0, max=1, unit="L/s")

dilution = (feed + water) / volume
problem.ode(a, 2 * feed / volume - dilution * a - 500 * a)
problem.ode(b, 500 * a - dilution * b - 0.03 * b)
problem.ode(total, 0.03 * b - dilution * total)
problem.ode(volume, feed + water - outflow)
problem.equation(free + 2 * 3.0 * free**2 == total)
problem.equation(outflow**2 == 0.01 * volume)

problem.minimize(100 * (free - 0.25) ** 2 + 1e-3 * (volume - 80) ** 2)
problem.minimize(problem.change(feed) ** 2 + problem.change(water) ** 2)

scenario = Scenario(steps=50)
