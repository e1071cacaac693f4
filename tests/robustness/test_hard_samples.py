"""Loops in which many limits change from one sample to the next."""

import copy

import casadi as ca
import numpy as np
import pytest
import scipy.optimize

from forestep.gen import Problem, Terminal, generate
from forestep.study import Scenario, simulate

FLOWS = np.array([[1, -1, -1, 0], [0, 1, 0, -1], [0, 0, 1, 1]])
DRAWN, ENERGY = np.array([0, 1, 1.3]), np.array([0.4, 0.2, 0.3, 0.1])
LOW, HIGH, MOST = np.array([200, 100, 100]), np.array([3000, 900, 1200]), [400, 200, 220, 90]
HOURS = 24


def cheapest_pumping(volume, prices, demands):
    """By HiGHS, with the volumes eliminated."""
    summed = np.kron(np.tril(np.ones((HOURS, HOURS))), FLOWS)
    unpumped = (volume - np.outer(np.cumsum(demands[:HOURS]), DRAWN)).ravel()
    rows = np.vstack([summed, -summed, np.kron(np.eye(HOURS), [0, 1, 1, 0])])
    room = np.r_[np.tile(HIGH, HOURS) - unpumped, unpumped - np.tile(LOW, HOURS), [330] * HOURS]
    bounds = [(0, most) for most in MOST] * HOURS
    return scipy.optimize.linprog(np.kron(prices[:HOURS], ENERGY), rows, room, bounds=bounds).fun


def test_a_linear_programme_with_many_solutions_has_the_simplex_methods_cost():
    """Two ways to the last reservoir cost the same, and so do all hours of one tariff."""
    p = Problem("reservoirs", 1.0, horizon=HOURS, terminal=Terminal(cost=False))
    volume = np.array([1500.0, 400, 600])
    v = p.state("v", size=3, min=LOW, max=HIGH, start=volume)
    q = p.input("q", size=4, min=0, max=MOST)
    price, demand = p.parameter("price", 1.0), p.parameter("demand", 80.0)
    p.next(v, v + ca.DM(FLOWS) @ q - ca.DM(DRAWN) * demand)
    p.constrain(q[1] + q[2] <= 330)
    p.minimize(price * ca.dot(ca.DM(ENERGY), q))
    controller, iterations = generate(p, backend="standalone"), []
    for k in range(40):
        hours = k + np.arange(HOURS + 1)
        prices = np.where((hours % 24 > 6) & (hours % 24 < 21), 2.0, 0.8)
        demands = 85 + 40 * np.sin(hours * np.pi / 12 - 2)
        controller.set_parameters({"price": prices, "demand": demands})
        step = controller.step(volume)
        assert step.status == "solved"
        assert step.objective == pytest.approx(cheapest_pumping(volume, prices, demands), rel=1e-5)
        volume = volume + FLOWS @ step.u - DRAWN * demands[0]
        iterations.append(step.iterations)
    assert np.median(iterations) <= 2


def test_soft_obstacles_hold_though_the_steady_state_lies_far_from_them():
    """Nothing pins x, so the design's steady state drifts kilometres from the buoys."""
    p = Problem("slalom", 0.25, horizon=40)
    x, y = p.state("x", start=0), p.state("y", start=0.1, min=-3, max=3)
    psi, r = p.state("psi", start=0), p.state("r", start=0)
    u = p.state("u", start=0.5, min=0, max=2)
    thrust, rudder = p.input("thrust", min=0, max=1.5), p.input("rudder", min=-0.6, max=0.6)
    p.ode(x, u * ca.cos(psi))
    p.ode(y, u * ca.sin(psi))
    p.ode(psi, r)
    p.ode(r, 0.8 * u * rudder - r)
    p.ode(u, thrust - 0.3 * u**2)
    buoys = [(8 + 9 * k, 0.5 * (-1) ** k) for k in range(4)]
    for k, (a, b) in enumerate(buoys):
        p.constrain((x - a) ** 2 + (y - b) ** 2 >= 2, soft=200, name=f"buoy{k}")
    p.minimize((u - 1.6) ** 2 + 0.1 * y**2 + psi**2 + 2 * p.change(rudder) ** 2 + 0.05 * thrust**2)
    run = simulate(generate(p, backend="standalone"), Scenario(steps=30))
    assert set(run.status) == {"solved"}
    assert max(run.iterations) < 300
    path = np.array(run.x)[:, :2]
    assert path[-1, 0] > buoys[0][0]
    assert np.sum((path - buoys[0]) ** 2, axis=1).min() == pytest.approx(2, abs=1e-4)


def test_a_plan_that_moves_up_with_its_matrices_equals_one_from_cold():
    """A lift with limits on three derivatives of its height. Its problem has one minimum."""
    p = Problem("lift", 0.2, horizon=35)
    z = p.state("z", start=0, max=12.02)
    v, a = p.state("v", start=0, min=-2.5, max=2.5), p.state("a", start=0, min=-1.2, max=1.2)
    jerk = p.input("jerk", min=-2, max=2)
    p.ode(z, v)
    p.ode(v, a - 0.02 * v**3)
    p.ode(a, jerk)
    p.minimize((z - 12) ** 2 + 0.1 * jerk**2)
    controller, state = generate(p, horizon=35, backend="standalone"), np.zeros(3)
    cold = copy.deepcopy(controller)
    for _ in range(25):
        cold.reset()
        step, expected = controller.step(state), cold.step(state)
        assert step.status == expected.status == "solved"
        assert step.objective == pytest.approx(expected.objective, rel=1e-6)
        assert step.u == pytest.approx(expected.u, abs=1e-4)
        state = step.plan.x[1]
