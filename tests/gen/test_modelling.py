"""Dead times, mixed and implicit dynamics, integrated costs and tables, against IPOPT on problems
that are written out a second time here, and against closed forms."""

import copy
import itertools
import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
from support import BACKENDS, CTEST, build_with_cmake, run

from forestep.gen import RK4, Collocation, Problem, Terminal, design, export, generate
from forestep.runtime import InputError, Settings
from forestep.study import Delay, Scenario, simulate

SOLVERS = ("sqp", "feasible", "interior")
PLAIN = Terminal(cost=False)

GRID = np.linspace(-3, 3, 9)
VALVE = ca.interpolant("valve", "bspline", [GRID], np.tanh(GRID))
LOAD = ca.interpolant("load", "bspline", [GRID, GRID], np.add.outer(GRID**2 / 9, GRID).ravel())
PRICE = ca.interpolant("price", "linear", [[-9, 5, 9]], [-0.9, 0.5, 2])
COUPLING = np.array([[-0.5, 1.0], [-0.3, -0.8]])


def optimum(opti, first):
    opti.solver(
        "ipopt",
        {"print_time": False},
        {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0},
    )
    found = opti.solve()
    return found.value(first), found.value(opti.f)


def assert_solves(step, expected):
    assert step.status == "solved", step.message
    assert step.u[0] == pytest.approx(expected[0], abs=2e-6)
    assert step.objective == pytest.approx(expected[1], rel=1e-6)


def assert_exact_second_derivatives(controller, x):
    """The sensitivity comes from the Hessian, and differences of solutions do not."""
    nudge, twins = np.full(len(x), 1e-3), [copy.copy(controller) for _ in range(3)]
    twins[0].step(x)
    above, below = (twins[0].sensitivity(x + side * nudge) for side in (1, -1))
    high, low = twins[1].step(x + nudge).plan, twins[2].step(x - nudge).plan
    assert np.abs(high.u - low.u).max() > 1e-4
    np.testing.assert_allclose(above.u - below.u, high.u - low.u, atol=2e-7)
    np.testing.assert_allclose((above.z - below.z)[1:], (high.z - low.z)[1:], atol=2e-7)


# ---- A pipe: ode and next, two dead times, an integral, tables and a matrix ----


def pipe():
    p = Problem("pipe", 0.4, integrator=RK4(2), horizon=6, terminal=PLAIN)
    x, memory = p.state("x", size=2, start=[1, 0]), p.state("memory", start=0.2)
    u = p.input("u", min=-2, max=2, start=0.3)
    coupling, late, echo = p.parameter("A", COUPLING), p.delayed(u, 2), p.delayed(x[0] * u, 1)
    p.ode(x, coupling @ x + ca.vertcat(0.2 * memory, VALVE(late) + 0.1 * echo + 0.3 * u))
    p.next(memory, 0.5 * memory + 0.3 * ca.sin(x[0] + u))
    p.integrate(ca.sumsqr(x) + PRICE(x[1]) + 0.1 * (u * x[0]) ** 2)
    p.minimize(0.2 * u**2 + 0.1 * (p.delayed(u, 1) - memory) ** 2)
    p.constrain(LOAD(ca.vertcat(u, late)), min=-0.45)
    return p


def pipe_sample(state, u, late, echo, coupling=COUPLING):
    """The next state, and the integrated cost."""

    def rate(y):
        x = y[:2]
        drive = ca.vertcat(0.2 * state[2], VALVE(late) + 0.1 * echo + 0.3 * u)
        cost = ca.sumsqr(x) + PRICE(x[1]) + 0.1 * (u * x[0]) ** 2
        return ca.vertcat(ca.DM(coupling) @ x + drive, cost)

    y, h = ca.vertcat(state[:2], 0), 0.2
    for _ in range(2):
        slopes = [rate(y)]
        for reach in (0.5, 0.5, 1):
            slopes.append(rate(y + reach * h * slopes[-1]))
        y = y + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return ca.vertcat(y[:2], 0.5 * state[2] + 0.3 * ca.sin(state[0] + u)), y[2]


def pipe_optimum(state, inputs, echo, couplings=(COUPLING,)):
    """`inputs` are the past ones, the latest last."""
    opti, cost, state, inputs = ca.Opti(), 0, ca.DM(state), list(inputs[-2:])
    for k in range(6):
        u = opti.variable()
        opti.subject_to([opti.bounded(-2, u, 2), LOAD(ca.vertcat(u, inputs[-2])) >= -0.45])
        after, accrued = pipe_sample(
            state, u, inputs[-2], echo, couplings[min(k, len(couplings) - 1)]
        )
        cost += accrued + 0.2 * u**2 + 0.1 * (inputs[-1] - state[2]) ** 2
        echo, state = state[0] * u, after
        inputs.append(u)
    opti.minimize(cost)
    return optimum(opti, inputs[2])


X = np.array([1.5, 0.5, 0.2])


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_solver_finds_the_pipes_optimum(backend):
    controller, expected = generate(pipe(), backend=backend), pipe_optimum(X, [0.3, 0.3], 0.45)
    assert controller.states == controller.design["states"] == ["x[0]", "x[1]", "memory"]
    variants = [Settings(solver=name) for name in SOLVERS[: 1 if backend == "acados" else 3]]
    for controller.settings in [*variants, Settings(hessian="gauss-newton")]:
        controller.reset()
        assert_solves(step := controller.step(X), expected)
        assert step.plan.x.shape == (7, 3)
    controller.settings = Settings()
    controller.reset()
    assert "own_sqp" not in controller.step(X).fallbacks
    assert_exact_second_derivatives(controller, X)


def test_the_controller_keeps_the_history():
    controller, other = generate(pipe()), np.array([-0.4, 0.3, 0.1])
    first = controller.step(X).u[0]
    twin = pickle.loads(pickle.dumps(controller))
    expected = pipe_optimum(other, [0.3, first], X[0] * first)
    assert_solves(twin.step(other), expected)

    twin = copy.copy(controller)
    with pytest.raises(InputError):
        twin.step([np.nan, 0, 0])
    twin.prepare(other + 1e-4)
    followed = twin.feedback(other)
    assert (followed.status, followed.u[0]) == (
        "path_followed",
        pytest.approx(expected[0], abs=1e-5),
    )

    twin = copy.copy(controller)
    twin.set_previous_input([-1.0])
    assert_solves(twin.step(other), pipe_optimum(other, [0.3, -1], -X[0]))

    predicted = pipe_sample(ca.DM(X), first, 0.3, 0.45)[0].full().ravel()
    twin = copy.copy(controller)
    assert_solves(twin.prepare(), pipe_optimum(predicted, [0.3, first], X[0] * first))
    twin.skip()
    assert_solves(twin.step(other), pipe_optimum(other, [first, first], predicted[0] * first))

    twin = copy.copy(controller)
    twin.set_limits("constraint0", min=50)
    failed = twin.step(other)
    assert failed.plan is None
    twin.set_limits("constraint0", min=-0.45)
    assert_solves(twin.step(X), pipe_optimum(X, [first, failed.u[0]], other[0] * failed.u[0]))

    controller.reset()
    controller.set_previous_input([0.1])
    assert_solves(controller.step(other), pipe_optimum(other, [0.1, 0.1], other[0] * 0.1))


def test_a_matrix_is_set_and_previewed_in_its_shape():
    controller = generate(pipe())
    for value in (COUPLING.T, np.array([COUPLING, COUPLING.T, 2 * COUPLING])):
        controller.reset()
        controller.set_parameters({"A": value})
        expected = pipe_optimum(X, [0.3, 0.3], 0.45, value.reshape(-1, 2, 2))
        assert_solves(controller.step(X), expected)
    with pytest.raises(InputError, match="'A' is a 2 by 2 matrix"):
        controller.set_parameters({"A": np.ones((2, 3))})


def test_a_run_follows_the_delayed_plant_and_reports_the_integral():
    result = simulate(generate(pipe()), Scenario(steps=6, start=X))
    state, inputs, echo, cost = ca.DM(X), [0.3, 0.3], 0.45, 0
    for x, (u,) in zip(result.x, result.u, strict=True):
        np.testing.assert_allclose(x, state.full().ravel(), atol=1e-10)
        after, accrued = pipe_sample(state, u, inputs[-2], echo)
        cost += accrued + 0.2 * u**2 + 0.1 * (inputs[-1] - state[2]) ** 2
        echo, state, inputs = state[0] * u, after, [*inputs, u]
    assert result.cost == pytest.approx(float(cost), rel=1e-9)


# ---- A conveyor: x' = u two samples ago, which has closed forms ----


def conveyor():
    p = Problem("conveyor", 1.0, horizon=8)
    x, u = p.state("x", start=1), p.input("u", start=0.2)
    p.ode(x, p.delayed(u, 2))
    p.minimize(x**2 + u**2)
    return p


@pytest.mark.parametrize("latency", [0, 1, 0.25, 2.5])
def test_a_dead_time_and_a_latency_add_up(latency):
    """The LQR of an integrator acts on the state that the inputs on their way will leave."""
    delay = Delay(samples=latency, compensate=True)
    result = simulate(generate(conveyor()), Scenario(steps=9), delay=delay)
    inputs, lag = np.ravel(result.u), 2 + latency
    for k, (x,) in enumerate(result.x):
        arrived = 0.2 * min(k, lag) + inputs @ np.clip(k - lag - np.arange(9), 0, 1)
        assert x == pytest.approx(1 + arrived, abs=1e-9)
        ahead = 1 + 0.2 * lag + inputs[:k].sum()
        assert inputs[k] == pytest.approx(-(np.sqrt(5) - 1) / 2 * ahead, abs=1e-6)


def test_terminal_ingredients_may_be_given_for_the_measured_states():
    given = Terminal(Q=1, R=1, steady_state={"x": 0, "u": 0})
    made = design(conveyor(), terminal=given).as_dict()
    assert made["steady_state"]["x"] == [0]
    np.testing.assert_allclose(made["K"], np.full((1, 3), (np.sqrt(5) - 1) / 2), atol=1e-8)


def test_the_terminal_design_of_an_integral_is_the_sampled_data_lqr():
    p = Problem("sampled", 0.5, integrator=Collocation(points=4, substeps=2))
    x, u = p.state("x", start=1), p.input("u")
    p.ode(x, u - x)
    p.integrate((x - 2) ** 2 + u**2)
    made = design(p).as_dict()
    # Van Loan's formula, in (x, u).
    rate = np.array([[-1.0, 1], [0, 0]])
    blocks = scipy.linalg.expm(0.5 * np.block([[-rate.T, np.eye(2)], [0 * rate, rate]]))
    step, w = blocks[2:, 2:], blocks[2:, 2:].T @ blocks[:2, 2:]
    cost = scipy.linalg.solve_discrete_are(
        step[:1, :1], step[:1, 1:], w[:1, :1], w[1:, 1:], s=w[:1, 1:]
    )
    np.testing.assert_allclose(made["P"], cost, rtol=1e-7)
    assert made["steady_state"]["x"] + [made["steady_state"]["cost"]] == pytest.approx([1, 1])
    assert made["linear_term"] == pytest.approx([-2])  # the costate: 2 u + costate = 0


# ---- An implicit model on a tree ----


def arm(scheme):
    p = Problem("arm", 0.3, integrator=Collocation(scheme, 4, 2), horizon=4, terminal=PLAIN)
    angle, speed, u = ca.MX.sym("angle"), ca.MX.sym("speed"), ca.MX.sym("u")
    p.state(ca.vertcat(angle, speed), start=[1, 0])
    p.input(u, min=-2, max=2, start=0)
    mass, height = p.uncertain(ca.MX.sym("mass"), [1, 1.5]), p.algebraic(ca.MX.sym("height"))
    p.ode(angle, speed)
    p.equation((mass + angle**2) * p.rate(speed) == VALVE(p.delayed(u, 1)) + u - height)
    p.equation(height == ca.sin(angle))
    p.integrate(height**2 + p.rate(angle) ** 2 + 0.1 * p.rate(speed) ** 2)
    p.minimize(0.05 * u**2)
    return p


def arm_optimum(start):
    y, given = ca.MX.sym("y", 2), ca.MX.sym("given", 3)
    u, late, mass = ca.vertsplit(given)
    push = (VALVE(late) + u - ca.sin(y[0])) / (mass + y[0] ** 2)
    model = {"x": y, "p": given, "ode": ca.vertcat(y[1], push)}
    model["quad"] = ca.sin(y[0]) ** 2 + y[1] ** 2 + 0.1 * push**2
    sample = ca.integrator(
        "sample", "rk", model, 0, 0.3, {"number_of_finite_elements": 12, "simplify": True}
    )
    opti, cost = ca.Opti(), 0
    first = opti.variable()
    for mass in (1, 1.5):
        state, inputs = start, [0, first, *(opti.variable() for _ in range(3))]
        for late, u in itertools.pairwise(inputs):
            end = sample(x0=state, p=ca.vertcat(u, late, mass))
            state, cost = end["xf"], cost + (end["qf"] + 0.05 * u**2) / 2
    opti.minimize(cost)
    return optimum(opti, first)


@pytest.mark.parametrize(("scheme", "backend"), [("radau", "hpipm"), ("legendre", "standalone")])
def test_an_implicit_model_on_a_tree(scheme, backend):
    controller, x = generate(arm(scheme), backend=backend), np.array([1.0, 0.4])
    expected = arm_optimum(x)
    assert controller.states == ["angle", "speed"]
    assert_exact_second_derivatives(controller, x)
    for solver in SOLVERS:
        controller.settings = replace(controller.settings, solver=solver)
        controller.reset()
        assert_solves(step := controller.step(x), expected)
    np.testing.assert_allclose(step.plan["height"], np.sin(step.plan["angle"]), atol=1e-7)
    np.testing.assert_allclose(step.plan["rate(angle)"], step.plan["speed"], atol=1e-7)


def test_an_export_passes_its_self_test(tmp_path):
    folder = export(arm("radau"), tmp_path / "arm", backend="standalone")
    header = (folder / "include/arm_solver.h").read_text()
    assert "ARM_NX = 2," in header and "ARM_NZ = 3," in header and "ARM_Z_height = 0" in header
    assert "warning" not in build_with_cmake(folder, tmp_path / "binary")
    assert "100% tests passed" in run(CTEST, "--test-dir", tmp_path / "binary")


def test_acados_refuses_an_integral_that_it_cannot_pose():
    with pytest.raises(InputError, match="acados back end cannot take a cost that needs"):
        generate(arm("radau"), backend="acados", robust_horizon=0)


# ---- A discrete model with an algebraic variable ----


def test_a_discrete_model_sees_its_algebraic_variable_in_the_same_sample():
    p = Problem("ledger", 2.0, horizon=5, terminal=PLAIN)
    x, u, z = p.state("x", start=1), p.input("u", start=0), p.algebraic("z", min=0.1)
    p.equation(z + z**3 == x + u)
    p.next(x, 0.5 * x + z * ca.cos(x) + 0.2 * z**2)
    p.minimize(x**2 + (z - 0.3 * x) ** 2 + u * z + p.change(u) ** 2)
    opti, cost, state, inputs, solved = ca.Opti(), 0, 1.0, [0], []
    for _ in range(5):
        u, z = opti.variable(), opti.variable()
        opti.subject_to([z + z**3 == state + u, z >= 0.1])
        cost += state**2 + (z - 0.3 * state) ** 2 + u * z + (u - inputs[-1]) ** 2
        state, inputs, solved = (
            0.5 * state + z * ca.cos(state) + 0.2 * z**2,
            [*inputs, u],
            [*solved, z],
        )
    opti.minimize(cost)
    expected, controller = optimum(opti, inputs[1]), generate(p)
    assert_exact_second_derivatives(controller, np.array([1.0]))
    for solver in SOLVERS:
        controller.settings = Settings(solver=solver)
        controller.reset()
        assert_solves(step := controller.step([1.0]), expected)
    np.testing.assert_allclose(step.plan["z"][1:], opti.value(ca.vertcat(*solved)), atol=1e-5)
    result = simulate(controller, Scenario(steps=2))
    assert result.x[1] == pytest.approx(step.plan.x[1])
