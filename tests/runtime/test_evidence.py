"""A step's certificate, and each limit's margin and price."""

import copy
import math

import numpy as np
import pytest
from support import BACKENDS, pendulum

from forestep.gen import RK4, Adaptive, Problem, generate
from forestep.runtime import InputError, Settings


def cost_slope(controller, x, name, sides, size=1e-5):
    """How fast the objective falls as a limit gives way on both sides."""
    costs = []
    for move in (-size, size):
        twin = copy.copy(controller)
        twin.reset()
        twin.set_limits(name, min=sides[0] - move, max=sides[1] + move)
        costs.append(twin.step(x).objective)
    return (costs[0] - costs[1]) / (2 * size)


@pytest.mark.parametrize("backend", BACKENDS)
def test_margins_are_the_plans_and_prices_are_the_slopes_of_the_cost(backend):
    controller, x = generate(pendulum(), horizon=12, backend=backend), [1.0, 0.3]
    step = controller.step(x)
    torque, (angle, speed) = step.plan["torque"], step.plan.x.T
    expected = {
        "torque": ((-1.5, 1.5), 1.5 - abs(torque).max()),
        "angle": ((-2, 2), 2 - abs(angle[1:]).max()),
        "speed": ((-0.6, 0.6), 0.6 - abs(speed[1:]).max()),
        "power": ((-np.inf, 0.1), 0.1 - (torque * speed[:-1]).max()),
        "change(torque)": ((-0.8, 0.8), 0.8 - abs(np.diff(torque, prepend=0)).max()),
    }
    assert step.limits.keys() == expected.keys()
    for name, (sides, margin) in expected.items():
        assert step.limits[name].margin == pytest.approx(margin, abs=1e-7), name
        slope = cost_slope(controller, x, name, sides)
        assert step.limits[name].price == pytest.approx(slope, rel=1e-3, abs=1e-4), name
    assert sum(each.price > 0.1 for each in step.limits.values()) >= 2
    with pytest.raises(InputError, match="Did you mean 'speed'"):
        step.limits["sped"]


def test_on_a_tree_in_large_units_with_a_soft_limit():
    p = Problem("vessel", 1.0, horizon=6)
    pressure = p.state("pressure", max=4e5, start=1e5, soft=0.5)
    valve, gain = (
        p.input("valve", min=0, max=1),
        p.uncertain("gain", [0.8, 1.3], probabilities=[0.7, 0.3]),
    )
    p.next(pressure, 0.7 * pressure + 2e5 * gain * valve)
    p.constrain(gain * valve <= 0.9, name="flow")
    p.minimize(1e-5 * (pressure - 6e5) ** 2)
    p.final_cost(1e-5 * (pressure - 6e5) ** 2)
    controller = generate(p, backend="standalone")
    step = controller.step([1e5])
    assert step.limits["pressure"].margin == pytest.approx(4e5 - step.plan.x.max())
    assert step.limits["pressure"].margin < 0 and abs(step.limits["flow"].margin) < 1e-8
    for name, limit in (("pressure", 4e5), ("flow", 0.9)):
        slope = cost_slope(controller, [1e5], name, (-np.inf, limit), 1e-5 * limit)
        assert step.limits[name].price == pytest.approx(slope, rel=1e-4)


def test_a_shortened_sample_reports_on_the_whole_horizon():
    controller = generate(pendulum(), horizon=Adaptive(3, 24), backend="standalone")
    whole = copy.copy(controller)
    whole.set_horizon(24)
    for _ in range(3):
        step, right = controller.step([1.0, 0.3]), whole.step([1.0, 0.3])
    assert step.horizon == 3 and right.certificate.input_error == 0
    for name, report in right.limits.items():
        assert step.limits[name].margin == pytest.approx(report.margin, abs=1e-4)
        assert step.limits[name].price == pytest.approx(report.price, rel=1e-3, abs=1e-4)


def test_the_certificate_has_the_integrators_true_error():
    p = Problem("lag", 1.0, horizon=3, integrator=RK4(1))
    x, u = p.state("x", start=0, scale=2.0), p.input("u", min=0, max=1)
    p.ode(x, 0.6 * (u - x))
    p.minimize((x - 3) ** 2)
    p.final_cost((x - 3) ** 2)
    step = generate(p, backend="standalone").step([0.0])
    error = abs(step.plan.x[1, 0] - (1 - np.exp(-0.6))) / 2.0
    assert step.certificate.integration_error == pytest.approx(error, rel=0.1)
    assert step.certificate.stationarity <= 1e-7 and step.certificate.violation == 0


def test_what_was_not_measured_is_nan():
    controller = generate(pendulum(), horizon=12, backend="standalone")
    failed = controller.step([1.0, 3.0])
    assert failed.status == "infeasible" and math.isnan(failed.limits["speed"].price)
    assert all(map(math.isnan, vars(failed.certificate).values()))
    controller.reset()
    controller.settings = Settings(max_iterations=1)
    stopped = controller.step([1.0, 0.3]).certificate
    assert math.isnan(stopped.stationarity) and stopped.violation >= 0
