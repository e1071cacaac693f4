"""A plant file as a user of the second release wrote it. Never adapt it to a later one."""

from forestep.gen import RK4, Adaptive, Critical, MovingHorizon, Problem, Soft
from forestep.study import Scenario

problem = Problem("kiln", sample_time=1.0, integrator=RK4(4), scenarios=Critical(kept=3))
gas = problem.state("gas", max=1.0, start=0.5, noise=0.01)
brick = problem.state("brick", min=0.45, start=0.5, noise=0.01, soft=Soft(0.1, 2))
fuel = problem.input("fuel", min=0, max=3, start=0.5)
goal = problem.parameter("goal", 1.2)
loss = problem.parameter("loss", 0.1, drift=0.002, min=0, max=0.5)
draught = sum(problem.uncertain(name, [-0.01, 0, 0.01]) for name in ("door", "flue"))
problem.ode(gas, fuel - gas - 0.2 * gas**2 + draught)
problem.ode(brick, 0.5 * (gas - brick) - loss * brick)
problem.minimize((brick - goal) ** 2 + 0.01 * problem.change(fuel) ** 2)
problem.measure("probe", gas, noise=0.01)
problem.measure("pyrometer", brick, noise=0.02)
problem.horizon = Adaptive(3, 10, tail=True)
problem.estimator = MovingHorizon(4, spread=0.05, gate=6)

scenario = Scenario(steps=6, true={"loss": 0.12}, previews={"goal": [1.2, 1.2, 1.3]})
