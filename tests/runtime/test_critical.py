"""Critical scenarios, against closed forms in which the whole grid is enumerated by NumPy."""

import copy
import itertools

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import first_step

from forestep.gen import Adaptive, Ball, Critical, Problem, Terminal, design, generate
from forestep.gen.describe.request import describe
from forestep.runtime import InputError, Settings
from forestep.runtime.controller import manifest_of
from forestep.study import Scenario, simulate


def build(problem, **options):
    return generate(problem, backend="standalone", **{"scenarios": Critical()} | options)


def enumerate_grid(axes):
    """A row per parameter and a column per realisation, the first parameter varying fastest."""
    return np.array([each[::-1] for each in itertools.product(*axes[::-1])]).T


AXES = [[-1, 0, 1], [-1, 0.2, 2], [0, 1], [-1, 0, 0.5, 1], [-1, 0, 1]]
CHANCES = [None, [0.1, 0.6, 0.3], [0.8, 0.2], None, None]
GRID = enumerate_grid(AXES)


def push(w, x):
    """Highest inside one axis, and with products that no change of one parameter shows."""
    return 0.05 * (w[0] * w[4] * (1 + w[2]) - (w[3] - 0.4) ** 2) + 0.03 * x * w[1] * (1 + w[0])


def gain(w):
    return 1 + 0.1 * w[1] * w[4] + 0.05 * w[3]


def heater(**options):
    """With a setpoint beyond the limits, the input is the most that every realisation bears."""
    p = Problem("heater", sample_time=1.0, horizon=4, **options)
    x, u = p.state("x", min=-1, max=1, start=0), p.input("u", min=-3, max=3, start=0)
    w = [p.uncertain(f"w{i}", AXES[i], probabilities=CHANCES[i]) for i in range(len(AXES))]
    goal = p.parameter("goal", 5.0)
    p.next(x, 0.5 * x + u + push(w, x))
    p.constrain(gain(w) * u, max=10, name="supply")
    p.minimize((x - goal) ** 2 + 1e-3 * u**2)
    p.final_cost((x - goal) ** 2)
    return p


@pytest.fixture(scope="module")
def built():
    return build(heater(), robust_horizon=[1, 2, 0])


@pytest.fixture
def controller(built):
    return copy.copy(built)


def highest(x):
    return 1 - 0.5 * x - push(GRID, x).max()


def test_realisations_by_index_are_those_of_the_full_tree():
    full, few = describe(heater()).model, describe(heater(), scenarios=Critical()).model
    assert_allclose(full.realisations, GRID.T)
    assert_allclose([few.grid.values(r) for r in range(few.grid.count)], GRID.T)
    assert few.kept[few.nominal] == full.nominal and len(set(few.kept)) == 8
    assert_allclose(few.realisations, GRID.T[list(few.kept)])


@pytest.mark.parametrize("robust", [1, 2])
def test_the_input_is_the_most_that_every_realisation_bears(controller, robust):
    controller.set_robust_horizon(robust)
    random = np.random.default_rng(0)
    for x, goal in zip(random.uniform(-1, 1, 12), itertools.cycle([5, 5, -5]), strict=False):
        controller.set_parameters({"goal": goal})
        step, effects = controller.step([x]), np.sign(goal) * push(GRID, x)
        assert step.status == "solved", step.message
        assert step.u[0] == pytest.approx(np.sign(goal) * (1 - effects.max()) - 0.5 * x, abs=1e-8)
        assert effects[step.plan.realisation].max() == pytest.approx(effects.max(), abs=1e-12)


@pytest.mark.parametrize("robust", [0, 1, 2])
def test_a_plan_names_its_realisations(controller, robust):
    controller.set_robust_horizon(robust)
    early = controller.step([0.9])
    controller.set_parameters({"goal": -5})
    late = controller.step([-0.9])
    for plan in (early.plan, late.plan, controller.sensitivity([-0.9])):
        x, u = plan.x[plan.parent[1:], 0], plan.u[plan.parent[1:], 0]
        after = 0.5 * x + u + push(GRID[:, plan.realisation[1:]], x)
        assert_allclose(plan.x[1:, 0], after, atol=1e-8)
        assert_allclose(np.bincount(plan.stage, plan.probability), 1)
    leaves = late.plan.stage == 4
    costs = (late.plan.x[:, 0] + 5) ** 2 + 1e-3 * np.r_[late.plan.u[:, 0] ** 2, 0 * leaves[leaves]]
    assert late.objective == pytest.approx(late.plan.probability @ costs, rel=1e-9)


def test_a_limit_on_the_input_holds_for_every_realisation(controller):
    controller.set_limits("supply", max=0.3)
    step = controller.step([0.0])
    assert step.status == "solved"
    assert step.u[0] == pytest.approx(0.3 / gain(GRID).max(), abs=1e-8)


def test_away_from_the_limits_the_input_is_near_that_of_the_grid(controller):
    """With the limits far off and a cheap input, that input cancels the mean push."""
    chances = enumerate_grid(
        [c or [1 / len(a)] * len(a) for a, c in zip(AXES, CHANCES, strict=True)]
    )
    controller.set_parameters({"goal": 0})
    for x in (-0.8, 0.0, 0.7):
        effects = push(GRID, x)
        mean = chances.prod(axis=0) @ effects
        step = first_step(controller, [x])
        error = step.u[0] + (0.5 * x + mean) / 1.001
        assert abs(error) < 0.05 * effects.std()
        assert abs(error) < 0.25 * abs(effects[step.plan.realisation[0]] - mean)  # the nominal's


def test_feedback_is_checked_too(controller):
    controller.step([0.5])
    controller.prepare([0.5])
    near = controller.feedback([0.52])
    assert near.status == "path_followed" and near.u[0] == pytest.approx(highest(0.52), abs=1e-8)
    controller.reset()
    controller.prepare([0.1])
    far = controller.feedback([-0.1])  # where another realisation is the worst
    assert far.u[0] == pytest.approx(highest(-0.1), abs=1e-8)
    assert push(GRID, -0.1)[far.plan.realisation].max() == push(GRID, -0.1).max()


def test_a_spent_budget_is_no_solution_and_the_next_sample_catches_up(controller):
    controller.settings = Settings(max_iterations=1)
    steps = [controller.step([-0.9]) for _ in range(8)]
    assert steps[0].status == "stopped_infeasible" and "not in the tree" in steps[0].message
    for step in steps:
        assert step.status == "stopped_infeasible" or step.u[0] <= highest(-0.9) + 1e-8
    assert steps[-1].u[0] == pytest.approx(highest(-0.9), abs=1e-8)


def test_a_reset_forgets_the_realisations(controller):
    first = controller.step([0.3])
    controller.step([-0.9])
    again = first_step(controller, [0.3])
    assert again.plan.realisation.tolist() == first.plan.realisation.tolist()
    assert again.objective == first.objective


def test_without_a_branch_for_a_threat_the_sample_is_not_solved():
    """Two limits have different worst realisations, and one branch is free."""
    p = Problem("crowded", sample_time=1.0, horizon=2)
    x, u = p.state("x", size=2, max=1, start=0), p.input("u", size=2, min=-3, max=3)
    w = p.uncertain("w", [-0.1, 0, 0.1])
    p.next(x, u + ca.vertcat(w, -w))
    p.minimize(ca.sumsqr(x - 5) + 1e-3 * ca.sumsqr(u))
    p.final_cost(ca.sumsqr(x - 5))
    controller = build(p, scenarios=Critical(kept=2))
    step = controller.step([0, 0])
    assert step.status == "stopped_infeasible" and sorted(step.u) == pytest.approx([0.9, 1])
    left_out = ({0, 2} - set(step.plan.realisation)).pop()
    for part in (f"realisation {left_out} (w = ", "0.1 above its max at stage 1", "kept="):
        assert part in step.message
    controller.set_limits("x[1]", max=np.inf)
    step = controller.step([0, 0])
    assert step.status == "solved" and step.u[0] == pytest.approx(0.9)


def test_a_limit_behind_a_dead_time_is_checked_where_the_input_reaches_it():
    p = Problem("pipe", sample_time=1.0, horizon=6)
    x, u = p.state("x", max=1, start=0), p.input("u", min=-3, max=3, start=0)
    w = [p.uncertain(f"w{i}", axis) for i, axis in enumerate(AXES)]
    p.next(x, 0.5 * x + p.delayed(u, 2) * (1 + push(w, 1)))
    p.minimize((x - 5) ** 2 + 1e-3 * u**2)
    p.final_cost((x - 5) ** 2)
    step = build(p).step([0.8])
    assert step.status == "solved"
    assert step.u[0] == pytest.approx((1 - 0.1) / (1 + push(GRID, 1).max()), abs=1e-8)


def wide(count):
    """A DAE whose limited variable is a sum over the parameters, each best at another value."""
    p = Problem("wide", sample_time=0.5, horizon=3)
    x, u = p.state("x", start=0), p.input("u", min=-3, max=3, start=0)
    z = p.algebraic("z", max=1)
    w = [p.uncertain(f"w{i}", [-1, 0, 1]) for i in range(count)]
    p.ode(x, z - x)
    p.equation(z - u + 0.01 * sum((each - 0.9 * (i % 3 - 1)) ** 2 for i, each in enumerate(w)))
    p.measure("gauge", x, noise=0.01)
    p.minimize((x - 5) ** 2 + 1e-3 * u**2)
    p.final_cost((x - 5) ** 2)
    return p


def test_a_billion_realisations_are_searched_on_a_dae_with_an_estimator():
    controller = build(wide(19))
    assert "unchecked" in [
        c["outcome"] for c in controller.design["checks"] if c["subject"] == "realisations"
    ]
    assert manifest_of(controller).memory_bytes < 500_000
    controller.observe([0.0])
    step = controller.step()
    assert step.status == "solved" and step.u[0] == pytest.approx(1 + 13 * 0.01 * 0.1**2, abs=1e-8)
    assert sum(i % 3 * 3**i for i in range(19)) in step.plan.realisation


def cart(combinations):
    """It must brake in time for a wall, which the first input alone hardly decides."""
    p = Problem("cart", sample_time=0.25, horizon=10)
    x, v = p.state("x", max=0, start=-1.5), p.state("v", max=1.3, start=1, soft=50)
    u = p.input("u", min=-1, max=1, start=0)
    mass, wind = p.uncertain("mass"), p.uncertain("wind")
    p.realisations(combinations, np.arange(1, 21) / 210)
    p.ode(x, v)
    p.ode(v, (u + wind) / mass)
    p.minimize((x - 3) ** 2 + 0.01 * u**2)
    p.final_cost((x - 3) ** 2)
    return p


def test_a_listed_realisation_that_brakes_worst_can_always_stop():
    listed = np.random.default_rng(1).uniform([0.7, -0.2], [1.4, 0.2], (20, 2))
    controller = build(cart(listed.tolist()), scenarios=Critical(kept=4))
    mass, wind = listed[np.argmin((1 - listed[:, 1]) / listed[:, 0])]
    x, v, braked = -2.5, 0.5, 0
    for _ in range(16):
        step = controller.step([x, v])
        assert step.status == "solved", step.message
        push = 0.25 * (step.u[0] + wind) / mass
        x, v, braked = x + 0.25 * (v + push / 2), v + push, braked + (step.u[0] < -0.999)
        assert x <= 1e-9 and v <= 1.3 + 1e-3
    assert braked >= 3 and x > -0.05


def test_a_small_grid_is_kept_whole():
    p = heater(scenarios=Critical(kept=GRID.shape[1]))
    assert describe(p).model.critical is None and len(describe(p).model.kept) == GRID.shape[1]


def test_what_cannot_be_built_is_refused_in_words():
    with pytest.raises(InputError, match=r"2,187 realisations.*Critical\(\)"):
        design(wide(7))
    with pytest.raises(InputError, match="realisations to choose from"):
        design(wide(20), scenarios=Critical())
    with pytest.raises(InputError, match=r"must be Critical\(\)"):
        design(heater(), scenarios="critical")
    with pytest.raises(InputError, match=r"Critical\.kept"):
        Critical(kept=1)
    with pytest.raises(InputError, match="list by realisation"):
        design(heater(), scenarios=Critical(), terminal=Terminal(region=Ball([0.1] * 8)))
    p = heater()
    y = p.state("y", start=0)
    p.next(y, 0.5 * y)
    p.constrain(y - p.steady(y), max=1, name="band")
    with pytest.raises(InputError, match="'band' uses steady"):
        design(p, scenarios=Critical())


def test_parameters_that_act_only_together_are_found_before_it_is_too_late():
    """No change of one parameter moves the cart, and at the wall it could no longer stop."""
    p = Problem("gusts", sample_time=0.25, horizon=10)
    x, v = p.state("x", max=0, start=-2.5), p.state("v", start=0.5)
    u = p.input("u", min=-1, max=1, start=0)
    w = [p.uncertain(f"w{i}", [0, 1], probabilities=[0.8, 0.2]) for i in range(6)]
    p.ode(x, v)
    p.ode(v, u + 0.3 * ca.logic_and(w[0] * w[1] * w[2] > 0.5, w[3] * w[4] * w[5] > 0.5))
    p.minimize((x - 3) ** 2 + 0.01 * u**2)
    p.final_cost((x - 3) ** 2)
    controller, x, v = build(p), -2.5, 0.5
    for _ in range(16):
        step = controller.step([x, v])
        assert step.status == "solved", step.message
        push = 0.25 * (step.u[0] + 0.3)
        x, v = x + 0.25 * (v + push / 2), v + push
        assert x <= 1e-9
    assert x > -0.05


LEAKS = [[0.4, 0.5, 0.55], [0.0, 0.02, 0.08], [0.9, 1.0, 1.2]]


def cascade(listed=None, weights=None):
    """Two tanks, whose steady states differ by realisation. The upper one fills to its limit."""
    p = Problem("cascade", 0.5, horizon=Adaptive(3, 25), terminal=Terminal(region=Ball(0.05)))
    upper, lower = p.state("upper", max=1.6, start=1.4), p.state("lower", start=0.3)
    feed, goal = p.input("feed", min=0, max=1.5, start=0.5), p.parameter("goal", 1.0)
    valve, rain, pump = (p.uncertain(n, a) for n, a in zip("vrp", LEAKS, strict=True))
    if listed is not None:
        p.realisations(listed, weights)
    p.ode(upper, pump * feed + rain - valve * ca.sqrt(upper))
    p.ode(lower, valve * ca.sqrt(upper) - 0.45 * ca.sqrt(lower))
    p.minimize(10 * (lower - goal) ** 2 + 0.1 * (feed - p.steady(feed)) ** 2)
    return p


@pytest.fixture(scope="module")
def tanks():
    return build(cascade(), scenarios=Critical(kept=4))


def steady_feed(realisation, goal):
    _, rain, pump = enumerate_grid(LEAKS)[:, realisation]
    return (0.45 * np.sqrt(goal) - rain) / pump


def test_the_answer_is_that_of_the_listed_tree_with_the_same_branches(tanks):
    """Whose terminal ingredients are designed offline, by IPOPT and SciPy."""
    controller = copy.copy(tanks)
    step = controller.step([1.4, 0.3])
    kept = step.plan.realisation[1:5]
    assert set(kept) - {each["realisation"] for each in controller.design["targets"]}
    grid = enumerate_grid(LEAKS).T
    listed = build(cascade(grid[kept].tolist(), step.plan.probability[1:5]), scenarios=None)
    same = listed.step([1.4, 0.3])
    assert step.status == same.status == "solved"
    assert_allclose(step.plan.x, same.plan.x, atol=1e-6)
    assert step.objective == pytest.approx(same.objective, rel=1e-6)
    ours, theirs = controller.derivatives("goal"), listed.derivatives("goal")
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-4)
    for branch, realisation in enumerate(kept.tolist()):
        assert_allclose(controller.target(realisation).P, listed.target(branch).P, rtol=1e-5)


def test_newcomers_follow_the_parameters_and_give_way_after_a_reset(tanks):
    controller = copy.copy(tanks)
    first = [each["realisation"] for each in controller.design["targets"]]
    controller.step([1.4, 0.3])
    controller.set_parameters({"goal": 0.8})
    kept = controller.step([1.5, 0.3]).plan.realisation[1:5].tolist()
    for realisation in kept:
        assert controller.target(realisation).u == pytest.approx(steady_feed(realisation, 0.8))
    assert kept != first == first_step(controller, [0.7, 0.8]).plan.realisation[1:5].tolist()
    for realisation in first:
        assert controller.target(realisation).u == pytest.approx(steady_feed(realisation, 0.8))


@pytest.mark.parametrize("advanced_step", [False, True])
def test_a_study_runs_any_realisation_and_prices_it_by_its_own_target(tanks, advanced_step):
    true = np.random.default_rng(0).integers(27, size=30).tolist()
    run = simulate(tanks, Scenario(steps=30, realisations=true), advanced_step=advanced_step)
    x, u = np.array(run.x), np.array(run.u)[:, 0]
    assert set(run.status) <= {"solved", "path_followed"} and min(run.horizon) < 25
    assert 1.5 < x[:, 0].max() < 1.6 + 1e-3 * advanced_step + 1e-9
    cost = 10 * (x[:, 1] - 1) ** 2 + 0.1 * (u - steady_feed(true, 1.0)) ** 2
    assert run.cost == pytest.approx(cost.sum(), rel=1e-6)


def test_feedback_solves_in_full_where_the_path_would_take_a_kept_realisation_over_a_limit():
    p = Problem("curved", 1.0, horizon=5)
    x, u = p.state("x", start=0.5, max=1), p.input("u", min=-2, max=2, start=0)
    p.next(x, 0.6 * x**2 + u + sum(p.uncertain(f"e{i}", [-0.01, 0, 0.01]) for i in range(3)))
    p.minimize((x - 2) ** 2 + 0.01 * p.change(u) ** 2)
    controller = generate(p, scenarios=Critical(), backend="standalone")
    for measured, status in ((0.899, "path_followed"), (0.6, "solved")):
        controller.prepare([0.9])
        step = controller.feedback([measured])
        assert step.status == status
        assert 0.6 * measured**2 + step.u[0] + 0.03 == pytest.approx(1, abs=1e-5)
