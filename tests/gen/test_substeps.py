"""The substeps allow for an integrated cost, and for stages that a free duration stretches."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad

from forestep.gen import RK4, Collocation, Problem, design, generate
from forestep.gen.describe.problem import statement_of

COSTS = {
    "patch": lambda x: 5 * ca.exp(-(((x - 2) / 0.3) ** 2)),
    "ripple": lambda x: 1 + ca.sin(6 * x),
}


def cost(kind, x, u):
    return 0.1 * (x - 5) ** 2 + 0.1 * u**2 + COSTS[kind](x)


def cart(kind, unit=1.0, **options):
    p = Problem("cart", 1.0, horizon=10, **options)
    x, u = p.state("x", start=0), p.input("u", min=-2, max=2)
    p.ode(x, u)
    p.integrate(unit * cost(kind, x, u))
    p.final_cost(unit * (x - 5) ** 2)
    return p


@pytest.mark.parametrize(("kind", "method"), [("patch", None), ("ripple", Collocation())])
def test_the_objective_is_the_integral_along_the_plan(kind, method):
    step = generate(cart(kind, integrator=method), backend="standalone").step([0.0])
    inputs = step.plan.u[:, 0]
    starts = np.r_[0, np.cumsum(inputs)]
    parts = [
        quad(lambda t, x, u: cost(kind, x + t * u, u), 0, 1, each)[0]
        for each in zip(starts, inputs, strict=False)
    ]
    assert step.status == "solved"
    assert step.objective == pytest.approx(sum(parts) + (starts[-1] - 5) ** 2, rel=1e-3)


def test_the_substeps_do_not_depend_on_the_unit_of_the_cost():
    small, large = (design(cart("patch", unit)) for unit in (1e-8, 1e8))
    assert (small.integrator, small.most_substeps) == (large.integrator, large.most_substeps)
    assert small.most_substeps >= 4 * small.integrator.substeps > 4


def test_given_substeps_that_miss_the_cost_are_reported():
    p = cart("ripple", integrator=RK4(1))
    p.integrate(20 * ca.cos(40 * statement_of(p).variables["state"][0].symbol))
    made = design(p)
    (check,) = (each for each in made.checks if each.subject == "integrator")
    assert made.most_substeps == 1
    assert check.outcome == "failed" and "integrated cost" in check.detail


@pytest.mark.parametrize(
    ("longest", "method", "most"),
    [(1, None, 4), (6, None, 32), (1e4, None, 128), (None, None, 128), (None, RK4(2), 2)],
)
def test_the_longest_stage_has_room_for_substeps_as_short_as_the_first(longest, method, most):
    p = Problem("fastest", 0.1, horizon=10, integrator=method)
    x, push = p.state("x", size=2, start=[4, 0]), p.input("push", min=-1, max=1)
    p.ode(x, ca.vertcat(x[1], push))
    p.final_cost(p.duration(min=0.01, max=longest, start=1))
    assert design(p).most_substeps == most
