"""Stacked symbols, matrices and linear algebra in declarations, and what is refused."""

import casadi as ca
import numpy as np
import pytest

from forestep.gen import RK4, Problem
from forestep.gen.describe.build_model import build_model
from forestep.runtime import InputError

MATRIX = np.array([[1.0, 2, 3], [4, 5, 6]])


def rates(p, v, point=None):
    model = build_model(p)
    theta = model.theta_values(model.points[point] if point else model.first_point, 0)
    return model.function(model.dynamics)(v, theta).full().ravel()


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_stacked_symbols_keep_their_names(kind):
    p, x = Problem("plant", 0.1), ca.vertcat(kind.sym("a"), kind.sym("q", 2), kind.sym("b_0"))
    p.state(x, max=[1, 2, 3, 4])
    u = p.input(kind.sym("u"))
    p.ode(x, x * u)
    p.minimize(u**2)
    states = build_model(p).states
    assert [(s.name, s.upper) for s in states] == [("a", 1), ("q[0]", 2), ("q[1]", 3), ("b_0", 4)]
    assert rates(p, [2, 1, 2, 3, 4]).tolist() == [2, 4, 6, 8]


@pytest.mark.parametrize("form", ["name", "SX", "MX", "Function"])
def test_a_matrix_keeps_its_shape(form):
    p, kind = Problem("plant", 0.1), ca.MX if form == "MX" else ca.SX
    x, u = p.state(kind.sym("x", 2)), p.input(kind.sym("u", 3))
    gain = p.parameter(kind.sym("B", 2, 3) if form in ("SX", "MX") else "B", MATRIX)
    others = ca.MX.sym("B", 2, 3), ca.MX.sym("u", 3)
    p.ode(x, ca.Function("f", others, [others[0] @ others[1]]) if form == "Function" else gain @ u)
    p.minimize(ca.sumsqr(u))
    p.operating_point("turned", {"B": MATRIX[::-1]})
    v = np.array([1, 10, 100, 0, 0])
    assert rates(p, v).tolist() == [321, 654] and rates(p, v, "turned").tolist() == [654, 321]
    p.operating_point("wrong", {"B": MATRIX.T})
    with pytest.raises(InputError, match="'B' is a 2 by 3 matrix"):
        build_model(p)


@pytest.mark.parametrize("form", ["solve", "inv", "inv_node", "transposed", "within", "Function"])
def test_linear_algebra_in_mx(form):
    p = Problem("plant", 0.1)
    x, u = p.state(ca.MX.sym("x", 4)), p.input(ca.MX.sym("u"))
    numbers = np.random.default_rng(0).normal(size=(4, 4))
    mass, force = numbers + ca.diag(x**2), ca.vertcat(*ca.vertsplit(x)[1:], u)
    inner = ca.Function("inner", [x, u], [ca.solve(mass, force)])
    forms = {
        "solve": ca.solve(mass, force),
        "inv": ca.inv(mass) @ force,
        "inv_node": ca.inv_node(mass) @ force,
        "transposed": ca.Linsol("qr", "qr", mass.sparsity()).solve(mass.T, force, True),
        "within": inner(x, u),
        "Function": inner,
    }
    p.ode(x, forms[form])
    p.minimize(u**2)
    expected = np.linalg.solve(numbers + np.diag([1, 4, 9, 16]), [2, 3, 4, 5])
    np.testing.assert_allclose(rates(p, [5, 1, 2, 3, 4]), expected)


def discrete_with(p, x, u, constrain=None, cost=None):
    z = p.algebraic("z")
    p.equation(z == x + u)
    p.next(x, z)
    if constrain:
        p.constrain(constrain(z) <= 1)
    if cost:
        p.minimize(cost(z))


def sampling_a_moving_algebraic(p, x, u):
    z = p.algebraic("z")
    p.equation(z == 2 * x)
    p.ode(x, u)
    p.next(p.state("held"), z)


def weighing_a_rate_by_what_it_jumps_with(p, x, u):
    p.ode(x, p.delayed(u, 1))
    p.minimize(p.rate(x) * p.delayed(u, 1))


def implicit_with_rk4(p, x, u):
    p.integrator = RK4()
    p.equation(p.rate(x) == u)


LINE = ca.interpolant("line", "linear", [[0, 1]], [0, 1])
REFUSED = [
    (lambda p, x, u: p.delayed(u, 1.5), "samples of delayed.. must be a whole number"),
    (lambda p, x, u: p.delayed(u, -1), "at least 0"),
    (lambda p, x, u: p.delayed(u, 10**6), "the limit is 1,000"),
    (lambda p, x, u: p.delayed(p.algebraic("z"), 1), "algebraic variable 'z', whose past"),
    (lambda p, x, u: p.delayed(u * p.uncertain("w", [1, 2]), 1), "uncertain variable 'w'"),
    (lambda p, x, u: p.rate(u), "rate.. takes a symbol that this problem's state"),
    (lambda p, x, u: p.rate(x), "1 states with only a rate.., 0 algebraic variables and 0 eq"),
    (lambda p, x, u: p.next(x, p.rate(x)), "'x' is discrete, so it has no rate"),
    (implicit_with_rk4, "RK4 cannot integrate"),
    (lambda p, x, u: p.integrate([x, u]), "integrated cost has 2 elements"),
    (lambda p, x, u: (p.ode(x, u), p.integrate(p.change(u) ** 2)), "cannot be in integrate"),
    (lambda p, x, u: discrete_with(p, x, u, constrain=lambda z: z - x), "the sample before"),
    (lambda p, x, u: discrete_with(p, x, u, cost=lambda z: z * p.change(u)), "in one term"),
    (weighing_a_rate_by_what_it_jumps_with, "The cost combines an input, a delayed value"),
    (sampling_a_moving_algebraic, "uses 'z', which moves with the continuous states"),
    (lambda p, x, u: p.ode(x, ca.jacobian(LINE(x), x)), "the derivative of a table"),
    (
        lambda p, x, u: p.ode(x, ca.interpolant("t", "linear", [[0, 1]], 1)(x, ca.vertcat(u, u))),
        "'t', which takes its data as arguments",
    ),
    (lambda p, x, u: p.parameter("A", np.ones((2, 2, 2))), "Give a number, a vector or a matrix"),
    (lambda p, x, u: p.parameter(ca.SX.sym("A", 3, 2), MATRIX), "symbol of the right size"),
    (lambda p, x, u: p.state(ca.vertcat(ca.MX.sym("y"), ca.MX.sym("x"))), "'x' is declared twice"),
]


@pytest.mark.parametrize(("say", "words"), REFUSED)
def test_what_cannot_be_is_refused_in_words(say, words):
    p = Problem("plant", 0.1)
    x, u = p.state("x"), p.input("u")
    p.minimize(x**2)
    with pytest.raises(InputError, match=words):
        say(p, x, u)
        build_model(p)
