"""Small problems that are hard in one way each, against a closed form or IPOPT."""

import casadi as ca
import numpy as np
import pytest
from declared import Declared
from support import BACKENDS, TREE_BACKENDS, first_step

from forestep.gen import RK4, Problem, Terminal, generate
from forestep.gen.offline import lqr
from forestep.plants import exothermic_cstr
from forestep.runtime import Settings
from forestep.study import simulate

NO_TERMINAL_COST = Terminal(cost=False)


def assert_right(step, answer, scale=1.0):
    u, objective = answer
    assert step.status == "solved", step.message
    np.testing.assert_allclose(step.u, u, rtol=0, atol=1e-5 * scale)
    assert step.objective == pytest.approx(objective, rel=1e-6)


@pytest.mark.parametrize("backend", TREE_BACKENDS)
def test_a_convex_qp_with_a_heavy_final_weight(backend):
    t = 0.005
    p = Declared("axis", t, horizon=50)
    s = p.state("s", start=0)
    v = p.state("v", min=-10, max=10, start=0)
    a = p.state("a", min=-50, max=50, start=0)
    j = p.input("j", min=-8000, max=8000, start=0)
    p.next(s, s + t * v + t**2 / 2 * a + t**3 / 6 * j)
    p.next([v, a], [v + t * a + t**2 / 2 * j, a + t * j])
    p.minimize(1e4 * (s - 2.5) ** 2 + 1e-6 * j**2)
    p.final_cost(1e8 * (s - 2.5) ** 2 + 1e-2 * v**2 + 1e-3 * a**2)
    controller = generate(p, backend=backend)
    for x in ([3.9, 0, 0], [2.4, -4.3, 50], [3.5, -6.9, -50]):
        assert_right(first_step(controller, x), p.solve(x), scale=8000)


def test_an_infinite_slope_at_the_measured_state():
    p = Declared("tank", 1.0, horizon=20, terminal=NO_TERMINAL_COST)
    level, inflow = p.state("level", min=0, max=3, start=1), p.input("inflow", min=0, max=0.3)
    p.next(level, level + inflow - 0.09 * ca.sqrt(level))
    p.minimize((level - 2) ** 2 + inflow**2)
    assert_right(generate(p, backend="standalone").step([0.0]), p.solve([0.0]))


def test_a_row_with_an_infinite_slope_where_it_does_not_apply():
    p = Problem("tank", 1.0, horizon=10)
    level = p.state("level", min=0, max=2, start=1.0)
    inflow = p.input("inflow", min=0.0, max=2.0, max_change=0.2, start=0.1)
    p.ode(level, inflow - 0.5 * level)
    p.constrain(ca.sqrt(level) <= 1.2, name="outflow")
    p.minimize((level - 1) ** 2 + 0.01 * inflow**2)
    controller = generate(p, backend="standalone")
    controller.prepare([0.0])
    followed = controller.feedback([0.0])
    assert followed.objective == pytest.approx(first_step(controller, [1e-9]).objective, rel=1e-6)
    # The inflow falls no faster than 1.3, 1.1, which fills the tank to 1.486, above 1.2 squared.
    step = first_step(controller, [0.0], previous=[1.5])
    assert step.status == "infeasible", step.message
    assert step.u == pytest.approx([1.3])


@pytest.mark.optimised("-Og")
def test_the_feasible_solver_controls_on_a_few_iterations():
    controller = generate(exothermic_cstr.problem, backend="standalone")
    converged = simulate(controller, exothermic_cstr.scenario)
    for budget, allowed in ((1, 1.15), (2, 1.03), (3, 1.01)):
        controller.settings = Settings(solver="feasible", max_iterations=budget)
        run = simulate(controller, exothermic_cstr.scenario)
        assert max(run.iterations) == budget
        assert run.cost <= allowed * converged.cost, budget
        assert max(x[1] for x in run.x) <= 385, budget


def test_gauss_newton_far_from_the_target():
    """GRAMPC's VTOL, whose large residuals keep Gauss-Newton from converging by itself."""
    dt, start = 2.5 / 40, [100 / 9.81, 0, 200 / 9.81, 0, 0, 0]
    p = Declared("vtol", dt, horizon=40)
    x = p.state("x", size=6, start=start)
    u = p.input("u", size=2, min=[0, -6], max=[3, 6])
    s, c = ca.sin(x[4]), ca.cos(x[4])
    sideways, up = 0.1 * c * u[1] - s * u[0], c * u[0] + 0.1 * s * u[1] - 1
    p.ode(x, ca.vertcat(x[1], sideways, x[3], up, x[5], u[1]))
    miss = ca.sumsqr(x - ca.DM([0, 0, 100 / 9.81, 0, 0, 0]))
    p.minimize(dt * (miss + 0.01 * ca.sumsqr(u - ca.DM([1, 0]))))
    p.final_cost(miss)
    controller = generate(p, backend="standalone", settings=Settings(hessian="gauss-newton"))
    assert_right(controller.step(start), p.solve(start, previous=[1, 0], substeps=2))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_large_bound_costs_no_more_work_than_none(backend):
    p = Declared("pendulum", 0.2, integrator=RK4(2), horizon=25, terminal=NO_TERMINAL_COST)
    angle = p.state("angle", min=-2, max=2, start=1.0)
    speed = p.state("speed", min=-0.6, max=0.6, start=0.0)
    torque = p.input("torque", min=-1.5, max=1.5, max_change=0.8, start=0.0)
    p.ode([angle, speed], [speed, torque - ca.sin(angle) - 0.2 * speed])
    p.constrain(torque * speed, min=-1e10, max=0.1, name="power")
    p.minimize(10 * angle**2 + speed**2 + 0.1 * p.change(torque) ** 2)
    controller = generate(p, backend=backend)
    states = np.random.default_rng(0).uniform(-1, 1, (10, 2)) * [1.9, 0.5]
    answers = [p.solve(x) for x in states]

    def work():
        steps = [first_step(controller, x) for x in states]
        for step, answer in zip(steps, answers, strict=True):
            assert_right(step, answer)
        return [(step.iterations, step.fallbacks) for step in steps]

    declared = work()
    for bound in (-np.inf, -1e10, -1e20):
        controller.set_limits("power", min=bound)
        assert work() == declared, bound


def test_a_wide_bound_on_a_state_with_no_start():
    p = Declared("pendulum", 0.1, horizon=20)
    x = p.state("x", size=2, min=[-0.05, -np.inf], max=[1e9, np.inf])
    u = p.input("u", min=-1, max=1)
    p.ode(x, ca.vertcat(x[1], u - ca.sin(x[0])))
    miss = ca.sumsqr(x - ca.DM([0.3, 0]))
    p.minimize(miss + u**2)
    p.final_cost(miss)
    assert_right(generate(p, backend="standalone").step([1.5, 0]), p.solve([1.5, 0]))


def test_an_obstacle_almost_dead_ahead():
    p = Declared("robot", 0.2, horizon=40, terminal=NO_TERMINAL_COST)
    x, u = p.state("x", size=2, start=[-3, 0]), p.input("u", size=2, min=-1, max=1)
    p.next(x, x + 0.2 * u)
    p.minimize(ca.sumsqr(x - ca.DM([3, 0])) + 0.1 * ca.sumsqr(u))
    p.constrain(ca.sumsqr(x), min=1, name="clear")
    controller, at = generate(p, backend="standalone"), np.array([-3, 1e-3])
    _, objective = p.solve(at)
    for sample in range(40):
        step = controller.step(at)
        assert step.status == "solved", (sample, step.message)
        assert sample > 0 or step.objective <= objective * (1 + 1e-6)
        at = at + 0.2 * step.u
        assert np.hypot(*at) >= 1 - 1e-6
    assert at == pytest.approx([3, 0], abs=1e-3)


# The state, the previous input, and the input of do-mpc 5.1.2
LATE_IN_THE_BATCH = [
    ([3.641319763, -0.003846381456, 1.0937576, 123.5599388], 0.0, 0.0413),
    ([3.662061329, 0.083666783, 0.651169967, 123.4056402], 0.01725225, 0.0060),
    ([3.699999791, 0.000160518, 0.798649898, 123.4797543], 0.00790685, 0.0079),
]


def fed_batch():
    """do-mpc's batch_reactor, which turns stiff when the sugar runs low."""
    p = Declared("fed_batch", 1.0, horizon=20)
    cells = p.state("cells", min=0, max=3.7, start=1)
    sugar = p.state("sugar", min=-0.01, start=0.5)
    product = p.state("product", min=0, max=3, start=0)
    volume = p.state("volume", min=0, start=120)
    feed = p.input("feed", min=0, max=0.2, start=0)
    growth = 0.02 * sugar / (0.05 + sugar + sugar**2 / 5) * cells
    p.ode(cells, growth - feed / volume * cells)
    p.ode(sugar, feed / volume * (200 - sugar) - growth / 0.5 - 0.004 * cells / 1.2)
    p.ode(product, 0.004 * cells - feed / volume * product)
    p.ode(volume, feed)
    p.minimize(p.change(feed) ** 2 - product)
    p.final_cost(-product)
    return p


def test_a_plant_that_turns_stiff_gives_the_inputs_of_do_mpc():
    controller = generate(fed_batch(), backend="standalone")
    for x, previous, expected in LATE_IN_THE_BATCH:
        step = first_step(controller, x, [previous])
        assert step.status == "solved", step.message
        assert step.u == pytest.approx([expected], abs=2e-3)


def test_a_plant_that_turns_stiff_gives_the_inputs_of_an_accurate_integrator():
    problem = fed_batch()
    controller = generate(problem, backend="standalone")
    for x, previous, _ in LATE_IN_THE_BATCH:
        step = first_step(controller, x, [previous])
        u, objective = problem.solve(x, [previous], substeps=16)
        assert step.u == pytest.approx(u, abs=2e-4)  # a thousandth of its range
        assert step.objective == pytest.approx(objective, rel=1e-5)


def test_pascals_beside_metres():
    p = Problem("vessel", 1.0)
    pressure = p.state("pressure", min=0, max=1e6, start=4e5, unit="Pa")
    level = p.state("level", min=0, max=2, start=0.5, unit="m")
    u = p.input("u", size=2, min=0, max=1)
    p.next([pressure, level], [0.9 * pressure + 1e5 * u[0], 0.9 * level + 0.2 * u[1]])
    p.minimize((pressure - 5e5) ** 2 + (level - 1) ** 2 + 0.1 * ca.sumsqr(u - 0.5))
    controller, x = generate(p, backend="standalone"), np.array([5e5, 0.5])
    assert controller.design["steady_state"]["x"] == pytest.approx([5e5, 1], rel=1e-6)
    for _ in range(100):
        step = controller.step(x)
        assert step.status == "solved", step.message
        x = 0.9 * x + [1e5, 0.2] * step.u
    assert x == pytest.approx([5e5, 1], rel=1e-6)


def test_twins_weighted_1e12_apart():
    def loops(*weights):
        p = Declared("twins", 0.1, horizon=20, terminal=NO_TERMINAL_COST)
        for i, weight in enumerate(weights):
            x, u = p.state(f"x{i}", min=-5, max=5, start=1), p.input(f"u{i}", min=-2, max=2)
            p.next(x, x + 0.1 * (u - ca.sin(x)))
            p.minimize(weight * (x**2 + 0.1 * u**2))
        return p

    controller = generate(loops(1e12, 1), backend="standalone")
    (u,), objective = loops(1).solve([0.3])
    assert_right(first_step(controller, [0.0, 0.3]), ([0, u], objective))
    assert_right(first_step(controller, [0.3, 0.3]), ([u, u], (1e12 + 1) * objective))


@pytest.mark.parametrize(("way", "price", "general"), [(1, 0, False), (-1, 0.3, True)])
def test_a_store_that_can_only_move_one_way_reaches_its_target(way, price, general):
    """The flow is zero by its limit and by the steady state, so the multipliers are not unique."""
    p = Problem("store", sample_time=1.0, horizon=8)
    level = p.state("level", start=0)
    flow = p.input("flow", min=-1 if general else 0, max=1, start=0)
    if general:
        p.constrain(2 * flow, min=0)
    p.ode(level, way * 0.01 * flow)
    p.minimize((level - way) ** 2 + price * flow + 1e-5 * flow**2)
    controller = generate(p, backend="standalone")
    # The rest of the way costs `price` for each 0.01 of it.
    assert abs(controller.target().linear_term[0] + way * 100 * price) < 1e-5
    step = controller.step([0.0])
    assert step.status == "solved" and abs(step.u[0] - 1) < 1e-6


def test_the_terminal_gain_ignores_a_state_that_only_rounding_couples_to_the_input():
    """The heat goes with the square of the current, so it has no slope at the steady state."""
    a, weights = np.diag([1, 0.875, 0, 0]), np.diag([1e-5, 100, 4.5e-5, 0.049, 1e-6])
    scale = np.array([30, 0.56, 4.5, 0.14, 30])

    def gain(coupling):
        b = np.array([[2.8e-4], [coupling], [0.01], [1]])
        return lqr.optimal_gain(lqr.Linear(a, b, weights, scale))

    for coupling in (-1e-66, 5e-50, 1e-30):
        np.testing.assert_allclose(gain(coupling), gain(0), rtol=1e-6, atol=1e-3)
