"""One small plant through every feature of the runtime."""

import resource

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import BACKENDS, Reference, assert_agrees, first_step, pendulum

from forestep.gen import Adaptive, Ball, Problem, Terminal, generate
from forestep.runtime import Controller, InputError, Settings

pytestmark = pytest.mark.optimised
every_backend = pytest.mark.parametrize("backend", BACKENDS)


def small(backend="hpipm", **options):
    return generate(pendulum(), **{"horizon": Adaptive(3, 25), "backend": backend} | options)


@every_backend
def test_bounds_constraints_and_changes_agree_with_ipopt(backend):
    controller = small(backend)
    reference = Reference(controller)
    assert assert_agrees(controller, reference, reference.starts(12, 0.3)) >= 8
    plan = first_step(controller, [1.0, 0.0]).plan
    assert plan["speed"].min() == pytest.approx(-0.6)
    assert (plan["torque"] * plan["speed"][:-1]).max() == pytest.approx(0.1)
    assert np.abs(np.diff(plan["torque"], prepend=0)).max() <= 0.8 + 1e-9


@pytest.mark.parametrize("backend", ["hpipm", "acados"])
@pytest.mark.parametrize("mode", ["hard", "soft"])
@pytest.mark.usefixtures("unoptimised")
def test_terminal_regions_and_soft_bounds_agree_with_ipopt(backend, mode):
    terminal = Terminal(mode, Q=0.01, R=1, region=Ball(0.1), penalty=0.002)
    controller = generate(pendulum(soft=0.5), horizon=9, terminal=terminal, backend=backend)
    reference = Reference(controller)
    assert assert_agrees(controller, reference, [[1.0, 0.0], [0.3, 0.9], [-1.3, 0.3]]) == 3
    step = first_step(controller, [1.0, 0.0])
    assert step.plan["speed"].min() < -0.61
    assert step.fallbacks == ()
    assert step.in_region == (mode == "hard")


@pytest.mark.usefixtures("unoptimised")
def test_extend_lengthens_the_horizon_until_the_plan_arrives():
    controller = small(horizon=4, terminal=Terminal("extend", region=Ball(0.05), Q=10, R=1))
    near, far = first_step(controller, [0.02, 0]), first_step(controller, [1.0, 0])
    assert (near.horizon, near.in_region, far.horizon, far.in_region) == (4, True, 16, True)
    assert_allclose(far.u, Reference(controller, 16).first([1.0, 0]).u, atol=1e-6)


@pytest.mark.usefixtures("unoptimised")
def test_a_short_horizon_that_fails_is_repeated_at_the_longest():
    controller = small(terminal="hard")
    assert [controller.step([0, 0]).horizon for _ in range(2)] == [25, 3]
    step = controller.step([1.0, 0])
    assert (step.status, step.horizon, step.fallbacks) == ("solved", 25, ("restart",))


@every_backend
def test_failure_gives_the_least_violation_and_leaves_no_trace(backend, capfd):
    controller, hopeless = small(backend), [0.0, 5.0]
    plan = controller.step([1.0, 0.0]).plan
    step = controller.step(hopeless)
    assert (step.status, step.plan) == ("infeasible", None)
    assert_allclose(step.u, max(plan.u[0, 0] - 0.8, -1.5))  # the hardest braking
    step = controller.step(hopeless)
    assert_allclose(step.u, -1.5)
    assert "'speed' is" in step.message and "above its max at stage 1" in step.message
    recovered = controller.step([0.5, 0.1])
    assert_allclose(recovered.u, first_step(controller, [0.5, 0.1], step.u).u, atol=1e-8)
    assert first_step(controller, hopeless).u[0] == pytest.approx(-0.8)
    assert capfd.readouterr() == ("", "")


@every_backend
@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ([np.nan, 0], "'angle' is NaN"),
        (np.array([0, -np.inf]), "'speed' is infinite"),
        ([1, 2, 3], r"wrong length: got 3, expected 2 \(angle, speed\)"),
        ({"angle": 1, "sped": 0}, "Did you mean 'speed'"),
        ({"angle": 1}, "No value for state 'speed'"),
        (["1", "2"], "must be real numbers"),
        ([1j, 0], "must be real numbers"),
        (None, "no estimator. Give the state"),
    ],
)
def test_a_bad_state_is_refused_and_changes_nothing(backend, bad, words):
    disturbed, calm = small(backend), small(backend)
    for controller in (disturbed, calm):
        controller.step([1.0, 0.0])
    with pytest.raises(InputError, match=words):
        disturbed.step(bad)
    ours, theirs = (controller.step([0.9, -0.3]) for controller in (disturbed, calm))
    assert_array_equal(ours.plan.u, theirs.plan.u)


def test_numbers_come_in_any_form():
    controller = small()
    strided, column = np.array([[1.0, 9], [0.0, 9]])[:, 0], np.asfortranarray([[1.0], [0.0]])
    forms = [
        (1, 0),
        {"speed": 0, "angle": 1},
        np.array([1, 0], ">f4"),
        strided,
        column,
        ca.DM([1, 0]),
    ]
    expected = first_step(controller, [1.0, 0.0]).plan.u
    for form in forms:
        assert_array_equal(first_step(controller, form).plan.u, expected)


def test_a_step_does_not_change_when_the_next_is_taken():
    controller = small()
    first, again = controller.step([1.0, 0.0]), first_step(controller, [1.0, 0.0]).plan.x
    controller.step([-1.0, 0.0])
    assert_array_equal(first.plan.x, again)


@pytest.mark.parametrize("backend", ["hpipm", "acados"])
def test_parameters_can_change_along_the_horizon(backend):
    controller, preview = small(backend), {"goal": [0.0] * 8 + [0.3]}
    controller.set_parameters(preview)
    step, expected = controller.step([0, 0]), Reference(controller).first([0, 0])
    assert_allclose(step.u, expected.u, atol=1e-6)
    assert step.objective == pytest.approx(expected.objective, rel=1e-7)
    assert_allclose(step.plan["angle"][[0, -1]], [0, 0.3], atol=1e-3)
    assert 0.05 < step.plan["angle"][7] < 0.3  # it moves ahead of the change


def test_a_loaded_solver_follows_its_parameters():
    generated = small()
    loaded = Controller.load(generated.folder)
    loaded.set_operating_point("raised")
    generated.set_parameters({"goal": 0.5})
    assert_array_equal(loaded.step([0, 0]).plan.u, generated.step([0, 0]).plan.u)
    loaded.set_parameters({"goal": 0.2}, retarget=False)
    assert loaded.step([0, 0]).plan["angle"][6] == pytest.approx(0.2, abs=0.05)
    assert loaded.target().x[0] == pytest.approx(0.5)
    loaded.set_parameters({"goal": 0.2})
    assert loaded.step([0, 0]).plan["angle"][-1] == pytest.approx(0.2, abs=1e-3)


@every_backend
def test_limits_are_data(backend):
    controller = small(backend)
    controller.set_limits("speed", min=-0.3)
    controller.set_limits("change(torque)", min=-np.inf, max=np.inf)
    with pytest.raises(InputError, match="Keep min below max"):
        controller.set_limits("speed", max=-1)
    assert controller.step([1.0, 0.0]).plan["speed"].min() == pytest.approx(-0.3)


def test_nan_in_the_model_is_traced_to_its_function_and_stage():
    p = Problem("drain", sample_time=1.0)
    level, flow = p.state("level", start=1), p.input("flow", min=0, max=1)
    toll = p.parameter("toll", 1.0)
    p.next(level, level + flow - 0.3 * ca.sqrt(level))
    p.minimize((level - 2) ** 2 + ca.sqrt(toll) * flow**2)
    controller = generate(p, horizon=6)
    step = controller.step([-1.0])
    assert step.status == "model_nan"
    assert "dynamics of 'level', or their derivative, at stage 0" in step.message
    controller.set_parameters({"toll": [1, 1, 1, -1, 1]}, retarget=False)
    assert "from the cost, or its derivative, at stage 3" in controller.step([1.0]).message


@pytest.mark.usefixtures("unoptimised")
def test_a_saddle_point_is_not_reported_as_solved():
    p = Problem("hill", sample_time=1.0)
    x, u = p.state("x", start=0), p.input("u", min=-2, max=2, start=0)
    p.next(x, x + u)
    p.minimize(0.1 * u**2)
    p.final_cost((x**2 - 1) ** 2)
    step = generate(p, horizon=1, terminal=Terminal(steady_state={"x": 0, "u": 0})).step([0.0])
    assert step.status == "solved"
    assert abs(step.u[0]) == pytest.approx(np.sqrt(0.95))


@every_backend
def test_gauss_newton_reaches_the_same_solution(backend):
    controller = small(backend)
    exact = controller.step([0.7, 0.2])
    controller.settings = Settings(hessian="gauss-newton")
    assert_allclose(first_step(controller, [0.7, 0.2]).plan.u, exact.plan.u, atol=1e-5)


@every_backend
def test_endurance(backend, capfd):
    """100,000 steps, with NaN, huge and infeasible states mixed in."""
    controller, fresh = small(backend), small(backend)
    random, previous, failed = np.random.default_rng(0), np.zeros(1), False
    odd = [[np.nan, 0], [1e300, -1e300], [1e9, 0], [0, 5.0]]
    counts, tolerance = {"solved": 0, "recovered": 0}, controller.settings.tolerance
    for k in range(100_000):
        if k == 10_000:
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        is_odd = k % 250 == 249
        x = np.array(odd[k // 250 % 4]) if is_odd else random.uniform(-0.02, 0.02, 2)
        try:
            step = controller.step(x)
        except InputError:
            assert np.isnan(x[0])
            continue
        assert abs(step.u[0]) <= 1.5 and abs(step.u[0] - previous[0]) <= 0.8 + 1e-15
        assert (step.status == "solved") != is_odd
        assert is_odd or step.residual <= tolerance
        if failed:
            assert_allclose(step.u, first_step(fresh, x, previous).u, atol=1e-7)
        counts["solved"] += not is_odd
        counts["recovered"] += failed
        previous, failed = step.u, is_odd
    assert counts == {"solved": 99_600, "recovered": 299}
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory < 2000  # kB
    assert capfd.readouterr() == ("", "")


def wide(bound):
    p = Problem("wide", sample_time=1.0, horizon=5)
    x, u = p.state("x", min=0, max=bound, start=0.3), p.input("u", min=-1, max=1)
    p.next(x, x + 0.1 * u - 0.02 * u**2)
    p.minimize((x - 0.5) ** 2 + 0.1 * u**2)
    return generate(p)


@pytest.mark.usefixtures("unoptimised")
def test_a_distant_bound_changes_neither_the_input_nor_the_near_bound():
    near, distant = wide(5), wide(1e5)
    assert_allclose(distant.step([0.3]).u, near.step([0.3]).u, rtol=1e-7)
    assert first_step(distant, [-0.0801]).status == "infeasible"  # one sample gains at most 0.08


@pytest.mark.parametrize("solver", ["sqp", "feasible"])
@pytest.mark.usefixtures("unoptimised")
def test_a_maximum_on_a_bound_is_not_reported_as_solved(solver):
    p = Problem("concave", sample_time=1.0, horizon=3)
    x, u, slope = p.state("x", start=0), p.input("u", min=0, max=1), p.parameter("slope", 2.0)
    p.next(x, 0.5 * x + u)
    p.minimize(slope * u - u**2)
    controller = generate(p, terminal=Terminal(cost=False))
    controller.settings = Settings(solver=solver)
    assert controller.step([0.0]).objective == pytest.approx(0)
    controller.set_parameters({"slope": 0})
    step = controller.step([0.0])
    assert (step.status, step.objective) == ("solved", pytest.approx(-3))


def test_sensitivity_needs_a_solved_step():
    controller = small()
    controller.settings = Settings(max_iterations=1)
    controller.step([1.0, 0.0])
    with pytest.raises(InputError, match="no regular solution"):
        controller.sensitivity([0.9, 0.0])


def test_a_disturbance_gets_the_long_horizon_in_the_same_sample():
    controller = small()
    assert [controller.step([0, 0]).horizon for _ in range(2)] == [25, 3]
    step = controller.step([1.0, 0])
    assert (step.horizon, step.fallbacks) == (25, ("restart",))
    assert_allclose(step.plan.u, first_step(controller, [1.0, 0]).plan.u, atol=1e-6)


def test_a_short_horizon_grows_to_cover_a_preview():
    controller = small(horizon=Adaptive(3, 25, tail=False))
    assert [controller.step([0, 0]).horizon for _ in range(2)] == [25, 3]
    controller.set_parameters({"goal": [0] * 8 + [0.01, 0]}, retarget=False)
    step = controller.step([0, 0])
    assert step.horizon == 12 and step.plan["angle"][8] > 1e-3
