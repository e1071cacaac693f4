"""`between=True` keeps a limit between the samples, and an input that outlasts the plan's first
stage keeps the hard limits. Each plant is simulated on a fine grid by SciPy."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import Reference, compiled_with

from forestep.gen import (
    RK4,
    Collocation,
    Critical,
    Problem,
    Shrinking,
    Soft,
    Terminal,
    design,
    generate,
)
from forestep.runtime import InputError, Settings
from forestep.study.peers.base import CannotPose

SLACK = 2e-4  # the verifier's tolerance on a limit whose scale is 2
STIFFNESSES = [12, 13, 14, 15, 16, 17, 18]


def flow(rate, x, u, time=1.0):
    """The states at 201 times, a row each."""
    times, tight = np.linspace(0, time, 201), {"rtol": 1e-10, "atol": 1e-12, "method": "LSODA"}
    return solve_ivp(lambda _, x: rate(x, u), (0, time), x, t_eval=times, **tight).y.T


def loop(controller, rate, x, steps=6, late=0, time=1.0):
    """The fine path of a closed loop, as states and input, with every sample solved."""
    path, inputs = [], [0.0] * late
    for _ in range(steps):
        step = controller.step(x)
        assert step.status == "solved", step.message
        inputs.append(step.u[0])
        states = flow(rate, x, inputs[-1 - late], time)
        path.append(np.c_[states, np.full(len(states), inputs[-1 - late])])
        x = states[-1]
    return np.vstack(path)


def swing(x, u, stiffness=16):
    return [x[1], stiffness * (u - x[0]) - 0.4 * x[1]]


def spring(kind="bound", between=True, soft=None, goal=1, **options):
    """A sprung mass near its end stop, with under two samples to a swing."""
    p = Problem("spring", 1.0, **({} if "grid" in options else {"horizon": 5}) | options)
    bound = {} if kind in ("mixed", "dae") else {"max": 1, "between": between, "soft": soft}
    x, v = p.state("x", start=0, **bound), p.state("v", start=0)
    u = p.input("u", min=-2, max=2, start=0)
    values = {"tree": STIFFNESSES[::3], "mixed": STIFFNESSES[::3], "grid": STIFFNESSES}.get(kind)
    stiffness = p.uncertain("stiffness", values) if values else 16
    p.ode([x, v], ca.vertcat(*swing([x, v], p.delayed(u, 1) if kind == "late" else u, stiffness)))
    if kind == "mixed":
        p.constrain(x + stiffness * u / 80 <= 1, name="mixed", between=between)
    if kind == "dae":
        p.equation(p.algebraic("z", max=1, between=between) == x + 0.2 * u)
    (p.integrate if kind == "late" else p.minimize)((x - goal) ** 2 + 0.01 * u**2)
    return p


@pytest.mark.parametrize(
    ("kind", "declared", "options"),
    [
        ("bound", {}, {"backend": "hpipm"}),
        ("bound", {}, {"backend": "acados"}),
        ("bound", {}, {"precision": "single"}),
        ("bound", {"horizon": None}, {}),
        ("bound", {"horizon": Shrinking(6)}, {}),
        ("bound", {"grid": [0.25, 0.75, 1, 1]}, {}),
        ("late", {}, {}),
        ("dae", {}, {}),
        ("dae", {"integrator": Collocation(scheme="legendre")}, {}),
    ],
)
def test_the_plant_touches_its_limit_and_does_not_cross_it(kind, declared, options):
    controller = generate(spring(kind, **declared), **{"backend": "standalone"} | options)
    x, _, u = loop(controller, swing, [0, 0], late=kind == "late").T
    assert 0.98 < max(x + 0.2 * u * (kind == "dae")) < 1 + SLACK


def test_the_cost_is_that_of_ipopt_with_a_fine_grid_of_constraints():
    controller = generate(spring(terminal=Terminal(cost=False)), backend="standalone")
    fine = expm(np.array([[0, 1, 0], [-16, -0.4, 16], [0, 0, 0]]) / 200)[:2]

    def least(limit):
        u, x, cost, places = ca.SX.sym("u", 5), ca.SX(2, 1), 0, []
        for k in range(5):
            cost += (x[0] - 1) ** 2 + 0.01 * u[k] ** 2
            for _ in range(200):
                x = fine @ ca.vertcat(x, u[k])
                places.append(x[0])
        quiet = {"ipopt.print_level": 0, "print_time": False, "ipopt.sb": "yes"}
        solver = ca.nlpsol("fine", "ipopt", {"x": u, "f": cost, "g": ca.vertcat(*places)}, quiet)
        return float(solver(lbx=-2, ubx=2, ubg=limit)["f"])

    step = controller.step([0, 0])
    assert least(1) - 1e-6 < step.objective < least(0.995)
    assert step.limits["x"].margin == pytest.approx(0, abs=1e-6)
    controller.set_limits("x", max=0.999)
    rise = controller.step([0, 0]).objective - step.objective
    assert step.limits["x"].price == pytest.approx(rise / 0.001, rel=0.02)

    controller.set_limits("x", max=1)
    for other in ({"solver": "interior"}, {"solver": "feasible"}, {"hessian": "gauss-newton"}):
        controller.reset()
        controller.settings = Settings(**other)
        assert controller.step([0, 0]).objective == pytest.approx(step.objective, rel=1e-5)

    controller.set_limits("x", max=0.6)
    assert 0.59 < max(loop(controller, swing, [0, 0])[:, 0]) < 0.6 + SLACK
    with pytest.raises(CannotPose, match="between=True"):
        Reference(controller)


def test_a_crossing_that_no_input_avoids_is_not_solved_and_names_the_limit():
    controller = generate(spring(terminal=Terminal(cost=False)), backend="standalone")
    step = controller.step([0.99, 3])
    assert step.status == "infeasible" and "'x'" in step.message
    controller.reset()
    step = controller.step([1.01, -2])  # it is outside already, and on its way back
    assert step.status == "stopped_infeasible"
    assert max(flow(swing, [1.01, -2], step.u[0])[5:, 0]) < 1 + SLACK


@pytest.mark.parametrize(("kind", "delay"), [("tree", 0), ("tree", 1), ("mixed", 0), ("grid", 0)])
def test_every_realisation_keeps_it(kind, delay):
    scenarios = Critical(3) if kind == "grid" else None
    problem = spring(kind, goal=5, horizon=1, robust_horizon=1, scenarios=scenarios)
    controller = generate(problem, backend="standalone")
    controller.settings = Settings(delay=delay)
    step, peaks = controller.step([0.1, 1]), []
    assert step.status == "solved", step.message
    for k in STIFFNESSES if kind == "grid" else STIFFNESSES[::3]:
        x = [0.1, 1]
        for u in [0] * delay + [step.u[0]]:
            path = flow(lambda x, u, k=k: swing(x, u, k), x, u)
            x = path[-1]
        peaks.append(max(path[:, 0]) + k * step.u[0] / 80 * (kind == "mixed"))
    assert 0.98 < max(peaks) < 1 + SLACK


def test_every_edge_of_a_tree_keeps_it():
    controller = generate(spring("tree", goal=5, horizon=3, robust_horizon=2), backend="standalone")
    step = controller.step([0, 0])
    plan, peaks = step.plan, []
    for parent, r in zip(plan.parent[1:], plan.realisation[1:], strict=True):
        k = STIFFNESSES[::3][r]
        path = flow(lambda x, u, k=k: swing(x, u, k), plan.x[parent], plan.u[parent, 0])
        peaks.append(max(path[:, 0]))
    assert step.status == "solved" and max(peaks[3:]) > 0.99 and max(peaks) < 1 + SLACK


@pytest.mark.filterwarnings("ignore:.*periodic")
def test_the_verifier_finds_what_the_pieces_miss():
    """The ripple is in the limit and not in the dynamics, so the design takes few pieces."""
    p = Problem("ripple", 1.0, horizon=2, terminal=Terminal(cost=False))
    clock, u = p.state("clock", start=0), p.input("u", min=0, max=2, start=0)
    p.ode(clock, 1)
    p.constrain(u + 0.1 * ca.sin(4 * np.pi * clock) ** 2 <= 1, between=True)
    p.minimize((u - 2) ** 2)
    step = generate(p, backend="standalone").step([0])
    assert step.status == "solved" and step.u[0] == pytest.approx(0.9, abs=1e-4)


def test_a_realisation_that_is_worst_between_the_samples_alone_gets_a_branch():
    """After a whole turn, the place is the same under every gain."""
    p = Problem("turn", 1.0, integrator=RK4(32), horizon=2, robust_horizon=1, scenarios=Critical(3))
    x, v = p.state("x", max=1, start=0, scale=1, between=True), p.state("v", start=0, scale=1)
    u, w = p.input("u", min=-2, max=2, start=0), p.uncertain("w", np.arange(9))
    gain = 1 + ca.exp(-4 * (w - 2) ** 2)
    p.ode([x, v], 2 * np.pi * ca.vertcat(v, gain * u - x))
    p.minimize((u - 1) ** 2)
    step = generate(p, backend="standalone", terminal=Terminal(cost=False)).step([0, 0])
    assert step.status == "solved" and step.u[0] == pytest.approx(1 / 4, rel=0.01)


@pytest.mark.parametrize("soft", [0.05, Soft(quadratic=0.05)])
def test_a_soft_limit_costs_its_price_times_the_time_beyond_it(soft):
    problem = spring(soft=soft, terminal=Terminal(cost=False))
    step = generate(problem, backend="standalone").step([0, 0])
    x, cost, penalty = [0, 0], 0, 0
    for u in step.plan.u[:, 0]:
        path = flow(swing, x, u)
        cost += (x[0] - 1) ** 2 + 0.01 * u**2
        penalty += 0.05 * np.mean(np.maximum(path[1:, 0] - 1, 0) ** (1 + isinstance(soft, Soft)))
        x = path[-1]
    assert step.status == "solved" and penalty > 1e-4
    assert step.objective - cost == pytest.approx(penalty, rel=0.15)


def test_a_stiff_plant_keeps_it_through_a_spike_at_the_start_of_the_sample():
    def rate(x, u):
        return [300 * (u - x[0]), 60 * (u - x[1]), x[1] - x[2]]

    p = Problem("spike", 1.0, horizon=4, integrator=Collocation())
    x, u = p.state("x", size=3, start=0), p.input("u", min=-2, max=2, start=0)
    p.ode(x, ca.vertcat(*rate(x, u)))
    p.constrain(x[0] - x[1], min=-0.2, max=0.2, name="strain", between=True)
    p.minimize((x[2] - 1) ** 2)
    controller = generate(p, backend="standalone")
    step = controller.step([0, 0, 0])
    path = flow(rate, [0, 0, 0], step.u[0], 0.02)
    assert step.status == "solved" and 0.19 < max(path[:, 0] - path[:, 1]) < 0.2 + SLACK


def test_a_plant_may_ride_its_limit():
    p = Problem("cart", 0.5, horizon=8)
    x = p.state("x", size=2, max=[1, np.inf], start=0, between=True)
    u = p.input("u", min=-1, max=1)
    p.ode(x, ca.vertcat(x[1], u))
    p.minimize((x[0] - 2) ** 2 + 0.01 * u**2)
    controller = generate(p, backend="standalone")
    place = loop(controller, lambda x, u: [x[1], u], [0, 0], steps=14, time=0.5)[:, 0]
    assert max(place) < 1 + 1e-6 and place[-1] > 1 - 1e-3
    for x in ([1, 0], [1 + 1e-6, 1e-5]):
        assert controller.step(x).status == "solved"


@pytest.mark.parametrize("kind", ["explicit", "dae", "duration"])
def test_the_sensitivity_of_a_nonlinear_solution_is_its_finite_difference(kind):
    """It is right only if the rows' slopes and curvatures are."""
    p = Problem("bent", 1.0, horizon=3, terminal=Terminal(cost=False))
    x, u = p.state("x", size=2, start=[0, 0.2]), p.input("u", size=2, min=-3, max=3, start=0)
    force = ca.sin(x[0])
    if kind == "dae":
        force = p.algebraic("force")
        p.equation(force + 0.2 * force**3 == ca.sin(x[0]))
    p.ode(x, ca.vertcat(x[1] + 0.3 * u[1] * ca.cos(x[0]), 12 * (u[0] - force) - x[1]))
    p.constrain(x[0] + 0.3 * force**2 + 0.05 * x[1] * u[1] <= 0.8, name="bent", between=True)
    p.minimize(ca.sumsqr(u - [1, 0.3]))
    p.integrate(0.1 * x[0] ** 2)
    if kind == "duration":
        p.final_cost(20 * (p.duration(min=1, max=3, start=2) - 1.5) ** 2)
    controller = generate(p, backend="standalone", settings=Settings(tolerance=1e-9))
    start, move = np.array([0, 0.2]), np.array([1e-4, 0])
    step = controller.step(start)
    assert step.status == "solved" and step.limits["bent"].price > 0.1
    found = controller.derivatives("x[0]").u.ravel()

    def first(x):
        controller.reset()
        return controller.step(x).u

    expected = (first(start + move) - first(start - move)) / (2 * move[0])
    assert_allclose(found, expected, atol=2e-4 * np.abs(expected).max())


@pytest.mark.parametrize("timing", ["duration", "grid"])
def test_an_input_that_outlasts_the_first_stage_keeps_the_limit_after_the_sample(timing):
    p = Problem(
        "dash", 1.0, **({"grid": [0.1, 0.4, 1, 2]} if timing == "grid" else {"horizon": 20})
    )
    x, v = p.state("x", start=0), p.state("v", min=-1, max=1, start=0)
    u = p.input("u", min=-8, max=8, start=0)
    p.ode([x, v], ca.vertcat(v, u))
    if timing == "grid":
        p.minimize((x - 10) ** 2 + 1e-3 * u**2)
    else:
        p.final_constraint(ca.vertcat(x - 5, v) == 0)
        p.final_cost(p.duration(min=0.5, max=20, start=6))
    path = loop(generate(p, backend="standalone"), lambda x, u: [x[1], u], [0, 0], steps=4)
    assert path[200, 1] == pytest.approx(1, abs=1e-5) and max(path[:, 1]) < 1 + 1e-5


def test_a_plan_far_shorter_than_a_sample_keeps_it_over_the_whole_sample():
    p = Problem("hurry", 1.0, horizon=10)
    x, v = p.state("x", max=1, start=0, between=True), p.state("v", start=0)
    p.ode([x, v], ca.vertcat(*swing([x, v], p.input("u", min=-2, max=2, start=0))))
    p.final_constraint(x >= 0.9)
    p.final_cost(p.duration(min=0.1, max=5, start=1))
    path = loop(generate(p, backend="standalone"), swing, [0, 0], steps=1)
    assert 0.99 < max(path[:, 0]) < 1 + SLACK


def test_the_c_has_no_warning():
    problem = spring("grid", robust_horizon=1, scenarios=Critical(3), grid=[0.5, 1, 1])
    with compiled_with("-O0 -Wall -Wextra -Wvla -Werror"):
        generate(problem, backend="standalone")


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda p, x: p.state("y", between=True), "no min or max"),
        (lambda p, x: p.state("y", size=2, max=[1, np.inf], between=[True] * 2), "element 1"),
        (lambda p, x: p.algebraic("z", max=1, between=1), "True or False"),
        (lambda p, x: p.state("y", size=3, max=1, between=[True] * 2), "a list of 3"),
        (lambda p, x: p.constrain(x <= 1, between="yes"), "True or False"),
        (lambda p, x: p.constrain(x == 1, between=True), "equality"),
        (lambda p, x: p.constrain(x <= 1, between=True, steady_only=True), "steady_only"),
        (lambda p, x: (p.constrain(x <= 1, between=True), design(p)), r"moves by next\(\)"),
    ],
)
def test_what_it_cannot_mean_is_refused(declare, message):
    p = Problem("steps", 1.0)
    x = p.state("x")
    p.next(x, 0.5 * x + p.input("u"))
    p.minimize(x**2)
    with pytest.raises(InputError, match=message):
        declare(p, x)


def test_a_plan_that_grazes_the_limit_at_many_points_is_solved():
    """Only the interior point solves this, and it leaves many rows nearly active."""
    p = Problem("winch", sample_time=0.4, horizon=20)
    angle, speed = p.state("angle", start=0, max=1, between=True), p.state("speed", start=0)
    torque, mass = p.input("torque", min=-12, max=12), p.uncertain("mass", [0.8, 1, 1.2])
    p.ode(angle, speed)
    p.ode(speed, (torque - 4 * ca.sin(angle) - 0.3 * speed * ca.sqrt(speed**2 + 0.01)) / mass)
    p.minimize((angle - 1.1) ** 2 + 1e-4 * torque**2)
    step = generate(p, backend="standalone").step([0, 0])
    assert step.status == "solved" and abs(step.limits["angle"].margin) < 1e-6
