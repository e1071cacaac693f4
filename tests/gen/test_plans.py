"""Final constraints, quadratic prices, grids, held inputs, free durations, batches and angles."""

import copy
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rig import PAIRS, REFUSED, STAGES, START, rig
from rig_reference import optimum
from support import CTEST, build_with_cmake, run

from forestep.gen import Adaptive, Problem, Shrinking, Soft, design, export, generate
from forestep.runtime import InputError, Settings
from forestep.study import Scenario, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*is periodic in")
SOLVERS = ("sqp", "feasible", "interior")
STRETCHED = ("final", "soft", "grid", "moves", "duration", "period", "integral")
BATCH = ("final", "soft", "shrinking", "period", "tree")


def assert_agrees(step, expected):
    assert step.status == "solved", step.message
    assert step.u == pytest.approx([expected[0]], abs=1e-5)
    assert step.objective == pytest.approx(expected[1], rel=2e-6)
    assert_allclose(step.plan.time, expected[2][step.plan.stage], atol=1e-5)


def assert_all_solvers_agree(features, backend):
    controller, expected = generate(rig(*features), backend=backend), optimum(features)
    for solver in SOLVERS[: 1 if backend == "acados" else 3]:
        controller.reset()
        controller.settings = Settings(solver=solver)
        assert_agrees(controller.step(START), expected)


@pytest.mark.parametrize(
    ("features", "backend"),
    [(STRETCHED, "standalone"), ((*STRETCHED, "tree"), "hpipm"), (STRETCHED, "acados")],
)
def test_many_features_at_once(features, backend):
    assert_all_solvers_agree(features, backend)


@pytest.mark.parametrize("k", np.random.default_rng(13).permutation(len(PAIRS))[:8].tolist())
def test_random_pairs(k):
    if reason := REFUSED.get(frozenset(PAIRS[k])):
        with pytest.raises(InputError, match=reason):
            design(rig(*PAIRS[k]))
    else:
        assert_all_solvers_agree(PAIRS[k], ("standalone", "hpipm")[k % 2])


def test_a_batch_counts_down_and_begins_again():
    controller, x = generate(rig(*BATCH), backend="standalone"), START
    for left in range(STAGES, 0, -1):
        if left == 4:
            controller.skip()
            continue
        step = controller.step(x)
        assert step.horizon == left
        if left in (STAGES, 3):
            assert_agrees(step, optimum(BATCH, x, left))
        x = step.plan.x[3 if left == 5 else 1]
    assert controller.step(x).horizon == 1
    controller.reset()
    assert controller.step(START).horizon == STAGES


def test_it_is_exported_and_simulated(tmp_path):
    folder = export(rig(*STRETCHED), tmp_path / "rig", backend="standalone")
    build_with_cmake(folder, tmp_path / "binary")
    assert "100% tests passed" in run(CTEST, "--test-dir", tmp_path / "binary")
    loop = simulate(generate(rig(*STRETCHED), backend="standalone"), Scenario(steps=3))
    assert set(loop.status) == {"solved"} and np.shape(loop.u) == (3, 1)
    # The plant moves by a sample, however long the plan's stages are.
    assert loop.x[1][0] - loop.x[0][0] == pytest.approx(0.125 * (loop.x[0][1] + loop.x[1][1]), 0.05)


def test_the_fastest_stop_of_a_mass():
    p = Problem("fastest", 0.1, horizon=10)
    x, push = p.state("x", size=2, start=[4, 0]), p.input("push", min=-1, max=1)
    p.ode(x, ca.vertcat(x[1], push))
    p.final_cost(p.duration(min=0.01))
    p.final_constraint(x == 0)
    step = generate(p, backend="standalone").step([4, 0])
    assert step.objective == pytest.approx(4) and step.plan.time[-1] == pytest.approx(4)
    assert_allclose(step.plan["push"], [-1] * 5 + [1] * 5, atol=1e-6)


def test_a_discrete_model_repeats_within_a_stage():
    p = Problem("repeated", 1.0, grid=[1, 3])
    x, u = p.state("x", start=1), p.input("u")
    p.next(x, 0.5 * x + u)
    p.minimize(u**2)
    p.final_constraint(x == 1)
    p.final_cost(0)
    step = generate(p, backend="standalone").step([0.0])
    reach, lengths = np.array([0.125, 1.75]), np.array([1, 3])
    assert_allclose(step.plan["u"], reach / lengths / (reach**2 / lengths).sum())
    assert step.plan.time.tolist() == [0, 1, 4]


@pytest.mark.parametrize("price", [1e-3, 1e7])
def test_a_quadratic_price_of_any_size(price):
    p = Problem("priced", 1.0, horizon=4)
    x, u = p.state("x", max=1, start=0, soft=Soft(quadratic=price)), p.input("u")
    p.next(x, u)
    p.minimize((u - 3) ** 2)
    p.final_cost(0)
    controller = generate(p, backend="standalone")
    for solver, limit in zip(SOLVERS, (1, 2, -1), strict=True):
        controller.settings = Settings(solver=solver)
        controller.set_limits("x", max=limit)
        step = controller.step([0.0])
        assert step.u[0] == pytest.approx((3 + price * limit) / (1 + price), abs=1e-8)
        assert step.objective == pytest.approx(4 * price / (1 + price) * (3 - limit) ** 2)


def heading(period=2 * np.pi, periodic=True, spring=0):
    p = Problem("heading", 0.1)
    angle, rate = p.state("angle", start=-3, period=period), p.state("rate", start=0)
    torque, goal = p.input("torque", min=-2, max=2), p.parameter("goal", 3.0)
    p.next([angle, rate], [angle + 0.1 * rate, 0.95 * rate + 0.1 * torque - spring * angle])
    miss = 2 - 2 * ca.cos(angle - goal) if periodic else (angle - goal) ** 2
    p.minimize(miss + 0.1 * rate**2 + 0.1 * torque**2)
    return p


@pytest.mark.parametrize("periodic", [True, False])
def test_an_angle_takes_the_short_way(periodic):
    controller, angle, rate = generate(heading(periodic=periodic), backend="standalone"), -3.0, 0.0
    # Across the seam, on across it after a new goal, and on again after a knock.
    for goal, knock, end in [(3, 0, 3), (-2, 0, 2 * np.pi - 2), (-2, 4, 4 * np.pi - 2)]:
        controller.set_parameters({"goal": goal})
        angle += knock
        for k in range(120):
            measured = [(angle + np.pi) % (2 * np.pi) - np.pi, rate]
            if k % 3 == 2:
                controller.prepare()
            step = (controller.feedback if k % 3 == 2 else controller.step)(measured)
            assert step.status in ("solved", "path_followed")
            assert_allclose(step.plan.x[0], measured, atol=1e-9)
            angle, rate = angle + 0.1 * rate, 0.95 * rate + 0.1 * step.u[0]
        assert angle == pytest.approx(end - 2 * np.pi, abs=1e-3)


def test_periods_are_checked():
    with pytest.warns(UserWarning, match=r"periodic in 'angle'.*period=2 \* pi"):
        design(heading(None))
    with pytest.raises(InputError, match="dynamics change when 'angle' moves by its period"):
        design(heading(spring=0.01))
    assert all(check.subject != "period" for check in design(heading(None, False)).checks)


def test_a_guess_picks_the_minimum():
    p = Problem("wells", 1.0, horizon=4)
    x, u = p.state("x", start=0), p.input("u", min=-2, max=2)
    p.next(x, u)
    p.minimize((u**2 - 1) ** 2 + 0.1 * u)
    p.final_cost(0)
    controller = generate(p, backend="standalone")
    low, _, high = sorted(np.roots([4, 0, -4, 0.1]))
    for solver in SOLVERS:
        controller.settings = Settings(solver=solver)
        controller.set_guess({"u": [0.8, -1.1, 1.2]})
        assert_allclose(controller.step([0.0]).plan["u"], [high, low, high, high], atol=1e-6)
        controller.set_guess({"u": -0.7, "x": [0, -1]})
        assert_allclose(controller.step([0.0]).plan["x"][1:], low, atol=1e-6)
    controller.set_guess({"u": 1.2})  # the last input lies in the deeper well
    step = controller.step([0.0])
    assert step.status == "stopped_feasible" and "holding the last input" in step.message
    assert step.u == pytest.approx([high])
    for guess, words in [
        ({"v": 1}, "no variable 'v'|variable 'v'"),
        ({"u": np.nan}, "'u' is NaN"),
        ({"u": [[1, 2]]}, "a row of them per stage"),
        ([1.0], "dict by name"),
    ]:
        with pytest.raises(InputError, match=words):
            controller.set_guess(guess)


def differences(controller, x, name, value, **how):
    steps = []
    for move in (1e-4, -1e-4):
        twin = copy.copy(controller)
        if name in controller.states:
            steps.append(twin.step(x + move * (np.array(controller.states) == name)))
        else:
            twin.set_parameters({name: value + move}, **how)
            steps.append(twin.step(x))
    return (steps[0].u - steps[1].u) / 2e-4, (steps[0].objective - steps[1].objective) / 2e-4


@pytest.mark.parametrize(("features", "delay"), [((*STRETCHED, "tree"), 0), (BATCH, 0.5)])
def test_derivatives_are_those_of_differences(features, delay):
    controller = generate(rig(*features), backend="standalone" if delay else "hpipm")
    controller.settings = Settings(tolerance=1e-10, delay=delay)
    controller.set_previous_input([-0.5])
    with pytest.raises(InputError, match="no regular solution"):
        controller.derivatives("gain")
    expected = {n: differences(controller, START, n, 1.0) for n in ("angle", "speed", "gain")}
    controller.step(START)
    for name, (u, objective) in expected.items():
        slopes = controller.derivatives(name)
        assert abs(u[0]) > 1e-3
        assert_allclose(slopes.u, u, atol=1e-5)
        assert slopes.objective == pytest.approx(objective, abs=1e-5)
    controller.set_parameters({"gain": 1.1})
    with pytest.raises(InputError, match="no regular solution"):
        controller.derivatives("gain")


def test_derivatives_follow_the_terminal_ingredients():
    controller, x = generate(heading(), backend="standalone"), np.array([2.5, 0.1])
    controller.set_horizon(5)
    controller.settings = replace(controller.settings, tolerance=1e-10)
    expected = [differences(controller, x, "goal", 3.0, retarget=each) for each in (True, False)]
    controller.step(x)
    assert abs(expected[0][0] - expected[1][0]) > 0.1
    for retarget, (u, objective) in zip((True, False), expected, strict=True):
        slopes = controller.derivatives("goal", retarget=retarget)
        assert_allclose(slopes.u, u, rtol=1e-4)
        assert slopes.objective == pytest.approx(objective, rel=1e-4)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        *((lambda p, pair=pair: design(rig(*pair)), words) for pair, words in REFUSED.items()),
        (lambda p: design(rig("final"), horizon=Adaptive()), "neither adapt nor extend"),
        (lambda p: design(rig("shrinking"), terminal="extend"), "neither adapt nor extend"),
        (lambda p: design(rig("duration"), terminal="hard"), "no designed terminal"),
        (lambda p: design(rig("grid"), horizon=4), "Leave one of the two out"),
        (lambda p: setattr(p, "grid", [1, 0]) or design(p), "above zero, as in"),
        (lambda p: setattr(p, "grid", [1, 1.5]) or design(p), "whole numbers"),
        (lambda p: setattr(p, "moves", 0) or design(p), "moves must be a whole number"),
        (lambda p: p.final_constraint(p.input("more") <= 1) or design(p), "uses an input"),
        (lambda p: p.duration(min=2, start=1), "min <= start <= max"),
        (lambda p: [p.duration(), p.duration()], "declared twice"),
        (lambda p: p.state("turn", period=1, min=0), "no min or max"),
        (lambda p: p.state("turn", period=-1), "above zero"),
        (lambda p: p.state("free", max=1, soft=Soft(0)), "would be free"),
        (lambda p: Soft(), "linear or a quadratic price"),
        (lambda p: Soft(1, -1), "not negative"),
        (lambda p: Shrinking(0), "at least 1"),
    ],
)
def test_refusals(attempt, words):
    with pytest.raises(InputError, match=words):
        attempt(heading())
