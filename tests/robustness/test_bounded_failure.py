"""What a step says and does when it cannot, or may not, go on to the optimum."""

import casadi as ca
import numpy as np
import pytest
from declared import Declared
from support import first_step

from forestep.gen import RK4, Ball, Problem, Terminal, generate
from forestep.runtime import Settings

every_solver = pytest.mark.parametrize("solver", ["sqp", "interior", "feasible"])
every_spoilt_cost = pytest.mark.parametrize("health", [0.0, -1.0], ids=["nan_slope", "nan_cost"])


def robot():
    """A unit disc lies between the start and the goal. A parameter can spoil the cost."""
    p = Problem("robot", 0.2, horizon=40)
    x = p.state("x", size=2, min=-10, max=10, start=[-3, 0.2])
    u = p.input("u", size=2, min=-1, max=1, start=0)
    health, last = p.parameter("health", 1.0), p.parameter("last", 0.0)
    p.next(x, x + 0.2 * u)
    miss = x - ca.DM([3, 0])
    p.minimize(ca.sumsqr(miss) + ca.sqrt(health * (1 + ca.sumsqr(u))))
    p.constrain(ca.sumsqr(x), min=1, name="clear")
    p.constrain(last * ca.sumsqr(miss), max=0.01, name="arrive")
    return generate(p, backend="standalone")


@every_solver
def test_an_infeasible_problem_ends_within_30_cold_solves(solver):
    controller = robot()
    controller.settings = Settings(solver=solver)
    controller.set_parameters({"last": [[0.0]] * 40 + [[1.0]]}, retarget=False)
    cold = first_step(controller, [-3, 2])
    assert cold.status == "solved"
    # Too deep in the disc to leave it in a sample; further from the goal than 40 samples reach.
    for x, limit in (([0.1, 0.2], "'clear'"), ([-6, 2], "'arrive'")):
        step = first_step(controller, x)
        assert step.status == "infeasible" and limit in step.message, step.message
        assert step.iterations <= 30 * cold.iterations


@every_spoilt_cost
def test_the_safe_input_keeps_clear_of_an_obstacle_as_the_last_plan_does(health):
    """The terminal law, which knows nothing of the disc, would drive through it."""
    controller, at = robot(), np.array([-3, 0.2])
    step = controller.step(at)
    assert step.status == "solved"
    controller.set_parameters({"health": health}, retarget=False)
    for sample in range(45):
        at = at + 0.2 * step.u
        assert np.hypot(*at) >= 1 - 1e-6, sample
        step = controller.step(at)
        assert step.status == "model_nan"


@every_spoilt_cost
def test_the_safe_input_brakes_in_time_as_the_last_plan_does(health):
    """Holding the input, coasting and the terminal law all hit the wall."""
    p = Problem("cart", 0.2, horizon=40)
    x = p.state("x", size=2, max=[0.1, np.inf], start=[-6, 0])
    u = p.input("u", min=-1, max=1, start=0)
    p.next(x, x + 0.2 * ca.vertcat(x[1], u))
    p.minimize(10 * x[0] ** 2 + ca.sqrt(p.parameter("health", 1.0) * (1 + u**2)))
    controller, at = generate(p, backend="standalone"), np.array([-6.0, 0.0])
    for sample in range(45):
        if sample == 10:
            controller.set_parameters({"health": health}, retarget=False)
        step = controller.step(at)
        assert step.status == ("solved" if sample < 10 else "model_nan")
        at = at + 0.2 * np.r_[at[1], step.u]
        assert at[0] <= 0.1 + 1e-6, sample


def valley(solver, budget):
    """A step on Nesterov's Chebyshev-Rosenbrock function. It falls from 1 to 0 along a valley so
    winding that Newton's method needs thousands of iterations."""
    p = Problem("valley", 1.0, horizon=1, terminal=Terminal(cost=False))
    x, u = p.state("x", start=0), p.input("u", size=6, start=[-1, 1, 1, 1, 1, 1], scale=1)
    p.next(x, 2 * x + 1)
    p.minimize((u[0] - 1) ** 2 / 4 + 100 * ca.sumsqr(u[1:] - 2 * u[:-1] ** 2 + 1))
    controller = generate(p, backend="standalone")
    controller.settings = Settings(solver=solver, max_iterations=budget)
    return controller.step([0])


@every_solver
def test_a_budget_above_the_solvers_own_limits_is_not_cut(solver):
    assert valley(solver, None).status == "iteration_limit"
    step = valley(solver, 2000)
    assert (step.status, step.iterations) == ("stopped_feasible", 2000)
    # Had each attempt been cut at its own limit, none would have come this far.
    assert step.objective < 0.01 < valley(solver, 500).objective


def test_extend_keeps_the_shorter_plan_when_the_budget_runs_out():
    def pendulum(horizon):
        terminal = Terminal("extend", region=Ball(0.05), Q=10, R=1, cost=False)
        p = Declared("pendulum", 0.2, integrator=RK4(2), horizon=horizon, terminal=terminal)
        angle, speed = p.state("angle", start=1.0), p.state("speed", min=-0.6, max=0.6, start=0.0)
        torque = p.input("torque", min=-1.5, max=1.5, start=0.0)
        p.ode([angle, speed], [speed, torque - ca.sin(angle) - 0.2 * speed])
        p.minimize(10 * angle**2 + speed**2 + 0.1 * torque**2)
        return p

    controller, x = generate(pendulum(4), backend="standalone"), [1.5, 0.0]
    answers = {horizon: pendulum(horizon).solve(x) for horizon in (4, 8, 16)}
    full, horizons = controller.step(x), []
    for budget in range(1, full.iterations + 2):  # the last finds that it has converged
        controller.settings = Settings(max_iterations=budget)
        step = first_step(controller, x)
        assert step.iterations <= budget
        if horizons or step.status == "solved":  # from the first budget that solves the shortest
            u, objective = answers[step.horizon]
            assert step.status == "solved" and len(step.plan.u) == step.horizon, budget
            assert step.u == pytest.approx(u, abs=1e-5)
            assert step.objective == pytest.approx(objective, rel=1e-6)
            horizons.append(step.horizon)
    assert horizons == sorted(horizons) and horizons[-1] == full.horizon == 16
    assert horizons.count(4) > 1 and horizons.count(8) > 1  # some ran out within each longer solve


@every_solver
@pytest.mark.parametrize("start", ["cold", "warm"])
def test_solved_costs_no_more_than_holding_the_input(solver, start):
    """The cost has a well at every turn of the input, and the deepest depends on the state."""

    def cost(x, u, cos):
        return 0.05 * (x - 1) ** 2 + 2 - cos(3 * x) - cos(6 * u)

    p = Problem("wells", 1.0, horizon=8, terminal=Terminal(cost=False))
    x, u = p.state("x", min=-8, max=8, start=0), p.input("u", min=-5, max=5, start=0)
    p.next(x, 0.5 * x + u)
    p.minimize(cost(x, u, ca.cos) + 0.1 * p.change(u) ** 2)
    controller = generate(p, backend="standalone")
    controller.settings = Settings(solver=solver)
    random = np.random.default_rng(0)
    # Near the bottom of a well, where holding is hard to beat
    for held in np.pi / 3 * random.integers(-3, 4, 60) + random.normal(0, 0.02, 60):
        at = 2 * held + random.normal(0, 0.2)
        states = 2 * held + (at - 2 * held) * 0.5 ** np.arange(9)
        assert abs(states).max() < 8
        if start == "cold":
            controller.reset()
        controller.set_previous_input([held])
        step = controller.step([at])
        assert step.status == "solved", (at, held, step.message)
        assert step.objective <= cost(states[:-1], held, np.cos).sum() + 1e-6, (at, held)


@every_solver
def test_a_plan_beyond_a_given_integrator_is_inaccurate(solver):
    p = Declared("cubic", 0.5, integrator=RK4(1), horizon=10, terminal=Terminal(cost=False))
    x, u = p.state("x", start=0.2), p.input("u", min=-0.5, max=0.5, start=0)
    p.ode(x, u - x**3)
    p.minimize(x**2 + u**2)
    controller = generate(p, backend="standalone")
    controller.settings = Settings(solver=solver)
    near = controller.step([0.4])
    assert near.status == "solved" and near.u == pytest.approx(p.solve([0.4])[0], abs=1e-5)
    # From 2.2 with no input, the plant reaches 0.91 in a sample, and one step of RK4 does not.
    for step in (controller.step([2.2]), first_step(controller, [2.2])):
        assert step.status == "inaccurate" and "'x'" in step.message, step.message
        assert step.plan is None and abs(step.u[0]) <= 0.5
    assert controller.step([0.4]).status == "solved"
