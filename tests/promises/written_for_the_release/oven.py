"""A plant file as a user of the first release wrote it. Never adapt it to a later one."""

from forestep.gen import RK4, Adaptive, Ball, Problem, Terminal
from forestep.study import Scenario

problem = Problem("oven", sample_time=0.5, time_unit="min", integrator=RK4(substeps=4))
wall = problem.state("wall", min=280, max=420, start=330.0, unit="K")
load = problem.state("load", start=320.0, unit="K", scale=50)
heat = problem.input("heat", min=0, max=60, max_change=30, start=15, unit="K/min")
goal = problem.parameter("goal", 340.0)
problem.operating_point("warm", {"goal": 325.0})
problem.ode(wall, heat - 0.4 * (wall - load) - 2e-9 * (wall**4 - 300**4))
problem.ode(load, 0.4 * (wall - load))
problem.constrain(wall - load, max=25, name="gradient")
problem.constrain(load >= 290, name="cold")
problem.minimize((load - goal) ** 2 + 0.01 * problem.change(heat) ** 2)
problem.horizon = Adaptive(min=4, max=12)
problem.terminal = Terminal("free", region=Ball(radius=2.0))

scenario = Scenario(steps=8, noise=0.01, changes={4: "warm"})
