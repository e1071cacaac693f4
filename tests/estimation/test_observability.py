"""What the design says of an estimator, and what it refuses."""

import casadi as ca
import pytest

from forestep.gen import Kalman, MovingHorizon, Problem, design
from forestep.runtime import InputError


def tanks(*sensors, drifting=("feed",)):
    """Water runs from `upper` to `lower`, and `sold` counts what has left."""
    p = Problem("tanks", 1.0, horizon=3)
    upper = p.state("upper", min=0, max=2, start=1)
    lower = p.state("lower", min=0.2, max=2, start=1, noise=1e-3)
    pump = p.input("pump", min=0, max=0.3)
    feed, bias = (
        p.parameter(name, 0.05, **{"drift": 1e-3, "min": 0} if name in drifting else {})
        for name in ("feed", "bias")
    )
    p.ode(upper, pump + feed + bias - 0.2 * upper)
    p.ode(lower, 0.2 * upper - 0.1 * lower)
    p.minimize(lower + p.change(pump) ** 2 - 2 * upper**2)
    for name in sensors:
        p.measure(name, {"upper": upper, "lower": lower}[name], noise=0.01)
    return p, upper, pump


def findings(problem):
    return [(c.outcome, c.detail) for c in design(problem).checks if c.subject == "estimator"]


def test_what_cannot_be_seen_is_named():
    assert [outcome for outcome, _ in findings(tanks("lower")[0])] == ["passed"]
    ((outcome, detail),) = findings(tanks("upper")[0])
    assert outcome == "unchecked" and detail.startswith("'lower' cannot be seen")
    with pytest.warns(UserWarning, match="estimator: 'feed', 'bias' cannot be seen"):
        design(tanks("lower", "upper", drifting=("feed", "bias"))[0])


def test_a_long_chain_at_a_short_sample_time_is_seen_from_its_end():
    p = Problem("chain", 1e-3, horizon=2)
    x, u = p.state("x", size=12, start=0), p.input("u", min=-1, max=1)
    p.ode(x, ca.vertcat(u, x[:-1]) - x)
    p.minimize(ca.sumsqr(x) + u**2)
    p.measure("end", 1e-9 * x[-1], noise=1e-12)
    assert [outcome for outcome, _ in findings(p)] == ["passed"]


def test_bounds_that_are_facts_are_told_from_wishes():
    problem = tanks("lower")[0]
    made = design(problem, estimator=MovingHorizon()).as_dict()
    assert made["active_limits"].keys() == {"lower"}
    assert made["estimator"]["firm_bounds"] == {"upper": [0, None], "feed": [0, None]}
    assert made["estimator"]["bounds"] == {"upper": [0, 2], "lower": [0.2, None], "feed": [0, None]}


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda p, x, u: p.measure("y", x), "standard deviation of its error"),
        (lambda p, x, u: p.measure("y", x, noise=0), "above zero"),
        (lambda p, x, u: p.measure("lower", x, noise=1), "declared twice"),
        (lambda p, x, u: p.measure("pump", x, noise=1), "name of an input"),
        (lambda p, x, u: p.measure("y", x + u, noise=1), "uses pump, but a sensor reads"),
        (lambda p, x, u: p.measure("y", ca.SX.sym("w"), noise=1), "free symbol 'w'"),
        (lambda p, x, u: p.state("s", noise=-1), "cannot be negative"),
        (lambda p, x, u: p.parameter("k", 1, max=2), "Give it a drift"),
        (lambda p, x, u: p.parameter("k", 1, drift=0), "must be above zero"),
        (lambda p, x, u: p.parameter("k", 3, drift=1, max=2), "outside its min and max"),
        (lambda p, x, u: setattr(p, "estimator", "kalman"), "must be Kalman"),
        (lambda p, x, u: setattr(p, "estimator", Kalman(start={"feed": 1})), "in parameter"),
        (lambda p, x, u: setattr(p, "estimator", Kalman(spread={"uper": 1})), "upper"),
        (lambda p, x, u: MovingHorizon(0), "at least 1"),
        (lambda p, x, u: design(tanks()[0]), "nothing is measured"),
        (lambda p, x, u: design(tanks(drifting=())[0], estimator=Kalman()), "needs measurements"),
    ],
)
def test_a_mistake_gets_its_cause(mistake, words):
    problem, state, pump = tanks("lower")
    with pytest.raises(InputError, match=words):
        mistake(problem, state, pump)
        design(problem)
