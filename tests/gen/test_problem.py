"""What a Problem accepts, and what it says about what it does not."""

import math

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Reference, pendulum

from forestep.gen import RK4, Adaptive, Ball, Collocation, Problem, Terminal, design, generate
from forestep.runtime import BuildError, InputError, Settings


def parts():
    p = Problem("plant", sample_time=0.1)
    return p, p.state("x", start=1), p.input("u", min=-1, max=1)


def with_dynamics(rate):
    p, x, u = parts()
    p.ode(x, rate(p, x, u))
    p.minimize(x**2 + u**2)
    return p


def lookup_table():
    p = Problem("plant", sample_time=0.1)
    x, u = p.state(ca.MX.sym("x")), p.input(ca.MX.sym("u"))
    p.ode(x, ca.interpolant("table", "linear", [[0, 1]] * 3, range(8))(ca.vertcat(x, x, u)))
    p.minimize(x**2)
    return p


def nested_solver():
    p, y = Problem("plant", sample_time=0.1), ca.MX.sym("y")
    x, u = p.state(ca.MX.sym("x")), p.input(ca.MX.sym("u"))
    pump = ca.integrator("pump_model", "cvodes", {"x": y, "ode": -y}, 0, 1)
    p.next(x, ca.Function("wrapper", [x, u], [pump(x0=x)["xf"] + u]))
    p.minimize(x**2)
    return p


def without(part):
    p, x, u = parts()
    p.minimize(x**2) if part == "equation" else p.ode(x, u)
    return p


def twice():
    p, x, u = parts()
    p.ode(x, u)
    p.ode(x, -u)


def mixed_with_a_jumping_algebraic():
    p, x, u = parts()
    z = p.algebraic("z")
    p.ode(x, z - x)
    p.equation(z == 2 * u)
    p.constrain(z + u <= 0.3)
    p.minimize(x**2)
    return p


def swapped(p, x, u):
    a, b = ca.SX.sym("u"), ca.SX.sym("level")
    return ca.Function("f", [a, b], [a - b])


MISTAKES = [
    (mixed_with_a_jumping_algebraic, "combines an input with 'z'"),
    (lambda: with_dynamics(swapped), "argument 'u' is not where"),
    (lambda: with_dynamics(lambda p, x, u: p.constrain((u >= -1) <= 1)), "one comparison"),
    (lambda: with_dynamics(lambda p, x, u: p.input("w", max=x)), "must be a number. For a limit"),
    (
        lambda: with_dynamics(lambda p, x, u: p.input("w", max=1, start=5, max_change=1)),
        "starts at 5",
    ),
    (lambda: without("equation"), "'x' has no equation. Give it one"),
    (lambda: without("cost"), "no cost"),
    (twice, "two equations"),
    (lambda: with_dynamics(lambda p, x, u: u * ca.SX.sym("k")), "free symbol 'k'.*Declare it"),
    (lambda: with_dynamics(lambda p, x, u: ca.MX.sym("k")), "free symbol 'k'"),
    (lambda: with_dynamics(lambda p, x, u: p.change(u)), r"previous\(u\), which only costs"),
    (lambda: with_dynamics(lambda p, x, u: u * math.nan), "contains NaN"),
    (
        lambda: with_dynamics(lambda p, x, u: ca.erfinv(u)),
        "operation 'erfinv', so C cannot be generated",
    ),
    (
        lambda: with_dynamics(lambda p, x, u: ca.log(x - 5)),
        "At the start values, the equation of 'x'",
    ),
    (lambda: with_dynamics(lambda p, x, u: [u, u]), "2 elements for 1 states"),
    (lambda: with_dynamics(lambda p, x, u: u + p.algebraic("z")), "1 algebraic variables and 0"),
    (lambda: with_dynamics(lambda p, x, u: u * p.uncertain("w")), "'w' has no values"),
    (lookup_table, "the table 'table', which has 3 dimensions"),
    (nested_solver, "the function 'pump_model', so C cannot"),
    (lambda: parts()[0].state("y", soft=np.True_), "must be a number, not True"),
    (lambda: parts()[0].state("y", min=2, max=1), "bounds of 'y' are crossed"),
    (lambda: parts()[0].state("y", min=math.nan), "is NaN"),
    (lambda: parts()[0].state("y", size=3, max=[1, 2]), "Give one, or 3"),
    (lambda: parts()[0].state("y", soft=True), "must be a number"),
    (lambda: parts()[0].uncertain("w", [1, 2], probabilities=[0.5, 0.6]), "sum to 1.1"),
    (lambda: parts()[0].state("flow rate"), "cannot be used in C"),
    (lambda: parts()[0].input("x"), "declared twice"),
    (lambda: Problem("tänk", 1.0), "cannot be used in C"),
    (lambda: Problem("plant", 0), "sample_time must be"),
    (lambda: Terminal("hrad"), "Did you mean 'hard'"),
    (lambda: Adaptive(min=5, max=4), "at least 5"),
    (lambda: Settings(solver="feasable"), "Did you mean 'feasible'"),
    (lambda: pendulum(terminal=Terminal(region=Ball(-1))), "radius must be a number above zero"),
    (lambda: pendulum(terminal=Terminal(Q=[1, 2, 3, 4], R=1)), "Q must be a finite 2 by 2"),
    (lambda: pendulum(horizon=2.5), "whole number"),
    (
        lambda: pendulum(
            gain=0,
            horizon=Adaptive(tail=False),
            terminal=Terminal(steady_state={"angle": 2, "speed": 0, "torque": 0}),
        ),
        "no stabilising LQR. Use Adaptive.tail=True., or fix it",
    ),
]


@pytest.mark.parametrize(("make", "words"), MISTAKES, ids=[words[:24] for _, words in MISTAKES])
def test_a_mistake_gets_one_message_before_any_file_is_written(
    make, words, tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=words):
        generate(make())
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


def test_casadis_warnings_do_not_reach_the_user(capfd):
    p, x, u = parts()
    p.next(x, 0.5 * x + u)
    p.constrain([x == 0, u == 0], steady_only=True)  # more equations than unknowns
    p.minimize(x**2 + u**2)
    design(p, horizon=5)
    assert capfd.readouterr() == ("", "")


def test_a_misspelt_option_fails_at_once():
    with pytest.raises(TypeError, match="horizn"):
        generate(pendulum(), horizn=3)
    with pytest.raises(AttributeError, match="horizn"):
        pendulum().horizn = 3


def test_a_missing_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(BuildError, match=r"'no-such-cc', named by CC, was not found. Install"):
        generate(pendulum())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("form", ["own SX", "own MX", "Function by position", "Function by name"])
def test_existing_models_are_accepted(form):
    def rate(x, u, k):
        return ca.vertcat(x[1], u - k * ca.sin(x[0]))

    def made(form):
        p, kind = Problem("plant", sample_time=0.1), ca.MX if form == "own MX" else ca.SX
        symbols = [kind.sym("x", 2), kind.sym("u"), kind.sym("k")]
        own = form.startswith("own")
        x = p.state(symbols[0] if own else "x", size=2, start=[1, 0])
        u, k = p.input(symbols[1] if own else "u"), p.parameter(symbols[2] if own else "k", 2.0)
        mx = [ca.MX.sym("a", 2), ca.MX.sym("b"), ca.MX.sym("c")]
        functions = {
            "Function by position": ca.Function("f", mx, [rate(*mx)]),
            "Function by name": ca.Function("f", mx[::-1], [rate(*mx)], ["k", "u", "x"], ["rate"]),
        }
        p.ode(x, functions.get(form, rate(x, u, k)))
        p.minimize(ca.sumsqr(x - 0.5) + p.change(u) ** 2)
        return design(p).as_dict()

    ours, plain = made(form), made("plain")
    assert ours["states"] == ["x[0]", "x[1]"]
    assert_allclose(ours["P"], plain["P"])


@pytest.mark.optimised
def test_every_operation_is_generated_as_casadi_computes_it():
    unary = (
        "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh erf log1p expm1 fabs"
    )
    p = Problem("operations", sample_time=1.0)
    x, u = p.state("x", min=0.1, max=0.9, start=0.5), p.input("u", min=0.1, max=0.9)
    terms = [getattr(ca, name)(x) for name in (*unary.split(), "floor", "ceil", "sign")]
    terms += [
        getattr(ca, name)(x, u + 1)
        for name in ("atan2", "hypot", "fmod", "remainder", "copysign", "fmin", "fmax")
    ]
    terms += [
        ca.acosh(1 + x),
        x**u,
        x**1.7,
        1 / x,
        ca.if_else(ca.logic_or(x < u - 1, x <= 2), x, u),
    ]
    terms += [ca.logic_and(x == 2, x != 3), ca.logic_not(x >= 2)]
    p.next(x, 0.2 * u + 0.01 * sum((i % 3 + 1) * term for i, term in enumerate(terms)))
    p.minimize((x - 0.5) ** 2 + 0.1 * (u - 0.5) ** 2)
    controller = generate(p, horizon=5)
    step, expected = controller.step([0.3]), Reference(controller).first([0.3])
    assert step.status == "solved"
    assert_allclose([step.u[0], step.objective], [expected.u[0], expected.objective], rtol=1e-6)


def test_substeps_are_picked_or_advised():
    def made(stiffness, integrator=None):
        p = with_dynamics(lambda p, x, u: stiffness * (u - x))
        p.integrator = integrator
        return design(p).as_dict()

    assert made(0.1)["integrator"] == "RK4 with 1 substep"
    assert made(20)["integrator"] == "RK4 with 16 substeps"
    assert "radau" in made(1e5)["integrator"]
    check = made(40, RK4(1))["checks"][0]
    assert check["outcome"] == "failed" and "use RK4 with" in check["detail"]


@pytest.mark.parametrize(
    ("scheme", "points", "order"), [("radau", 2, 3), ("radau", 3, 5), ("legendre", 2, 4)]
)
def test_collocation_has_its_order(scheme, points, order):
    """x' = -z x with z = x^2 has the solution 1 / sqrt(1 + 2 t)."""

    def error(substeps):
        p = Problem(
            "decay", sample_time=1.0, integrator=Collocation(scheme, points, substeps), horizon=2
        )
        x, z, u = p.state("x", start=1), p.algebraic("z"), p.input("u")
        p.ode(x, u - z * x)
        p.equation(z == x**2)
        p.minimize(u**2)
        made = design(p)
        after = made.step([0, 1, 1], made.model.theta_values(np.zeros(0), 0), 1).full().ravel()
        assert after[1] == pytest.approx(after[0] ** 2)
        return abs(after[0] - 3**-0.5)

    assert np.log2(error(8) / error(16)) == pytest.approx(order, abs=0.3)


def test_a_function_of_the_problems_own_symbols_may_take_them_in_any_order():
    p = with_dynamics(lambda p, x, u: ca.Function("f", [u, x], [1 + 2 * u - x]))
    assert design(p).as_dict()["steady_state"]["x"] == pytest.approx([0.2])


def test_a_given_steady_state_is_checked():
    terminal = Terminal(steady_state={"angle": 0, "speed": 0.3, "torque": 0})
    failed = [c for c in design(pendulum(), terminal=terminal).checks if c.outcome == "failed"]
    assert "it is not one" in failed[0].detail
