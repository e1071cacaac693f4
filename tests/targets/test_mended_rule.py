"""The papers' horizon rule on plants that their design leaves out, beside the longest horizon."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from forestep.gen import Adaptive, Problem, design, generate
from forestep.study import Scenario, simulate

RULE = Adaptive(3, 25, tail=False)


def pond():
    """The steady input lies on its bound without a multiplier, and the plan has a final cost."""
    p = Problem("pond", 0.3)
    prey, hunter = p.state("prey", min=0, start=0.6), p.state("hunter", min=0, start=0.8)
    nets = p.input("nets", min=0, max=1, start=0)
    p.ode(prey, prey * (1 - hunter - 0.5 * nets))
    p.ode(hunter, hunter * (prey - 1 - 0.1 * nets))
    p.minimize((prey - 1) ** 2 + (hunter - 1) ** 2 + p.change(nets) ** 2)
    p.final_cost((prey - 1) ** 2)
    return p


def harvest():
    """The final cost draws every plan away from the steady state at its end."""
    p = Problem("harvest", 0.5)
    stock, take = p.state("stock", start=0.3), p.input("take", min=0, max=1, start=0.2)
    p.ode(stock, stock * (1 - stock) - take * stock)
    p.minimize(0.3 * take**2 - take * stock)
    p.final_cost(20 * (stock - 0.9) ** 2)
    return p


def mixer():
    """Any pair of feeds with the right sum is as good as another."""
    p = Problem("mixer", 0.3)
    first, second = p.state("first", start=1.6), p.state("second", start=0.1)
    feeds = p.input("feeds", size=2, min=0, max=2, start=[1.6, 0.1])
    p.ode(first, feeds[0] - first)
    p.ode(second, feeds[1] - second)
    p.minimize((first + second**2 - 1) ** 2 + 0.1 * ca.sumsqr(p.change(feeds)))
    p.final_cost((first + second**2 - 1) ** 2)
    return p


def cruise(slowest=-np.inf):
    """The distance grows for ever, and nothing depends on it."""
    p = Problem("cruise", 0.5)
    distance, speed = p.state("distance", min=0, start=0), p.state("speed", min=slowest, start=5)
    push, goal = p.input("push", min=-3, max=3), p.parameter("goal", 10.0)
    p.ode(distance, speed)
    p.ode(speed, push - 0.01 * speed**2)
    p.minimize((speed - goal) ** 2 + p.change(push) ** 2)
    return p


def dial():
    """An angle as a point on a circle, whose radius no input can change."""
    p = Problem("dial", 0.2)
    c, s = p.state("c", start=np.cos(1.5)), p.state("s", start=np.sin(1.5))
    spin, torque = p.state("spin", start=0), p.input("torque", min=-2, max=2)
    p.ode(c, -s * spin)
    p.ode(s, c * spin)
    p.ode(spin, torque)
    p.minimize((c - 1) ** 2 + s**2 + 0.3 * spin**2 + 0.1 * torque**2)
    return p


def saturated():
    """The setpoint is beyond one input's reach, so that input presses on its bound."""
    p = Problem("saturated", 0.3)
    x, u = p.state("x", size=2, start=[0.2, 1]), p.input("u", size=2, min=-1, max=1)
    p.ode(x, ca.vertcat(u[0] - x[0] + 0.2 * x[1], u[1] - ca.sin(x[1]) + 0.3 * x[0]))
    p.minimize((x[0] - 2) ** 2 + x[1] ** 2 + 0.1 * ca.sumsqr(u))
    return p


LONGER = pytest.mark.xfail(strict=True, reason="Two short plans fail their check: the mean is 5.2.")


@pytest.mark.parametrize("plant", [pond, harvest, pytest.param(mixer, marks=LONGER), cruise, dial])
def test_the_horizon_shrinks_at_no_real_cost_also_under_noise(plant):
    controller = generate(plant(), horizon=RULE, backend="standalone")
    scenario = Scenario(steps=80, noise=3e-3)
    if plant is mixer:  # far from the steady state that the design happened on
        scenario = Scenario(steps=80, noise=3e-3, start=[0.1, 1.5])
    for noise in (False, True):
        controller.set_horizon(None)
        short = simulate(controller, scenario, noise=noise)
        controller.set_horizon(RULE.max)
        long = simulate(controller, scenario, noise=noise)
        assert short.failures == 0 and np.mean(short.horizon[-20:]) <= 5
        assert short.cost <= long.cost + 5e-3 * abs(long.cost)
    if plant is mixer:  # a reset takes the targets back from where the loop led them
        assert_allclose(controller.target().x, controller.design["steady_state"]["x"])


def test_a_steady_state_lands_on_its_bound():
    made = design(pond(), horizon=RULE).as_dict()
    assert made["steady_state"]["u"] == [0] and list(made["active_limits"]) == ["nets"]
    assert_allclose(made["steady_state"]["x"], 1, atol=1e-12)


def test_an_input_that_presses_on_its_bound_stays_there_under_the_law():
    gain = np.array(design(saturated()).as_dict()["K"])
    assert_array_equal(gain[0], 0)
    assert abs(gain[1]).max() > 0.1


def test_a_distance_travelled_does_not_stop_the_car():
    controller = generate(cruise(), horizon=RULE, backend="standalone")
    assert controller.design["steady_state"]["x"][1] == pytest.approx(10)
    controller.set_parameters({"goal": 14})
    target = controller.target()
    assert_allclose([target.x[1], target.u[0]], [14, 0.01 * 14**2])
    assert not target.P[0].any() and not target.region[0].any() and target.P[1, 1] > 0


@pytest.mark.parametrize("problem", [pond(), dial(), cruise(slowest=1)], ids=lambda p: p.name)
def test_a_horizon_that_is_fixed_by_default_stays_so(problem):
    made = design(problem)
    assert made.choices.horizon == Adaptive().max and not made.uses_targets
