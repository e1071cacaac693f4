"""A fed-batch fermenter with substrate inhibition, run for the most product.

The feed never stops, so the volume has no steady state and the horizon is fixed.
"""

from forestep.gen import Problem
from forestep.study import Scenario

problem = Problem("fed_batch", sample_time=0.5, time_unit="h")
biomass = problem.state("biomass", min=0, start=1.0, unit="g/L")
substrate = problem.state("substrate", min=0, max=2, soft=10, start=0.5, unit="g/L")
product = problem.state("product", min=0, start=0, unit="g/L")
volume = problem.state("volume", min=0, start=10, unit="L")
feed = problem.input("feed", min=0.005, max=2.0, start=0.02, unit="L/h")

growth = 0.11 * substrate / (0.1 + substrate + substrate**2 / 5)  # Haldane, 1/h
dilution = feed / volume
problem.ode(biomass, (growth - dilution) * biomass)
problem.ode(substrate, dilution * (100 - substrate) - growth * biomass / 0.45)
problem.ode(product, 0.3 * growth * biomass - dilution * product)
problem.ode(volume, feed)

problem.minimize(-0.3 * growth * biomass * volume + 0.5 * feed + 50 * problem.change(feed) ** 2)

scenario = Scenario(steps=50)
