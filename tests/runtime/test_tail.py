"""Short plans that end on the tail of a long one."""

import copy
import functools
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rig import rig
from support import Reference, example, pendulum

from forestep.gen import Adaptive, Ball, Critical, Problem, Terminal, design, generate
from forestep.runtime import InputError, Settings
from forestep.runtime.reasons import REASONS, SHORT
from forestep.study import Delay, Scenario, simulate
from forestep.study.plant import Plant

LEAST, MOST = 3, 24
A, B = np.array([[1.0, 0.2], [0.0, 1.0]]), np.array([0.02, 0.2])


@functools.cache
def built(name, **options):
    plants = {"cart": cart, "pendulum": pendulum, "tank": lambda: example("tank")[0]}
    options = {"horizon": Adaptive(LEAST, MOST), "backend": "standalone"} | options
    return generate(plants[name](), **options)


def pair(name, **options):
    """A fresh controller, and its twin at the longest horizon."""
    adaptive, fixed = (copy.copy(built(name, **options)) for _ in range(2))
    fixed.set_horizon(MOST)
    return adaptive, fixed


def cart():
    """Linear and quadratic, and without terminal ingredients. It cannot brake hard."""
    p = Problem("cart", 1.0, terminal=Terminal(cost=False))
    x = ca.vertcat(p.state("place", max=10, start=1.0), p.state("speed", start=0.0))
    force = p.input("force", min=-1, max=1)
    goal, wind = p.parameter("goal", 0.0), p.parameter("wind", 0.0)
    p.next(x[0], (A @ x + B * (force + wind))[0])
    p.next(x[1], (A @ x + B * (force + wind))[1])
    p.minimize((x[0] - goal) ** 2 + 0.5 * x[1] ** 2 + 2 * force**2)
    return p


def settle(controller, x=(0.0, 0.0), samples=12):
    """Samples at one state, of which the last is a shortened one."""
    for k in range(2 * samples):
        step = controller.step(list(x))
        if k >= samples and step.reason == "tail":
            return step
    raise AssertionError("the horizon stays long")


def drive(controller, x, samples, before=lambda k: None):
    """The cart's loop: its states and steps."""
    states, steps = [np.array(x, dtype=float)], []
    for k in range(samples):
        wind = before(k) or 0.0
        steps.append(controller.step(states[-1]))
        states.append(A @ states[-1] + B * (steps[-1].u[0] + wind))
    return np.array(states), steps


def reasons(steps):
    return [step.reason for step in steps]


def test_the_tail_is_the_default_unless_a_region_is_given():
    def uses_tail(horizon, **terminal):
        return design(pendulum(), horizon=horizon, terminal=Terminal(**terminal)).choices.tail

    assert uses_tail(None) and not uses_tail(None, cost=False)
    assert not uses_tail(Adaptive(), region=Ball(0.1))
    assert uses_tail(Adaptive(tail=True), region=Ball(0.1))
    with pytest.raises(InputError, match="True, False or None"):
        Adaptive(tail="yes")


def test_on_a_linear_plant_a_short_plan_is_the_start_of_the_long_one():
    adaptive, fixed = pair("cart")
    settle(adaptive)
    random, shortened = np.random.default_rng(0), 0
    for x in random.normal(0, 0.003, (30, 2)):
        ours, long = adaptive.step(x), fixed.step(x)
        assert ours.status == "solved" and long.reason == ""
        assert ours.horizon == len(ours.plan.u) == (LEAST if ours.reason in SHORT else MOST)
        assert_allclose(ours.plan.u[:LEAST], long.plan.u[:LEAST], atol=1e-9)
        assert_allclose(ours.objective, long.objective, rtol=1e-6)
        shortened += ours.reason == "tail"
    assert shortened >= 25


@pytest.mark.parametrize("name", ["goal", "wind", "place"])
def test_derivatives_see_through_the_tail(name):
    adaptive, fixed = pair("cart")
    x = [0.002, -0.001]
    settle(adaptive), fixed.step(x)
    assert adaptive.step(x).reason == "tail"
    for _ in range(2):  # they leave nothing behind
        ours, long = adaptive.derivatives(name), fixed.derivatives(name)
        assert_allclose(ours.u, long.u, rtol=1e-5)
        assert_allclose(ours.objective, long.objective, rtol=1e-4)
    moved = adaptive.sensitivity([0.01, 0.0])
    assert_allclose(moved.u, fixed.sensitivity([0.01, 0.0]).u[:LEAST], atol=1e-9)
    after = adaptive.step(x)
    assert after.reason == "tail"
    assert_allclose(after.u, fixed.step(x).u, atol=1e-9)


def test_a_linear_plant_follows_a_drift_and_a_step_on_the_tail():
    adaptive, fixed = pair("cart")
    settle(adaptive)

    def both(wind):
        for controller in (adaptive, fixed):
            controller.set_parameters({"wind": wind})
        ours = adaptive.step([0.0, 0.0])
        assert_allclose(ours.u, fixed.step([0.0, 0.0]).u, atol=1e-8)
        return ours.reason

    walk = np.cumsum(np.random.default_rng(1).normal(0, 2e-4, 30))
    drifting = [both(wind) for wind in walk]
    assert "news" not in drifting and drifting.count("tail") >= 25
    both(0.3)


def test_a_step_in_a_preview_is_seen_through_the_tail():
    series = np.where(np.arange(200) >= 40, 1.0, 0.0)

    def run(controller):
        def preview(k):
            controller.set_parameters({"goal": series[k : k + MOST + 1]})

        return drive(controller, [0.0, 0.0], 70, preview)

    (x, steps), (expected, _) = map(run, pair("cart"))

    assert reasons(steps).count("tail") >= 35
    assert_allclose(x, expected, atol=1e-6)


def test_the_continuation_keeps_a_limit_that_the_short_plan_cannot_see():
    """The goal lies behind a wall. A push leaves just the room to stop, from the same sample on."""
    for push in np.linspace(0.0, 0.12, 13):
        controller = pair("cart")[0]
        controller.set_parameters({"goal": 14.0})
        x, steps = drive(controller, [4.0, 0.0], 9)
        assert "tail" in reasons(steps)
        later, steps = drive(controller, x[-1] + [0.0, push], 40)
        assert {step.status for step in steps} == {"solved"}
        assert 9.99 < later[:, 0].max() <= 10 + 1e-6
        assert reasons(steps).count("tail") >= 15


def test_a_limit_that_moves_into_the_tail_sends_the_horizon_long():
    controller = pair("cart")[0]
    controller.set_parameters({"goal": 9.0})
    x, steps = drive(controller, [0.0, 0.0], 8)
    assert steps[-1].reason == "tail" and steps[-1].plan["place"].max() < 3
    controller.set_limits("place", max=5.0)
    later, steps = drive(controller, x[-1], 30)
    assert steps[0].horizon == MOST and later[:, 0].max() <= 5 + 1e-6


def test_the_safe_input_goes_on_along_the_tail():
    controller = pair("cart")[0]
    controller.set_parameters({"goal": 14.0})
    x, steps = drive(controller, [4.0, 0.0], 9)
    assert steps[-1].reason == "tail"
    controller.set_parameters({"goal": 1e200})  # the cost overflows, so no plan can be priced
    later, steps = drive(controller, x[-1], 12)
    assert all(step.plan is None for step in steps) and reasons(steps)[-1] == "failed"
    assert later[:, 0].max() <= 10 + 1e-6


SWINGS = Scenario(steps=70, changes={35: "raised"}, pulses={20: [0.8, 0.1]}, noise=0.005)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": True},
        {"advanced_step": True, "noise": True},
        {"delay": Delay(samples=0.5, compensate=True)},
        {"delay": Delay(samples=1.5, blocking=True, compensate=True)},
    ],
    ids=["plain", "noise", "advanced", "delay", "skip"],
)
def test_a_loop_costs_what_the_longest_horizon_does(options):
    run, long = (simulate(each, SWINGS, **options) for each in pair("pendulum"))
    assert run.cost <= long.cost * 1.005 and np.sum(run.failures) <= np.sum(long.failures)
    assert np.mean(run.horizon) < 0.6 * MOST
    for name, amount in run.violations.items():
        assert amount <= 1.1 * long.violations.get(name, 0.0) + 1e-6


@pytest.mark.parametrize("options", [{"terminal": "hard"}, {"backend": "acados"}], ids=str)
def test_with_other_builds(options):
    scenario = Scenario(steps=50, changes={25: "raised"})
    run, long = (simulate(each, scenario) for each in pair("pendulum", **options))
    assert set(run.status) == {"solved"} and not run.violations
    assert run.cost <= long.cost * 1.005 and np.mean(run.horizon) < 0.5 * MOST


@pytest.mark.parametrize(
    "features", [("period", "delay", "soft"), ("tree", "rate", "integral", "moves")], ids="-".join
)
def test_with_other_features(features):
    controller = generate(rig(*features), horizon=Adaptive(2, 16), backend="standalone")
    fixed = copy.copy(controller)
    fixed.set_horizon(16)
    turned = 2 * np.pi * ("period" in features)
    scenario = Scenario(steps=60, pulses={30: [turned + 0.004, 0.0], 40: [turned - 0.7, 0.2]})
    run, long = simulate(controller, scenario), simulate(fixed, scenario)
    assert set(run.status) == {"solved"} and run.horizon.count(2) >= 15
    assert run.cost <= long.cost * 1.005


def test_an_estimated_parameter_drifts_without_long_solves():
    p = Problem("heated", 1.0)
    warmth, power = p.state("warmth", start=0.0, noise=1e-3), p.input("power", min=0, max=3)
    loss = p.parameter("loss", 0.2, drift=1e-3)
    p.ode(warmth, 0.3 * power - loss * warmth - 0.05 * warmth**2)
    p.measure("gauge", warmth, noise=0.003)
    p.minimize((warmth - 1) ** 2 + p.change(power) ** 2)
    controller = generate(p, backend="standalone")
    fixed = copy.copy(controller)
    fixed.set_horizon(Adaptive().max)
    scenario = Scenario(steps=100, true={"loss": 0.26})
    run, long = (simulate(each, scenario, noise=True) for each in (controller, fixed))
    assert run.horizon[20:].count(LEAST) >= 70
    assert_allclose(run.x, long.x, atol=2e-3)


def test_every_reason_is_told_with_its_horizon():
    controller, seen = pair("pendulum")[0], []
    plant = Plant(controller, Scenario())
    v = plant.start.copy()
    for k in range(60):
        if k == 20:
            plant.x(v)[:] = [0.8, 0.1]
        if k == 45:
            controller.set_operating_point("raised")
        step = controller.step(plant.x(v))
        assert step.reason in REASONS and step.horizon == (LEAST if step.reason in SHORT else MOST)
        seen.append(step.reason)
        v[0] = step.u[0]
        v = plant.advance(v, plant.phases[-1].thetas[0], 1.0)
    assert (seen[0], seen[20], seen[45]) == ("start", "far", "news") and "tail" in seen
    controller.reset()
    assert controller.step([1.0, 0.0]).reason == "start"


def test_long_solves_happen_in_prepare():
    controller, random = pair("cart")[0], np.random.default_rng(2)
    x, horizons = np.array([3.0, 0.0]), []
    for k in range(40):
        if k % 15 == 14:
            controller.set_parameters({"goal": k / 4})
        ahead = controller.prepare(None if k else x)
        step = controller.feedback(x + random.normal(0, 0.002, 2))
        assert step.status == "path_followed" and step.horizon == ahead.horizon
        x = A @ x + B * step.u[0]
        horizons.append(step.horizon)
    assert horizons.count(LEAST) >= 25 and horizons.count(MOST) >= 3


@pytest.mark.parametrize("budget", [1, 2, 3])
def test_a_budget_covers_both_solves(budget):
    controller = pair("pendulum")[0]
    controller.settings = Settings(max_iterations=budget)
    run = simulate(controller, SWINGS)
    assert max(run.iterations) <= budget and min(run.horizon) == LEAST
    assert abs(run.x[-1][0] - 0.5) < 0.01


def test_a_long_solve_that_the_budget_cut_short_goes_on_in_the_next_sample():
    p = Problem("cell", 10.0, horizon=Adaptive(LEAST, MOST))
    charge, heat = p.state("charge", start=0.2), p.state("heat", start=2, max=15)
    current = p.input("current", min=-5, max=30, max_change=12, start=0)
    p.ode(charge, current / 36000)
    p.ode(heat, (0.05 * current**2 - 0.8 * heat) / 60)
    p.minimize(100 * (charge - 0.9) ** 2 + 1e-5 * current**2)
    controller = generate(p, backend="standalone")
    controller.settings = Settings(max_iterations=2)
    run = simulate(controller, Scenario(steps=30))
    assert run.u[-1][0] == pytest.approx(np.sqrt(0.8 * 15 / 0.05), rel=0.01)  # rides the limit


@pytest.mark.parametrize("depth", [1, "full"])
def test_on_a_tree(depth):
    most = MOST if depth == 1 else 5
    controller = built("tank", horizon=Adaptive(2, most), robust_horizon=depth)
    fixed = copy.copy(controller)
    fixed.set_horizon(most)
    scenario = replace(example("tank")[1], steps=60, changes={30: {"setpoint": 2.9}})
    run, long = simulate(controller, scenario), simulate(fixed, scenario)
    assert set(run.status) == {"solved"} and not run.violations
    assert run.cost <= long.cost * 1.005 and run.horizon.count(2) >= 30


def test_with_critical_scenarios():
    p = Problem("leaky", 0.5, horizon=Adaptive(LEAST, 15), scenarios=Critical(kept=3))
    h, u = p.state("h", max=1.1, start=0.5), p.input("u", min=0, max=2, start=1)
    gain, leak = p.uncertain("gain", [0.9, 1, 1.1]), p.uncertain("leak", [0.9, 1, 1.05])
    p.ode(h, gain * u - leak * h)
    p.minimize((h - 1.1) ** 2 + 0.1 * p.change(u) ** 2)
    controller = generate(p, backend="standalone")
    fixed = copy.copy(controller)
    fixed.set_horizon(15)
    scenario = Scenario(
        steps=50, realisations=np.random.default_rng(3).integers(9, size=50).tolist()
    )
    run, long = simulate(controller, scenario), simulate(fixed, scenario)
    assert set(run.status) == {"solved"} and not run.violations
    assert run.cost <= long.cost * 1.005 and run.horizon.count(LEAST) >= 25


@pytest.mark.optimised("-Og")
def test_an_economic_cost_on_an_adaptive_tree_agrees_with_ipopt():
    problem, scenario = example("williams_otto_uncertain")
    controller = generate(problem, backend="standalone")
    run = simulate(controller, scenario)
    assert set(run.status) == {"solved"} and not run.violations
    assert np.mean(run.horizon) < 0.4 * 30 and max(x[5] for x in run.x) > 0.0799

    reference = Reference(controller)
    span = np.array([5.0, 30.0])
    late = max(k for k in range(60) if run.horizon[k] == LEAST)
    for k, tolerance in ((0, 1e-6), (late, 5e-3)):
        expected = reference.first(run.x[k])
        assert expected.status == "solved"
        assert_allclose(run.u[k] / span, expected.u / span, rtol=0, atol=tolerance)
