"""A chain of 5 masses beside a soft wall.

Numbers from acados, chain_mass. The quadratic part of the slack cost is written with fmin.
"""

from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen import Problem
from forestep.study import Scenario

MASSES = 5
DT, FREE = 0.2, MASSES - 2
NP = 3 * (FREE + 1)


def rate(x: Any, u: Any) -> Any:
    at = [ca.DM.zeros(3), *ca.vertsplit(x[:NP], 3)]
    pull = [(b - a) * (1 - 0.033 / ca.norm_2(b - a)) / 0.033 for a, b in pairwise(at)]
    return ca.vertcat(x[NP:], u, *(b - a - ca.DM([0, 0, 9.81]) for a, b in pairwise(pull)))


def rest_and_shaken() -> Any:
    end = ca.DM([0.033 * (FREE + 1) * 6, 0, 0])
    q = ca.SX.sym("q", 3 * FREE)
    still = ca.vertcat(q, end, ca.DM.zeros(3 * FREE))
    solve = ca.rootfinder("rest", "newton", {"x": q, "g": rate(still, ca.DM.zeros(3))[NP:]})
    line = ca.vertcat(*(end * (i + 1) / (FREE + 1) for i in range(FREE)))
    rest = np.r_[solve(x0=line)["x"].full().ravel(), end.full().ravel(), np.zeros(3 * FREE)]
    y = ca.SX.sym("y", rest.size)
    shake = ca.integrator(
        "shake",
        "rk",
        {"x": y, "ode": rate(y, ca.DM([-1, 1, 1]))},
        0,
        1.0,
        {"number_of_finite_elements": 200},
    )
    return rest, shake(x0=rest)["xf"].full().ravel()


REST, START = rest_and_shaken()
problem = Problem("chain5", DT, horizon=40)
x = problem.state("x", size=REST.size, start=START)
u = problem.input("u", size=3, min=-1, max=1)
problem.ode(x, rate(x, u))
weights = np.ones(REST.size)
weights[NP - 3 : NP] = FREE + 1
miss = ca.dot(ca.DM(weights), (x - REST) ** 2)
side = x[1:NP:3]
problem.constrain(side, min=-0.05, soft=DT, name="wall")
problem.minimize(DT * (miss + 1e-2 * ca.sumsqr(u) + 500 * ca.sumsqr(ca.fmin(side + 0.05, 0))))
problem.final_cost(miss)
scenario = Scenario(steps=25)
