"""Variables that a simulation does not move get sound scales, in any units."""

import casadi as ca
import numpy as np
import pytest
from declared import Declared
from scipy.linalg import expm

from forestep.gen import Problem, design, generate


def pendulum(push=lambda p, x: 0):
    p = Declared("pendulum", 0.1, horizon=20)
    x, u = p.state("x", size=2, start=[0, 0]), p.input("u", min=-2, max=2)
    p.ode(x, ca.vertcat(x[1], u - ca.sin(x[0]) - 0.1 * x[1] + push(p, x)))
    p.minimize(ca.sumsqr(x) + 0.1 * u**2)
    p.final_cost(ca.sumsqr(x))
    return p, x, u


def with_idle_input(kind, unit):
    """Each plant comes with a state to solve from, and the place in v of what has the unit."""
    p, x, u = pendulum()
    t, now = p.input("t", min=0 if kind == "slack" else None) / unit, [1, -0.6]
    below = {"square": [ca.sumsqr(x)], "slack": [-0.3 - x[1]], "cost": []}.get(kind, [u, -u])
    for each in below:
        p.constrain(each - t, max=0)
    if kind == "summed":
        p.ode(total := p.state("total", start=0), t)
        p.final_cost(3 * total)
        return p, [*now, 0], 1
    p.minimize((t - x[0]) ** 2 + t**2 if kind == "cost" else 0.3 * t)
    return p, now, 1


def with_constant(kind, unit):
    made = []

    def push(p, x):
        made.append(p.state("c", start=0))
        return {"load": 1, "drag": -x[1]}.get(kind, 0) * made[0] / unit

    p, x, _ = pendulum(push)
    p.ode(made[0], 0)
    if kind == "limit":
        p.constrain(x[1] + made[0] / unit, min=-0.2)
    if kind == "goal":
        p.minimize((x[0] - made[0] / unit) ** 2)
    return p, [1, 0, 0.3 * unit], -1


def chain(kind, unit, n=24):
    p, zero = Declared("chain", 0.1, horizon=10), 300.0 * (kind == "warm")
    written, u = p.state("x", size=n, start=[unit * zero] * n), p.input("u", min=-1, max=1)
    x = written / unit - zero
    before = ca.vertcat(u, x[:-1])
    if kind == "sampled":
        exact = expm(0.1 * (np.eye(n + 1, k=-1) - np.diag([0] + [1] * n)))[1:]
        p.next(written, unit * exact @ ca.vertcat(u, x))
    else:
        rates = {"lossy": before / 2 - x, "rod": before - 2 * x + ca.vertcat(x[1:], x[-1])}
        p.ode(written, unit * (rates | {"integrators": before}).get(kind, before - x))
    cost = {"end": x[-1] ** 2, "warm": x[0] ** 2}.get(kind, ca.sumsqr(x))
    p.minimize(cost + 0.1 * u**2)
    p.final_cost(cost)
    return p, unit * (zero + np.cos(np.arange(n)) / 4), -1


PLANTS = [
    pytest.param(make, kind, id=kind)
    for make, kinds in {
        with_idle_input: ("size", "square", "slack", "cost", "summed"),
        with_constant: ("load", "drag", "limit", "goal"),
        chain: ("lags", "lossy", "rod", "integrators", "sampled", "end", "warm"),
    }.items()
    for kind in kinds
]


@pytest.mark.parametrize(("make", "kind"), PLANTS)
def test_the_scale_is_sound_and_changes_with_the_unit(make, kind):
    scales = []
    for unit in (1e-5, 1e4):
        problem, _, place = make(kind, unit)
        scales.append(design(problem).scaling.scale[place] / unit)
    assert 1e-3 < scales[0] < 10
    assert scales[1] == pytest.approx(scales[0], rel=1e-2)


@pytest.mark.parametrize(
    ("make", "kind"), [each for each in PLANTS if each.id in ("size", "slack", "drag", "lags")]
)
def test_the_plan_is_that_of_ipopt(make, kind):
    problem, now, _ = make(kind, 1e-5)
    step = generate(problem, backend="standalone").step(now)
    problem, now, _ = make(kind, 1.0)
    u, objective = problem.solve(np.array(now, dtype=float))
    assert step.status == "solved" and step.iterations <= 20
    assert step.u[0] == pytest.approx(u[0], abs=1e-4)
    assert step.objective == pytest.approx(objective, rel=1e-5)


def test_an_epigraph_does_not_narrow_the_input_that_it_bounds():
    assert design(with_idle_input("size", 1.0)[0]).scaling.scale[0] == 4


@pytest.mark.parametrize("least", [None, 0])
def test_the_rounding_of_a_steady_state_is_no_size(least):
    """Nothing else tells the size of an input without bounds on a linear plant at rest."""
    p = Declared("linear", 0.1, horizon=20)
    x, u, t = p.state("x", size=2, start=[0, 0]), p.input("u"), p.input("t", min=least)
    p.ode(x, ca.vertcat(x[1], u - x[0] - 0.1 * x[1]))
    p.constrain(ca.vertcat(u - t, -u - t), max=0)
    p.minimize(ca.sumsqr(x) + 0.1 * u**2 + 0.3 * t)
    p.final_cost(ca.sumsqr(x))
    step = generate(p, backend="standalone").step([1, 0])
    assert step.status == "solved" and step.iterations <= 20
    assert step.objective == pytest.approx(p.solve(np.array([1.0, 0]))[1], rel=1e-5)


def test_a_light_weight_does_not_widen_a_state_that_steers_another():
    """At rest the heading moves nothing, and its weight would allow it thousands of turns."""
    p = Problem("car", 0.05, horizon=20)
    x, u = p.state("x", size=3, start=[0, 0, 0]), p.input("u", size=2, min=-2, max=2)
    p.ode(x, ca.vertcat(x[2] * ca.sin(x[1]), u[0], u[1]))
    p.minimize(x[0] ** 2 + 1e-10 * x[1] ** 2 + x[2] ** 2 + ca.sumsqr(u))
    assert design(p).scaling.scale[3] < 2 * np.pi


def test_a_steady_state_does_not_choose_a_constant():
    p = Problem("hoist", 0.1, horizon=10)
    x, mass = p.state("x", size=2, start=[0, 0]), p.state("mass", start=2)
    force = p.input("force", min=0, max=40)
    p.ode(x, ca.vertcat(x[1], force / mass - 9.81))
    p.ode(mass, 0)
    p.minimize((x[0] - 1) ** 2 + 1e-3 * force**2)
    found = design(p).as_dict()["steady_state"]
    assert [*found["x"], *found["u"]] == pytest.approx([1, 0, 2, 2 * 9.81], abs=1e-7)
