"""What the good statuses promise, where features that are each right used to break it together."""

import copy
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

from forestep.gen import RK4, Adaptive, Critical, Problem, Shrinking, generate
from forestep.runtime import Settings

GOOD = ("solved", "path_followed", "stopped_feasible")


def build(problem, **options):
    return generate(problem, backend="standalone", **options)


def oven(**options):
    """It wants to be hotter than it may, and a draught disturbs it."""
    p = Problem("oven", 1.0, horizon=10, **options)
    x, u = p.state("x", max=1, start=0), p.input("u", min=-2, max=2, start=0)
    p.ode(x, u - 0.1 * x + p.uncertain("w", [-0.1, 0, 0.1]) + p.uncertain("v", [-0.02, 0, 0.02]))
    p.constrain(u + 2 * x <= 2.2, name="power")
    p.minimize((x - 2) ** 2 + 0.01 * u**2)
    return p


@pytest.mark.parametrize("scenarios", [None, Critical(kept=3)], ids=["tree", "critical"])
@pytest.mark.parametrize("advanced", [False, True], ids=["step", "advanced"])
@pytest.mark.parametrize("delay", [0.5, 2, 2.25])
def test_a_tree_keeps_its_limits_through_a_delay(delay, advanced, scenarios):
    controller = build(oven(scenarios=scenarios))
    controller.settings = Settings(delay=delay)
    x, waiting, peak = 0.0, [0.0] * (int(delay) + 1), 0.0

    def flow(x, u, time):
        return x + (10 * (u + 0.12) - x) * (1 - np.exp(-0.1 * time))

    for k in range(12):
        if advanced:
            controller.prepare(None if k else [x])
        step = controller.feedback([x]) if advanced else controller.step([x])
        assert step.status in GOOD[:2], step.message
        waiting.append(step.u[0])
        x = flow(x, waiting.pop(0), delay % 1)  # now the next input arrives
        assert x <= 1 + 2e-4 and waiting[0] + 2 * x <= 2.2 + 1e-3
        peak, x = max(peak, x), flow(x, waiting[0], 1 - delay % 1)
    assert peak > 0.99


@pytest.mark.parametrize("delay", [1, 3])
def test_a_delayed_state_follows_the_measurements_through_a_delay(delay):
    p = Problem("recycle", 1.0, horizon=10, settings=Settings(delay=delay))
    x, u = p.state("x", max=1, start=0), p.input("u", min=-2, max=2, start=0)
    p.next(x, 0.4 * x + 0.5 * p.delayed(x, 2) + u + p.uncertain("w", [-0.1, 0, 0.1]))
    p.minimize((x - 2) ** 2 + 0.01 * u**2)
    controller, states, waiting = build(p), [0.0] * 3, [0.0] * delay
    for _ in range(20):
        step = controller.step(states[-1:])
        assert step.status == "solved", step.message
        waiting.append(step.u[0])
        states.append(0.4 * states[-1] + 0.5 * states[-3] + waiting.pop(0) + 0.1)
    assert max(states) <= 1 + 1e-7 and states[-1] == pytest.approx(1)


@pytest.mark.parametrize("delay", [2, 1.5])
def test_a_delay_counts_towards_a_batch(delay):
    p = Problem("batch", 1.0, horizon=Shrinking(8))
    product, feed = p.state("product", start=0), p.input("feed", min=0, max=2, start=0)
    p.ode(product, feed)
    p.integrate(feed**2)
    p.final_constraint(product >= 6)
    controller = build(p)
    controller.settings, feeds = Settings(delay=delay), []

    def made(time):
        return sum(u * np.clip(time - delay - k, 0, 1) for k, u in enumerate(feeds))

    for k in range(int(np.ceil(8 - delay))):
        step = controller.step([made(k)])
        assert step.status == "solved" and step.plan.time[-1] == pytest.approx(8 - delay - k)
        feeds.append(step.u[0])
    assert_allclose(feeds, 6 / (8 - delay), rtol=1e-6)
    assert made(8) == pytest.approx(6)


def lag(**options):
    p = Problem("lag", 1.0, horizon=10, **options)
    x, u = p.state("x", max=1, start=0), p.input("u", min=0, max=2)
    p.ode(x, p.parameter("rate", 0.1) * (u - x))
    p.minimize((x - 2) ** 2 + 0.01 * u**2)
    return p


@pytest.mark.parametrize(
    "settings",
    [
        Settings(max_iterations=1),
        Settings(max_iterations=2, solver="feasible"),
        Settings(deadline=1e-9),
        Settings(rps=0.1),
        Settings(),
    ],
    ids=["iterations", "feasible", "deadline", "rule", "none"],
)
@pytest.mark.parametrize("integrator", [None, RK4(1)], ids=["designed", "given"])
def test_no_budget_hides_a_wrong_integrator(settings, integrator):
    controller, rate = build(lag(integrator=integrator)), 1.2 if integrator else 2.2
    controller.settings = settings
    controller.set_parameters({"rate": rate})
    x, statuses = 0.0, []
    for _ in range(10):
        step = controller.step([x])
        x = step.u[0] + (x - step.u[0]) * np.exp(-rate)
        assert step.status not in GOOD or x <= 1 + 2e-4
        statuses.append(step.status)
    assert statuses[-1] in GOOD and x > 0.99
    if settings == Settings():
        assert set(statuses) == {"solved"}


def test_a_stopped_plan_gets_an_input_that_keeps_its_own_sample_safe():
    controller = build(lag())
    controller.set_parameters({"rate": 0.5})
    assert controller.step([0.0]).u == pytest.approx([2])
    controller.settings = Settings(deadline=1e-9)  # which leaves no iteration
    step = controller.step([0.95])
    assert step.status.startswith("stopped") and step.certificate.violation <= 1e-4
    assert step.u[0] + (0.95 - step.u[0]) * np.exp(-0.5) <= 1 + 1e-4


@pytest.mark.parametrize("path", ["corrector", "predictor"])
@pytest.mark.parametrize("dead_time", [0, 2])
def test_a_path_that_would_cross_a_limit_is_solved_in_full(path, dead_time):
    p = Problem("runaway", 1.0, horizon=10, settings=Settings(path=path))
    x, u = p.state("x", min=-2, max=1, start=0), p.input("u", min=-2, max=2, start=0)
    push = p.state("push", start=0)
    p.next(push, 0.9 * push)
    p.next(x, 0.5 * push**2 + p.delayed(u, dead_time))
    p.minimize((x - 2) ** 2 + 0.01 * u**2)
    controller = build(p)
    controller.prepare([0.0, 0.7])
    near = copy.copy(controller).feedback([0.0, 0.701])
    assert near.status == "path_followed" and near.certificate.violation < 1e-5
    far = controller.feedback([0.0, 0.9])
    assert far.status == "solved" and far.fallbacks == ("full_solve",)
    assert far.u[0] == pytest.approx(1 - 0.5 * (0.9 * 0.9**dead_time) ** 2)


@pytest.mark.optimised("-Og")
def test_a_free_duration_does_not_step_over_the_model():
    def rate(x, push):
        return [x[1], push - (0.05 + ca.exp(-((x[0] - 37) ** 2))) * x[1]]

    p = Problem("mud", 0.1, horizon=10)
    x, push = p.state("x", size=2, start=[0, 0]), p.input("push", min=-1, max=1)
    p.ode(x, ca.vertcat(*rate(x, push)))
    p.final_constraint(x[0] - p.parameter("goal", 100), min=0, max=0)
    p.final_constraint(x[1] == 0)
    p.final_cost(p.duration(min=0.1))
    controller = build(p)
    controller.set_parameters({"goal": 400})
    step, now = controller.step([0, 0]), np.zeros(2)
    assert step.status == "solved", step.message
    for u, length in zip(step.plan.u[:, 0], np.diff(step.plan.time), strict=True):
        path = solve_ivp(lambda t, x, u=u: rate(x, u), (0, length), now, rtol=1e-9, max_step=0.05)
        now = path.y[:, -1]
    assert now[0] == pytest.approx(400, abs=0.5)


def test_an_integrated_cost_gets_substeps_when_a_parameter_sharpens_it():
    def cost(x, u, sharpness):
        return 0.1 * (x - 5) ** 2 + 0.1 * u**2 + 2 * ca.exp(-((sharpness * (x - 2)) ** 2))

    p = Problem("cart", 1.0, horizon=10)
    x, u = p.state("x", start=0), p.input("u", min=-2, max=2)
    p.ode(x, u)
    p.integrate(cost(x, u, p.parameter("sharpness", 0.3)))
    p.final_cost((x - 5) ** 2)
    controller = build(p)
    controller.set_parameters({"sharpness": 1.2})
    step = controller.step([0.0])
    assert step.status == "solved", step.message
    states, inputs = step.plan.x[:, 0], step.plan.u[:, 0]
    true = sum(
        quad(lambda t, a=a, b=b: cost(a + t * b, b, 1.2), 0, 1)[0]
        for a, b in zip(states, inputs, strict=False)
    )
    assert step.objective == pytest.approx(true + (states[-1] - 5) ** 2, rel=2e-3)


def test_a_tiny_scale_does_not_make_a_wrong_plan_solved():
    def problem(scale):
        p = Problem("epigraph", 0.5, horizon=10)
        x, u = p.state("x", start=1), p.input("u", min=-1, max=1)
        size = p.input("size", start=0, scale=scale)
        p.ode(x, u + 0.2 * ca.sin(x))
        p.constrain(u <= size)
        p.constrain(-u <= size)
        p.minimize(x**2 + 0.1 * size)
        p.final_cost(x**2)
        return p

    right = build(problem(1.0)).step([1.0])
    assert right.status == "solved" and right.u == pytest.approx([-1, 1])
    for scale in (1e-9, 1e-13):
        step = build(problem(scale)).step([1.0])
        assert step.status != "solved" or step.objective == pytest.approx(right.objective)


def wall():
    """A car drives up to a wall. Its brakes are weak only if the road is wet, cold and shaded."""
    p = Problem("wall", 0.25, horizon=25, scenarios=Critical())
    x, v, u = p.state("x", max=10, start=0), p.state("v", start=0), p.input("u", min=-2, max=2)
    ice = ca.SX(1)
    for name in ("wet", "cold", "shaded"):
        ice *= p.uncertain(name, [0, 0.5, 1], probabilities=[0.8, 0.1, 0.1])
    p.next(x, x + 0.25 * v)
    p.next(v, v + 0.25 * u * (1 - 0.6 * ice))
    p.minimize((x - 10) ** 2 + 0.01 * u**2)
    p.final_cost((x - 10) ** 2)
    return p


def test_a_realisation_that_only_matters_later_is_found():
    controller, x, v = build(wall()), 0.0, 0.0
    for _ in range(40):
        step = controller.step([x, v])
        assert step.status == "solved", step.message
        x, v = x + 0.25 * v, v + 0.25 * 0.4 * step.u[0]
        assert x <= 10 + 1e-3
    assert x > 9.9


def test_a_deadline_that_ends_the_check_of_the_grid_gives_no_good_status():
    p = Problem("draughty", 1.0, horizon=5, scenarios=Critical())
    heat, power = p.state("heat", max=1, start=0), p.input("power", min=0, max=2)
    draughts = [p.uncertain(f"draught{i}", [-0.01, 0, 0.01]) for i in range(7)]
    p.next(heat, 0.5 * heat + power + sum(draughts))
    p.minimize((heat - 2) ** 2 + 0.01 * power**2)
    p.final_cost((heat - 2) ** 2)
    controller = build(p)
    controller.settings = Settings(deadline=100.0)
    assert controller.step([0.0]).status == "solved"
    controller.settings = Settings(deadline=1e-9)
    step = controller.step([0.0])
    assert step.status == "stopped_infeasible" and "before every realisation" in step.message
    assert step.u[0] == pytest.approx(0.93) and step.limits["heat"].margin > -1e-6


def test_an_input_left_beyond_its_bound_is_blamed():
    p = Problem("valve", 1.0, horizon=10)
    flow = p.state("flow", start=50)
    valve = p.input("valve", min=0, max=80, max_change=5, start=50)
    p.next(flow, 0.8 * flow + 0.2 * valve)
    p.minimize((flow - 50) ** 2 + 0.1 * p.change(valve) ** 2)
    controller = build(p)
    controller.set_previous_input([100.0])
    step = controller.step([100.0])
    assert step.status == "infeasible" and step.u[0] == 80
    assert "'valve' that was applied last is 20 above its max" in step.message
    assert controller.step([96.0]).status == "solved"
    controller.set_previous_input([84.0])  # within reach of the bound
    assert controller.step([90.0]).u[0] == pytest.approx(79)


def cart_pole():
    p = Problem("cart_pole", 0.02)
    x, force = p.state("x", size=4, start=[0, np.pi, 0, 0]), p.input("F", min=-80, max=80)
    s, c = ca.sin(x[1]), ca.cos(x[1])
    mass, push = 1.1 - 0.1 * c**2, force - 0.08 * s * x[3] ** 2
    turning = (push * c + 1.1 * 9.81 * s) / (0.8 * mass)
    p.ode(x, ca.vertcat(x[2], x[3], (push + 0.981 * s * c) / mass, turning))
    miss = ca.dot(ca.DM([1e3, 1e3, 1e-2, 1e-2]), x**2)
    p.minimize(0.02 * (miss + 1e-2 * force**2))
    p.final_cost(miss)
    return p


@pytest.mark.filterwarnings("ignore:.*period")
@pytest.mark.parametrize("tail", [True, False])
def test_a_shortened_input_is_within_a_hundredth_of_the_whole_problems(tail):
    controller = build(cart_pole(), horizon=Adaptive(3, 40, tail=tail))
    x, random, shortened = np.array([0, np.pi, 0, 0]), np.random.default_rng(0), 0
    for _ in range(150):
        whole = copy.copy(controller)
        whole.set_horizon(40)
        step, right = controller.step(x), whole.step(x)
        assert step.status == right.status == "solved"
        error = abs(step.u[0] - right.u[0]) / 160
        assert error <= 0.01 and error <= 3 * step.certificate.input_error + 1e-3
        if tail:
            assert step.objective == pytest.approx(right.objective, rel=0.02, abs=1e-3)
        shortened += step.horizon < 40
        x = step.plan.x[1] + random.normal(0, 0.002, 4)
    assert shortened >= 50


def test_holding_competes_on_a_shortened_sample_too():
    p = Problem("wells", 1.0, horizon=Adaptive(2, 10))
    x, u = p.state("x", start=-1), p.input("u", min=-3, max=3, start=0)
    well = (x**2 - 1) ** 2 - 0.2 * x
    p.next(x, 0.1 * x + u)
    p.minimize(well + 0.001 * u**2)
    p.final_cost(well)
    controller = build(p)
    controller.set_guess({"x": -1, "u": -0.9})
    controller.set_previous_input([-0.9])
    assert [controller.step([-1.0]) for _ in range(3)][-1].reason == "tail"
    controller.set_previous_input([0.9])  # held, it leads to the cheaper well
    step = controller.step([-1.0])
    assert step.status == "solved" and step.plan.x[-1, 0] > 0.9


def test_a_solution_that_a_budget_cannot_improve_on_is_not_solved():
    p = Problem("wells", 1.0, horizon=10)
    x, u = p.state("x", start=-1), p.input("u", min=-3, max=3, start=0)
    p.next(x, x + u)
    p.minimize((x**2 - 1) ** 2 - 0.2 * x + 0.01 * u**2)
    p.final_cost((x**2 - 1) ** 2 - 0.2 * x)
    controller = build(p)
    controller.set_guess({"x": -1, "u": 0})
    for _ in range(3):
        controller.step([-0.974])
    controller.set_previous_input([0.0])
    for budget in range(1, 8):
        twin = copy.copy(controller)
        twin.settings = replace(twin.settings, max_iterations=budget)
        step = twin.step([1.0])
        assert step.status != "solved" or step.objective <= -2.2
    assert controller.step([1.0]).objective < -2.2
