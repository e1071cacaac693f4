"""Limits that hold at some stages only, and costs that go by the stage, as importers state them."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize
from support import Reference

from forestep.gen import Adaptive, Problem, design, generate
from forestep.gen.describe.problem import statement_of
from forestep.gen.describe.symbols import Span
from forestep.runtime import InputError, Settings

N, GOALS = 5, np.array([3.0, 3.0, 3.0, 2.0, 4.0, 4.0])


def store():
    p = Problem("store", sample_time=1.0, horizon=N)
    told, x, u = statement_of(p), p.state("x", max=2, start=0), p.input("u")
    goal = p.parameter("goal", GOALS[0])
    p.next(x, 0.8 * x + u)
    p.minimize(ca.if_else(told.stage < 2, 1, 0.5) * ((x - goal) ** 2 + u**2))
    p.final_cost(4 * (x - goal) ** 2)
    p.constrain(u + x <= 1.2, name="first")
    p.constrain(u - 0.1 * x <= 0.5, name="third")
    spans = Span(0, 0), Span(2, 2)
    told.constraints[:] = [replace(c, span=s) for c, s in zip(told.constraints, spans, strict=True)]
    told.variables["state"][0] = replace(told.variables["state"][0], span=Span(last=-1))
    told.preview = {"goal": GOALS}
    return p


def best_inputs(x0, goals):
    powers = np.subtract.outer(np.arange(N + 1), np.arange(N)) - 1
    effect, free = np.where(powers >= 0, 0.8**powers, 0), x0 * 0.8 ** np.arange(N + 1)
    weights, unit = np.array([1, 1, 0.5, 0.5, 0.5, 4]), np.eye(N)
    rows = np.vstack([effect[1:N], unit[0], unit[2] - 0.1 * effect[2]])
    limits = LinearConstraint(rows, ub=np.r_[2 - free[1:N], 1.2 - x0, 0.5 + 0.1 * free[2]])

    def cost(u):
        return weights @ (free + effect @ u - goals) ** 2 + weights[:N] @ u**2

    return minimize(cost, np.zeros(N), method="SLSQP", constraints=limits, tol=1e-13).x


@pytest.mark.parametrize(
    ("backend", "solver"),
    [
        *(("standalone", solver) for solver in ("sqp", "interior", "feasible")),
        pytest.param("acados", "sqp", marks=pytest.mark.outside),
    ],
)
def test_each_limit_holds_where_it_should_and_nowhere_else(backend, solver):
    controller = generate(store(), backend=backend)
    controller.settings = Settings(solver=solver)
    plan = controller.step([0.0]).plan
    assert_allclose(plan.u.ravel(), best_inputs(0.0, GOALS), atol=1e-5)
    assert plan.x[-1, 0] > 2.5 and plan.u[0, 0] == pytest.approx(1.2)
    controller.set_parameters({"goal": 3.0})  # so that warm starts may reuse shifted stages
    for x0 in [0.0, 1.2, *np.random.default_rng(0).uniform(-1, 2, 5)]:
        assert_allclose(controller.step([x0]).plan.u.ravel(), best_inputs(x0, 3.0), atol=1e-5)


def test_the_peers_are_given_the_same():
    reference = Reference(generate(store(), backend="standalone"))
    assert_allclose(reference.first([-0.5]).u, best_inputs(-0.5, GOALS)[0], atol=1e-6)


def test_a_final_constraint_that_recedes_allows_the_tail_alone():
    p = store()
    p.final_constraint(statement_of(p).variables["state"][0].symbol <= 3)
    statement_of(p).recedes = True
    assert design(p, horizon=Adaptive(2, N, tail=True)).choices.tail
    with pytest.raises(InputError, match="it matters where a plan ends"):
        design(p, horizon=Adaptive(2, N, tail=False))
