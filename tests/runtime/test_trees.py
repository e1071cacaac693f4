"""Scenario trees in general: closed forms, invariants, and IPOPT on random ones."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Reference, assert_agrees, example, first_step

from forestep.gen import RK4, Adaptive, Problem, Terminal, design, generate
from forestep.plants import spring_damper
from forestep.runtime import InputError


def test_two_stage_linear_tree_by_hand():
    """x+ = a x + u, with a = 1 (1/4) or 3 (3/4), cost u^2, and x^2 at the leaves.

    With E a = 5/2 and E a^2 = 7, the last stage has the value (7 - 25/8) x^2 = 31/8 x^2. The
    first then has u = -(31/8)(5/2) / (1 + 31/8) = -155/78 and the value 217/8 - 24025/1248.
    """
    p = Problem("by_hand", sample_time=1.0)
    x, u = p.state("x", start=1), p.input("u")
    p.next(x, p.uncertain("a", [1, 3], probabilities=[0.25, 0.75]) * x + u)
    p.minimize(u**2)
    p.final_cost(x**2)
    step = generate(p, horizon=2, robust_horizon="full").step([1.0])
    assert step.u[0] == pytest.approx(-155 / 78, rel=1e-10)
    assert step.objective == pytest.approx(217 / 8 - 24025 / 1248, rel=1e-10)
    assert step.plan.parent.tolist() == [-1, 0, 0, 1, 1, 2, 2]
    assert_allclose(step.plan.probability[3:], np.array([1, 3, 3, 9]) / 16)


def oscillator(values, probabilities=None, seed=0):
    """A random plant, with an uncertain parameter in its dynamics, its cost and a constraint."""
    random = np.random.default_rng(seed)
    p = Problem("oscillator", sample_time=0.3, integrator=RK4(2))
    x = p.state("x", size=2, min=-1.5, max=[1.5, 0.7], soft=20 if seed % 2 else None, start=0)
    u = p.input("u", size=2, min=-1, max=1, max_change=0.7, start=0)
    w = p.uncertain("w", values, probabilities=probabilities)
    mix = np.eye(2) + random.uniform(-0.3, 0.3, (2, 2))
    p.ode(x, ca.vertcat(x[1], -ca.sin(x[0]) - w * x[1]) + mix @ u + 0.1 * w)
    p.constrain(w * u[0] + u[1] ** 2 <= 0.6, name="supply")
    p.minimize(
        ca.sumsqr(x - 0.1 * w) + 0.1 * ca.sumsqr(u - p.steady(u)) + 0.1 * ca.sumsqr(p.change(u))
    )
    return p


def test_identical_realisations_give_the_nominal_input():
    controller = generate(
        oscillator([0.5] * 3, [0.2, 0.3, 0.5]), horizon=5, robust_horizon=[0, 1, 3, "full"]
    )
    nominal = controller.step([1.0, 0.5])
    for robust in (1, 3, "full"):
        controller.set_robust_horizon(robust)
        step = first_step(controller, [1.0, 0.5])
        assert_allclose(step.u, nominal.u, atol=1e-8)
        assert step.objective == pytest.approx(nominal.objective, rel=1e-9)


@pytest.mark.parametrize(
    ("seed", "backend", "terminal"),
    [(1, "hpipm", Terminal("soft", penalty=3)), (2, "standalone", "hard")],
)
def test_random_trees_agree_with_ipopt(seed, backend, terminal):
    random = np.random.default_rng(seed)
    problem = oscillator(
        random.uniform(0.3, 0.9, seed + 1), random.dirichlet(np.full(seed + 1, 3)), seed
    )
    controller = generate(
        problem,
        horizon=Adaptive(2, 6),
        robust_horizon=[1, 2, 3],
        terminal=terminal,
        backend=backend,
    )
    solved = 0
    for robust, horizon in ((1, 6), (2, 4), (3, 5), (3, 2)):
        controller.set_robust_horizon(robust)
        controller.set_horizon(horizon)
        reference = Reference(controller, horizon, robust)
        solved += assert_agrees(controller, reference, reference.starts(6, 0.35, seed))
    assert solved >= 12


def test_realisations_as_a_grid_or_a_list():
    def values(listed):
        p = Problem("grid", sample_time=1.0, horizon=2)
        x, u = p.state("x"), p.input("u")
        a, b = p.uncertain("a", [1, 2], probabilities=[0.1, 0.9]), p.uncertain("b", [3, 4])
        if listed:
            p.realisations([{"b": 5, "a": 6}, [7, 8]], probabilities=[0.4, 0.6])
        p.next(x, u + a * b)
        p.minimize(x**2)
        made = design(p)
        return [
            -t["steady_state"]["u"][0] for t in made.as_dict()["targets"]
        ], made.model.probabilities

    assert_allclose(values(False), [[3, 6, 4, 8], [0.05, 0.45, 0.05, 0.45]])
    assert_allclose(values(True), [[30, 56], [0.4, 0.6]])


def test_full_branching_finds_a_common_gain_or_checks_the_given_one():
    terminal = Terminal(Q=[30, 20], R=1)
    targets = design(spring_damper.problem, terminal=terminal).as_dict()["targets"]
    assert all(t["K"] == targets[0]["K"] and t["spectral_radius"] < 1 for t in targets)
    with pytest.raises(InputError, match="does not stabilise realisation 0"):
        design(spring_damper.problem, terminal=Terminal(Q=[30, 20], R=1, K=[-1, 0]))


def test_any_setpoint_from_python_equals_a_fresh_design():
    problem = example("tank")[0]
    controller = generate(problem)
    for _ in range(3):
        short = controller.step([2.0])
    assert short.horizon < 10
    controller.set_parameters({"setpoint": 1.37})
    step = controller.step([2.0])
    assert (step.status, step.horizon) == ("solved", 40)
    assert_allclose(step.u, Reference(controller).first([2.0], short.u).u, atol=1e-6)
    assert_allclose(step.plan["level"][-3:], 1.37, atol=1e-6)


def test_trees_that_cannot_be_built_are_refused_at_once():
    with pytest.raises(InputError, match=r"cannot solve scenario trees. Use the hpipm"):
        generate(spring_damper.problem, backend="acados")
    with pytest.raises(InputError, match="265,720 nodes, and the limit is 250,000"):
        generate(spring_damper.problem, horizon=11)
    with pytest.raises(InputError, match="about 1e477 nodes"):
        generate(spring_damper.problem, horizon=1000)


@pytest.mark.optimised("-Og")
def test_a_tree_near_the_limit_solves():
    controller = generate(spring_damper.problem, horizon=18, robust_horizon=9, backend="standalone")
    step = controller.step([1, 0])
    assert (step.status, len(step.plan.x)) == ("solved", 206_671)
    assert step.u[0] == pytest.approx(-2.6531308, rel=1e-2)  # the fully branched answer at N = 8
