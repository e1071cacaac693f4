"""The interior point, chosen by name, against IPOPT on a chain and against the SQP on a tree."""

import casadi as ca
import numpy as np
import pytest
from declared import Declared
from support import first_step

from forestep.gen import RK4, Problem, Terminal, generate
from forestep.runtime import Settings

N = 15
SWITCHES = ("arrive", "arrive_again", "tie", "tie_again")
AT_THE_END, THROUGHOUT = [0.0] * N + [1.0], [1.0] * (N + 1)
STATES = np.random.default_rng(0).uniform(-1, 1, (5, 2)) * [1.0, 0.4]


def swing():
    """Every kind of inequality, and equalities that parameters switch on."""
    p = Declared("swing", 0.2, integrator=RK4(2), horizon=N, terminal=Terminal(cost=False))
    angle = p.state("angle", min=-2, max=2, start=1.0)
    speed = p.state("speed", min=-0.6, max=0.6, start=0.0, soft=3.0)
    torque = p.input("torque", min=-1.5, max=1.5, max_change=0.8, start=0.0)
    trim = p.input("trim", min=-1, max=1, start=0.0)
    arrive, arrive_again, tie, tie_again = (p.parameter(name, 0.0) for name in SWITCHES)
    p.ode([angle, speed], [speed, torque + 0.5 * trim - ca.sin(angle) - 0.2 * speed])
    p.minimize(10 * angle**2 + speed**2 + trim**2 + 0.1 * p.change(torque) ** 2)
    p.constrain(torque * speed, max=0.3, name="power")
    miss, slip = ca.vertcat(angle - 0.2, speed), trim - 0.3 * ca.sin(torque)
    p.constrain(arrive * miss, min=0, max=0, name="arrival")
    p.constrain(arrive_again * (ca.sin(miss[0]) + 2 * miss[1]), min=0, max=0, name="arrival_again")
    p.constrain(tie * slip, min=0, max=0, name="link")
    p.constrain(tie_again * -3 * slip, min=0, max=0, name="link_again")
    return p


def table(switches):
    return np.array([switches.get(name, [0.0] * (N + 1)) for name in SWITCHES]).T


@pytest.mark.parametrize(
    ("needed", "redundant"),
    [
        pytest.param({}, {}, id="inequalities"),
        pytest.param({"arrive": AT_THE_END}, {}, id="terminal"),
        pytest.param({"tie": THROUGHOUT}, {}, id="path"),
        pytest.param({"arrive": AT_THE_END}, {"arrive_again": AT_THE_END}, id="terminal_twice"),
        pytest.param(
            {"arrive": AT_THE_END, "tie": THROUGHOUT},
            {"arrive_again": AT_THE_END, "tie_again": THROUGHOUT},
            id="both_twice",
        ),
    ],
)
def test_a_chain_agrees_with_ipopt(needed, redundant):
    """IPOPT is spared the redundant rows, which do not change the answer."""
    problem = swing()
    controller = generate(problem, backend="standalone")
    columns = table(needed | redundant).T[:, :, None]
    controller.set_parameters(dict(zip(SWITCHES, columns, strict=True)), retarget=False)
    for x in STATES:
        u, objective = problem.solve(x, table=table(needed))
        for solver in ("interior", "sqp"):
            controller.settings = Settings(solver=solver)
            step = first_step(controller, x)
            assert step.status == "solved", (solver, x, step.message)
            assert step.u == pytest.approx(u, abs=1e-5), solver
            assert step.objective == pytest.approx(objective, rel=1e-6), solver


@pytest.fixture
def tree():
    p = Problem("swings", 0.2, integrator=RK4(2), horizon=10, robust_horizon=2)
    angle = p.state("angle", min=-2, max=2, start=1.0)
    speed = p.state("speed", min=-0.6, max=0.6, start=0.0)
    torque = p.input("torque", min=-1.5, max=1.5, max_change=0.8, start=0.0)
    gain = p.uncertain("gain", [0.8, 1.0, 1.3], probabilities=[0.2, 0.5, 0.3])
    p.ode([angle, speed], [speed, gain * torque - ca.sin(angle) - 0.2 * speed])
    p.minimize(10 * angle**2 + speed**2 + 0.1 * p.change(torque) ** 2)
    return generate(p, backend="standalone")


def test_a_tree_agrees_with_the_sqp_cold_and_warm(tree):
    other = tree.load(tree.folder)
    other.settings = Settings(solver="interior")
    for x in STATES:
        tree.reset()
        other.reset()
        for _ in range(3):
            sqp, interior = tree.step(x), other.step(x)
            assert (sqp.status, interior.status) == ("solved", "solved")
            assert "interior" not in sqp.fallbacks and len(sqp.plan.x) == 1 + 3 + 9 * 9
            np.testing.assert_allclose(interior.plan.u, sqp.plan.u, rtol=0, atol=1e-5)
            assert interior.objective == pytest.approx(sqp.objective, rel=1e-6)
            x = sqp.plan.x[1]


@pytest.mark.parametrize("solver", ["sqp", "interior", "feasible"])
def test_an_infeasible_tree_ends_within_30_cold_solves(tree, solver):
    tree.settings = Settings(solver=solver)
    cold = np.mean([first_step(tree, x).iterations for x in STATES])
    # Too fast to slow down in one sample; too near the stop to brake, with the torque against it.
    for x, previous in (([0.0, 2.0], [0.0]), ([1.85, 0.6], [1.5])):
        step = first_step(tree, x, previous)
        assert step.status == "infeasible", step.message
        assert step.iterations <= 30 * cold


def test_twins_weighted_1e12_apart_both_reach_a_curved_limit():
    p = Problem("twins", 0.1, horizon=5, terminal=Terminal(cost=False))
    x, u = p.state("x", size=2, start=1), p.input("u", size=2, min=-2, max=2)
    p.next(x, x + 0.1 * u)
    p.minimize(1e12 * (x[0] ** 2 + 0.1 * u[0] ** 2) + x[1] ** 2 + 0.1 * u[1] ** 2)
    p.constrain(u**2, min=-1, max=1)
    controller = generate(p, backend="standalone")
    for solver in ("sqp", "interior"):
        controller.settings = Settings(solver=solver)
        step = first_step(controller, [1.5, 1.5])
        assert step.status == "solved", solver
        assert step.u == pytest.approx([-1, -1], abs=1e-5), solver
