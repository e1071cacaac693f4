"""Home battery that trades on an hourly price, a linear programme."""

import numpy as np

from forestep.gen import Problem
from forestep.study import Scenario

problem = Problem("battery", 1.0, time_unit="h", horizon=24)
stored = problem.state("stored", min=1, max=10, start=5, unit="kWh")
buy = problem.input("buy", min=0, max=3, unit="kW")
sell = problem.input("sell", min=0, max=3, unit="kW")
price = problem.parameter("price", 0.2)
problem.next(stored, stored + 0.95 * buy - sell / 0.95)
problem.minimize(price * (buy - sell))

hour = np.arange(100)
prices = 0.22 + 0.08 * np.sin((hour - 12) * np.pi / 12) + 0.06 * np.sin((hour - 4.3) * np.pi / 6)
scenario = Scenario(steps=72, changes={k: {"price": prices[k : k + 25]} for k in range(72)})
