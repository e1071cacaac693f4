"""The targets that C finds, against the offline design: IPOPT and SciPy on CasADi's model."""

import copy

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from forestep.gen import Adaptive, Ball, Gershgorin, LevelSet, Problem, Terminal, generate
from forestep.gen.codegen.plant_data import target_fields
from forestep.runtime import Controller, InputError, Settings
from forestep.runtime.controller import session_of
from forestep.study.plant import designer_of

RULE = Adaptive(3, 20, tail=False)


def reactor(*features, **options):
    """A -> B for profit. With the price, the purity limit and the inputs' bounds come and go."""
    has, p = set(features).__contains__, Problem("profit", 0.5, **options)
    a, heat = p.state("a", min=0, max=0.45, start=0.3), p.state("heat", start=1.0)
    flow, duty = p.input("flow", min=0.2, max=2, start=0.6), p.input("duty", min=0, max=3, start=1)
    price = p.parameter("price", 2.0)
    feed = p.parameter("feed", 1.0, drift=1e-3 if has("sensed") else None)
    p.operating_point("dear", {"price": 3.0})
    activity = p.uncertain("activity", [0.9, 1.1]) if has("tree") else 1.0
    rate = activity * a * ca.exp(0.5 * heat)
    if has("dae"):
        made, rate = rate, p.algebraic("rate", start=0.5)
        p.equation(rate + 0.1 * rate**3 == made)
    p.ode(a, flow * (feed - a) - rate)
    p.ode(heat, (p.delayed(duty, 2) if has("dae") else duty) - heat + 0.2 * rate)
    (p.integrate if has("dae") else p.minimize)(0.3 * duty**2 + 0.5 * flow**2 - price * rate)
    if has("dae"):
        p.constrain(flow * heat <= 2.5, steady_only=True)
    if has("gershgorin"):
        p.regularize(Gershgorin())
    else:
        p.regularize((a - p.steady(a)) ** 2 + 0.1 * p.change(flow) ** 2)
    if has("sensed"):
        p.measure("gauge", ca.vertcat(a, heat), noise=1e-3)
    return p


def swing(terminal=None, **options):
    """A pendulum that is to rest at any angle, upright too, under a torque that may not suffice."""
    p = Problem("swing", 0.1, **options)
    angle = p.state("angle", min=-3.2, max=3.2, start=0.1)
    speed = p.state("speed", min=-4, max=4, start=0)
    torque, goal = p.input("torque", min=-12, max=12), p.parameter("goal", 0.0)
    p.ode(angle, speed)
    p.ode(speed, torque - 9 * ca.sin(angle) - 0.2 * speed)
    p.minimize(10 * (1 - ca.cos(angle - goal)) + 0.1 * speed**2)
    p.regularize(0.01 * (torque - p.steady(torque)) ** 2)
    p.terminal = terminal and terminal(goal)
    return p


def build(problem, **options):
    return generate(problem, **{"horizon": RULE, "backend": "standalone"} | options)


def assert_as_designed(controller, values, sampled=True):
    """Returns the limits that the targets lie on. A sampled size agrees to a factor alone."""
    controller.set_parameters(values)
    session, designer = session_of(controller), designer_of(controller)
    point = designer.point(session.parameters[-1])
    for r, expected in enumerate(target_fields(designer.design(), point)):
        found = session.instance.struct("target", {})
        session.instance.call("get_target", r, found)
        for name, value in expected.items():
            size = np.abs(value).max()
            if name == "region" and sampled:
                ratios = np.diag(found[name].reshape(value.shape)) / np.diag(value).clip(1e-300)
                assert all(0.45 < each < 4.5 for each in ratios[np.diag(value) > 0]), values
            else:
                assert_allclose(found[name], np.ravel(value), atol=1e-6 * size + 1e-7, err_msg=name)
    return point.targets[0].steady.on_bound


@pytest.mark.parametrize("features", [("sensed",), ("dae",), ("gershgorin", "tree")])
def test_economic_targets_follow_while_limits_come_and_go(features):
    controller, random = build(reactor(*features)), np.random.default_rng(1)
    prices = [2.1, 12, 0.2, *random.uniform(0.3, 8, 2)]
    active = {
        assert_as_designed(controller, {"price": each, "feed": random.uniform(0.7, 1.5)})
        for each in prices
    }
    assert len(active) >= 3


def test_a_common_gain_and_region_serve_a_full_tree():
    controller = build(reactor("tree"), horizon=3, robust_horizon="full")
    for price in (2.5, 1.0):
        assert_as_designed(controller, {"price": price})
        first, second = controller.target(0), controller.target(1)
        assert_array_equal(first.K, second.K)
        assert_array_equal(first.region, second.region)
        assert abs(first.x - second.x).max() > 1e-3


def at_rest(goal):
    steady = {"angle": goal, "speed": 0, "torque": 9 * ca.sin(goal)}
    given = {"K": [[40, 8]], "P": [30, 1], "linear": [0.5, 0], "region": LevelSet(0.3)}
    return Terminal("soft", steady_state=steady, **given)


@pytest.mark.parametrize(
    ("terminal", "sampled"), [(at_rest, False), (lambda _: Terminal(Q=2, R=1, region=Ball()), True)]
)
def test_the_users_ingredients_hold_after_a_jump_to_the_upright(terminal, sampled):
    controller = build(swing(terminal))
    for goal in (0.3, 3, 1.5, -1):
        assert_as_designed(controller, {"goal": goal}, sampled)
        assert controller.target().x[0] == pytest.approx(goal)


def test_declared_values_give_the_stored_targets():
    controller = build(reactor("sensed"))
    stored = Controller.load(controller.folder)
    stored.set_operating_point("dear")
    controller.set_parameters({"price": 5})
    controller.target()
    controller.set_parameters({"price": 3})
    for name, value in vars(stored.target()).items():
        assert_array_equal(getattr(controller.target(), name), value)
    stored.set_operating_point("dear")
    stored.set_parameters({"price": 1})
    assert stored.target().u[0] < 0.9 * controller.target().u[0]
    with pytest.raises(InputError, match="realisation"):
        stored.target(1)


def test_without_a_target_the_old_one_stays_and_the_step_says_so():
    controller = Controller.load(build(reactor("sensed")).folder)
    before = controller.target()
    controller.set_parameters({"feed": 50})  # no flow is small enough for the purity limit
    for _ in range(2):
        step = controller.step(before.x)
        assert "old_target" in step.fallbacks and "No target was found" in step.message
    assert_array_equal(controller.target().x, before.x)
    controller.set_parameters({"feed": 1.1})
    assert "old_target" not in controller.step(before.x).fallbacks


def test_kept_targets_belong_to_the_call_before():
    controller, twin = build(reactor("sensed")), build(reactor("sensed"))
    for each in (controller, twin):
        each.set_parameters({"price": 4})
    controller.set_parameters({"price": 1}, retarget=False)
    assert_array_equal(controller.target().u, twin.target().u)


def test_a_jump_returns_to_the_longest_horizon_and_a_creep_does_not():
    controller = build(reactor("sensed"))
    x, horizons = controller.target().x, []
    for price in [*np.linspace(2, 2.2, 30), 4]:
        controller.set_parameters({"price": price})
        step = controller.step(x)
        x = step.plan.x[1]
        horizons.append(step.horizon)
    assert max(horizons[1:-1]) == RULE.min and horizons[-1] == RULE.max


@pytest.mark.parametrize("advanced", [False, True])
def test_a_drifting_estimate_keeps_the_short_horizon_and_the_exact_answer(advanced):
    controller, plant = build(reactor("sensed")), build(reactor("sensed"))
    plant.settings = Settings(tolerance=1e-10)
    first = controller.target()
    x, before = first.x, first.u
    for k in range(60):
        if advanced and k:
            controller.prepare()
        estimate = controller.observe(x)
        step = controller.feedback() if advanced and k else controller.step()
        assert k == 0 or (step.horizon == RULE.min and not step.fallbacks)
        feed = 1 + 2e-3 * k
        if k % 20 == 19:  # a solver that is told the estimate, and starts from nothing
            plant.reset()
            plant.set_horizon(step.horizon)
            plant.set_parameters({"feed": estimate.parameters[0]})
            plant.set_previous_input(before)
            assert_allclose(step.u, plant.step(estimate.x).u, atol=2e-4)
            assert_allclose(controller.target().x, plant.target().x, atol=1e-9)
            assert_allclose(controller.target().linear_term, plant.target().linear_term, atol=1e-8)
            assert_allclose(controller.target().P, plant.target().P, rtol=0.05, atol=1e-3)
        before = step.u
        for _ in range(50):
            rate = x[0] * np.exp(0.5 * x[1])
            x = x + 0.01 * np.array(
                [before[0] * (feed - x[0]) - rate, before[1] - x[1] + 0.2 * rate]
            )
    assert abs(controller.target().x - first.x).max() > 0.01


def test_an_operating_point_s_target_allows_for_the_estimates():
    controller = build(reactor("sensed"))
    controller.set_estimate({"feed": 1.2})
    twin = copy.copy(controller)
    controller.set_operating_point("dear")
    twin.set_parameters({"price": 3.0})
    assert_allclose(controller.target().u, twin.target().u, atol=1e-7)
    assert (
        np.abs(twin.target().u - controller.design["targets"][1]["steady_state"]["u"]).max() > 0.01
    )


def test_the_region_stays_within_a_limit_that_comes_nearer():
    controller = build(reactor(), terminal="hard")
    extents = []
    for price in np.linspace(2, 12, 200):
        controller.set_parameters({"price": price})
        target = controller.target()
        reach = np.sqrt(np.diag(target.K @ np.linalg.solve(target.region, target.K.T)))
        gaps = np.minimum(target.u - [0.2, 0], [2, 3] - target.u)
        assert (reach <= gaps)[gaps > 1e-6].all()
        extents.append(reach.max())
    assert min(extents) < 0.2 * max(extents)


def test_a_loaded_solver_differentiates_through_its_targets():
    loaded, x = Controller.load(build(reactor("sensed")).folder), [0.3, 1.2]
    loaded.settings = Settings(tolerance=1e-10)
    loaded.set_horizon(3)

    def solve(price):
        loaded.reset()
        loaded.set_parameters({"price": price})
        return loaded.step(x).u

    expected = (solve(2.501) - solve(2.499)) / 2e-3
    solve(2.5)
    assert_allclose(loaded.derivatives("price").u, expected, atol=1e-4)
    assert abs(loaded.derivatives("price", retarget=False).u - expected).max() > 1e-2
