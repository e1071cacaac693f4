"""Both estimators against the textbook's filter and against IPOPT, on plants written twice."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest
import scipy.linalg

from forestep.gen import RK4, Collocation, Kalman, MovingHorizon, Problem, generate
from forestep.runtime import Controller, InputError, Settings

NAN = float("nan")

# Two states in very different units, then a drifting bias. The second state has no noise.
A = np.array([[0.9, 2e2, 1.0], [-1e-4, 0.8, 0.0], [0.0, 0.0, 1.0]])
B = np.array([0.5, 1e-3, 0.0])
C = np.array([[1.0, 0.0, 0.0], [0.01, 50.0, 0.3]])
Q, R = np.diag([0.05, 0.0, 0.02]) ** 2, np.diag([0.2, 0.01]) ** 2
FIRST, SPREAD = np.array([1.0, 0.0, 0.5]), np.array([2.0, 0.01, 1.0])


def linear():
    p = Problem("linear", 1.0, horizon=3)
    x = p.state("x", size=2, start=[0.3, 0], noise=[0.05, 0])
    u, bias = p.input("u", min=-5, max=5, start=0), p.parameter("bias", 0.5, drift=0.02)
    p.next(x, A[:2] @ ca.vertcat(x, bias) + B[:2] * u)
    p.minimize(x[0] ** 2 + 1e4 * x[1] ** 2 + u**2)
    p.final_cost(x[0] ** 2)
    p.measure("near", x[0], noise=0.2)
    p.measure("mixed", ca.dot(C[1], ca.vertcat(x, bias)), noise=0.01)
    return p


@pytest.fixture(params=[Kalman, MovingHorizon], ids=["kalman", "moving horizon"])
def gated(request):
    options = request.param(start=FIRST[:2], spread=SPREAD, gate=6)
    return generate(linear(), estimator=options, backend="standalone")


class Textbook:
    """The extended Kalman filter on covariances, with slopes by complex steps."""

    def __init__(self, x, covariance):
        self.x, self.P = np.array(x, dtype=float), covariance

    def _linearise(self, function):
        steps = self.x + 1e-30j * np.eye(len(self.x))
        return function(self.x), np.array([function(each).imag for each in steps]).T / 1e-30

    def predict(self, function, noise):
        self.x, slopes = self._linearise(function)
        self.P = slopes @ self.P @ slopes.T + noise

    def correct(self, function, y, noise):
        expected, slopes = self._linearise(function)
        self.innovation, seen = y - expected, ~np.isnan(y)
        whole = slopes @ self.P @ slopes.T + noise
        self.spread = np.sqrt(np.diag(whole))
        gain = self.P @ slopes[seen].T @ np.linalg.inv(whole[np.ix_(seen, seen)])
        self.x = self.x + gain @ self.innovation[seen]
        self.P = self.P - gain @ slopes[seen] @ self.P

    def assert_equals(self, estimate):
        n = len(estimate.covariance)
        sigma = np.sqrt(np.diag(self.P)[:n])
        ours = np.r_[estimate.x, estimate.parameters]
        np.testing.assert_allclose(ours / sigma, self.x[:n] / sigma, rtol=0, atol=1e-6)
        outer = np.outer(sigma, sigma)
        np.testing.assert_allclose(estimate.covariance / outer, self.P[:n, :n] / outer, atol=1e-7)
        np.testing.assert_allclose(estimate.innovation, self.innovation, atol=1e-7)
        np.testing.assert_allclose(estimate.innovation_spread, self.spread, rtol=1e-7)


def readings(count, seed=0):
    """Of the linear plant under no input."""
    random, x, rows = np.random.default_rng(seed), np.add(FIRST, [0.5, 0.002, -0.3]), []
    for _ in range(count):
        rows.append(C @ x + np.sqrt(R) @ random.normal(size=2))
        x = A @ x + np.sqrt(Q) @ random.normal(size=3)
    return np.array(rows)


def test_the_covariance_settles_on_the_riccati_equation_s(gated):
    for y in readings(300):
        estimate = gated.observe(y)
    before = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R)
    after = before - before @ C.T @ np.linalg.solve(C @ before @ C.T + R, C @ before)
    np.testing.assert_allclose(estimate.covariance, after, rtol=1e-7)


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("seed", range(4))
def test_any_order_of_calls_gives_the_textbook_s_filter(gated, seed, delay):
    random, book = np.random.default_rng(seed), Textbook(FIRST, np.diag(SPREAD**2))
    gated.settings, x, inputs = Settings(delay=delay), FIRST.copy(), [0.0] * 3
    for _ in range(60):
        y = np.where(random.random(2) < 0.3, NAN, C @ x + np.sqrt(R) @ random.normal(size=2))
        call = random.choice(["step", "advanced", "skip", "given", "unobserved"])
        if call == "advanced":
            gated.prepare()
        if call != "unobserved":
            named = {n: v for n, v in zip(gated.measurements, y, strict=True) if v == v}
            estimate = gated.observe(y if seed % 2 else named)
            book.correct(lambda x: C @ x, y, R)
            book.assert_equals(estimate)
            assert estimate.status == ("estimated" if named else "predicted")
        if call == "skip":
            gated.skip()
            inputs.append(inputs[-1])
        else:
            step = (
                gated.feedback()
                if call == "advanced"
                else gated.step(x[:2] if call == "given" else None)
            )
            inputs.append(step.u[0])
            if not delay and call != "given":
                np.testing.assert_allclose(step.plan.x[0], book.x[:2], atol=1e-7)
        if random.random() < 0.3:
            inputs[-1] = random.normal()
            gated.set_previous_input(inputs[-1:])
        push = B * inputs[-1 - delay]
        book.predict(lambda x, push=push: A @ x + push, Q)
        x = A @ x + push + np.sqrt(Q) @ random.normal(size=3)


def test_the_controller_plans_with_the_estimated_parameter(gated):
    for y in readings(20):
        estimate = gated.observe(y)
    gated.set_parameters({})
    twin = Controller.load(gated.folder)
    twin.set_parameters({"bias": estimate.parameters["bias"]})
    assert abs(estimate.parameters[0] - 0.5) > 0.05
    np.testing.assert_allclose(gated.step().u, twin.step(estimate.x).u, atol=1e-7)
    gated.reset()
    twin.set_parameters({"bias": 0.5})
    np.testing.assert_allclose(gated.step([1, 0]).u, twin.step([1, 0]).u, atol=1e-7)


@pytest.mark.parametrize("wild", [50.0, 1e300, -np.inf])
def test_an_outlier_is_rejected_by_name_and_leaves_no_trace(gated, wild):
    twin = copy.copy(gated)
    for k, y in enumerate(readings(40)):
        bad = 15 <= k < 19
        ours = gated.observe([y[0] + wild * bad if bad else y[0], y[1]])
        np.testing.assert_array_equal(ours.x, twin.observe([NAN if bad else y[0], y[1]]).x)
        assert (ours.status, ours.rejected) == (
            ("rejected", ("near",)) if bad else ("estimated", ())
        )
        assert ("'near'" in ours.message) == bad


def test_the_gate_follows_a_real_jump_but_not_a_dead_sensor(gated):
    twin, rows = copy.copy(gated), readings(80)
    rest = np.linalg.solve(np.eye(2) - A[:2, :2], A[:2, 2])
    for k, y in enumerate(rows):
        jumped = gated.observe(y + (k >= 30) * C @ np.r_[rest, 1] * 0.8)
        dead = twin.observe([-9999.0 if k >= 30 else y[0], y[1]])
        assert k not in (30, 31) or jumped.status == "rejected"
    assert jumped.status == "estimated" and dead.rejected == ("near",)


def test_the_estimate_can_be_set_copied_and_reset(gated):
    rows = readings(30)
    first, *_ = (gated.observe(y) for y in rows[:15])
    twins = [copy.deepcopy(gated), pickle.loads(pickle.dumps(gated))]
    for y in rows[15:]:
        assert len({each.observe(y).x.tobytes() for each in (gated, *twins)}) == 1
    gated.skip()
    gated.set_estimate({"x": [3, 0.001], "bias": -1}, spread=[0.1, 0.2, 0.3])
    estimate = gated.observe({})
    np.testing.assert_allclose(np.r_[estimate.x["x"], estimate.parameters], [3, 0.001, -1])
    np.testing.assert_allclose(estimate.covariance, np.diag([0.01, 0.04, 0.09]), atol=1e-15)
    gated.set_parameters({"bias": 0.5})
    assert gated.observe(None).parameters["bias"] == pytest.approx(0.5)
    gated.reset()
    np.testing.assert_array_equal(gated.observe(rows[0]).covariance, first.covariance)
    assert pickle.loads(pickle.dumps(first.x))["x[0]"] == first.x[0]


def test_a_wrong_call_names_its_cause_and_changes_nothing(gated):
    twin = copy.copy(gated)
    for call, words in (
        (lambda: gated.observe([1.0]), "wrong length"),
        (lambda: gated.observe({"neer": 1}), "near"),
        (lambda: gated.observe(["Bad", 1]), "real numbers"),
        (lambda: gated.set_estimate({"bias": np.inf}), "'bias' must be finite"),
        (lambda: gated.set_estimate(spread={"bias": -1}), "not negative"),
    ):
        with pytest.raises(InputError, match=words):
            call()
    np.testing.assert_array_equal(gated.observe([1, None]).x, twin.observe([1, NAN]).x)


def rk4(rate, x, time, substeps):
    h = time / substeps
    for _ in range(substeps):
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
    return x


def test_an_angle_a_dead_time_a_tree_and_a_fractional_delay_together():
    p = Problem("crank", 0.2, horizon=3, integrator=RK4(2), settings=Settings(delay=0.25))
    angle = p.state("angle", start=3.0, period=2 * np.pi, noise=1e-3)
    speed, torque = p.state("speed", start=2.0, noise=0.01), p.input("torque", start=0.1)
    drag, load = p.parameter("drag", 0.1, drift=1e-3), p.uncertain("load", [0.1, 0.3])
    gain = p.parameter("gain", 1.0)
    p.ode(angle, speed)
    p.ode(speed, gain * p.delayed(torque, 1) - 0.3 * ca.sin(angle) - drag * speed + load)
    p.minimize((speed - 2) ** 2 + torque**2)
    p.final_cost(speed**2)
    p.measure("degrees", angle * 180 / np.pi, noise=0.5)
    p.measure("power", gain * speed**2, noise=0.05)
    controller = generate(p, estimator=Kalman(spread=0.1), backend="standalone")

    def advance(x, push, share):
        def rate(x):
            return np.array([x[1], push - 0.3 * np.sin(x[0]) - x[2] * x[1] + x[3], 0, 0])

        return rk4(rate, x, 0.2 * share, 2)

    book = Textbook([3, 2, 0.1, 0.2], 0.01 * np.eye(4))
    random, x, inputs, gain = np.random.default_rng(0), np.array([3.1, 2, 0.15, 0.2]), [0.1] * 2, 1
    for k in range(50):
        if k == 20:
            controller.set_parameters({"gain": (gain := 1.3)})

        def sense(x, gain=gain):
            return np.array([x[0] * 180 / np.pi, gain * x[1] ** 2])

        y = sense(x) + [0.5, 0.05] * random.normal(size=2)
        book.correct(sense, y, np.diag([0.5, 0.05]) ** 2)
        book.assert_equals(controller.observe([(y[0] + 180) % 360 - 180, y[1]]))
        inputs.append(controller.step().u[0])

        def sample(x, early=gain * inputs[-3], late=gain * inputs[-2]):
            return advance(advance(x, early, 0.25), late, 0.75) * [1, 1, 1, 0] + [0, 0, 0, 0.2]

        book.predict(sample, np.diag([1e-3, 0.01, 1e-3, 0.1]) ** 2)
        x = sample(x)
    assert x[0] > 4 * np.pi


@pytest.mark.parametrize("kind", [Kalman, MovingHorizon])
def test_an_algebraic_variable_and_a_delayed_state_are_measured(kind):
    p = Problem("analysed", 0.5, horizon=3, integrator=Collocation(substeps=4))
    x, u = p.state("x", start=1.0, noise=0.02), p.input("u", start=0.2)
    z, offset = p.algebraic("z"), p.parameter("offset", 0.0, drift=0.01)
    p.equation(2 * z == x + u)
    p.ode(x, u - z)
    p.minimize(x**2 + u**2)
    p.final_cost(x**2)
    p.measure("quick", z + offset, noise=0.02)
    p.measure("lab", p.delayed(x, 2), noise=0.01)
    controller = generate(p, estimator=kind(spread=0.5), backend="standalone")

    same = np.array([[0.5, 0], [0, 0.5], [0.5, 0], [0.5, 0]])  # x, offset, and x's past
    book, random, u = Textbook([1, 0, 1, 1], same @ same.T), np.random.default_rng(1), 0.2
    decay, state = np.exp(-0.25), np.array([1.3, 0.2, 1.3, 1.3])
    for k in range(30):

        def sense(s, u=u):
            return np.array([(s[0] + u) / 2 + s[1], s[3]])

        y = sense(state) + [0.02, 0.01 if k % 4 == 3 else NAN] * random.normal(size=2)
        book.correct(sense, y, np.diag([0.02, 0.01]) ** 2)
        book.assert_equals(controller.observe(y))
        u = controller.step().u[0]

        def sample(s, u=u):
            return np.array([u + decay * (s[0] - u), s[1], s[0], s[2]])

        book.predict(sample, np.diag([0.02, 0.01, 0, 0]) ** 2)
        state = sample(state)


def gas_reactor(**estimator):
    """2A -> B in a batch, after Haseltine and Rawlings (2005), with a feed that is never used."""
    p = Problem("gas", 0.1, horizon=3)
    a, b = p.state("a", min=0, start=0.1, noise=1e-3), p.state("b", min=0, start=4.5, noise=1e-3)
    feed = p.input("feed", min=0, max=1, start=0)
    after = a / (1 + 0.032 * a)
    p.next(ca.vertcat(a, b), ca.vertcat(after + feed, b + (a - after) / 2))
    p.minimize(feed**2)
    p.final_cost(a**2)
    p.measure("pressure", a + b, noise=0.1)
    return generate(p, estimator=MovingHorizon(10, **estimator), backend="standalone")


def react(x):
    after = x[0] / (1 + 0.032 * x[0])
    return np.array([after, x[1] + (x[0] - after) / 2])


def test_the_moving_horizon_recovers_from_a_poor_guess_without_a_negative_pressure():
    controller = gas_reactor()
    for seed in range(20):
        random, x = np.random.default_rng(seed), np.array([3.0, 1.0])
        controller.reset()
        if seed % 2:
            controller.set_estimate(spread=[6, 6])  # the paper's
        for k in range(100):
            estimate = controller.observe([x.sum() + 0.1 * random.normal()])
            assert estimate.status == "estimated" and estimate.x.min() >= 0
            assert k < 50 or np.abs(estimate.x - x).max() < 0.1
            x = react(x)


@pytest.mark.parametrize("first", [[3.0, 1.0], [2.0, 0.0]], ids=["inside", "on a bound"])
def test_a_window_that_is_not_yet_full_is_ipopt_s_best_fit(first):
    controller, random, x = gas_reactor(), np.random.default_rng(2), np.array(first)
    guess = np.add(x, [0.4, -0.3 * (x[1] > 0)])
    controller.set_estimate(guess, spread=[0.5, 0.5])
    opti, cost, last, touched = ca.Opti(), 0, None, False
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-9})
    for _ in range(10):
        y, state = x.sum() + 0.1 * random.normal(), opti.variable(2)
        opti.subject_to(state >= 0)
        opti.set_initial(state, x)
        expected = guess if last is None else ca.vertcat(*react([last[0], last[1]]))
        cost += ca.sumsqr((state - expected) / (0.5 if last is None else 1e-3))
        cost += ((ca.sum1(state) - y) / 0.1) ** 2
        opti.minimize(1e-2 * cost)
        solution = opti.solve()
        np.testing.assert_allclose(controller.observe([y]).x, solution.value(state), atol=2e-6)
        touched |= solution.value(opti.x).min() < 1e-6
        x, last = react(x), state
    assert touched == (first[1] == 0)


@pytest.mark.parametrize("kind", [Kalman, MovingHorizon])
def test_an_estimate_that_the_model_cannot_take_fails_and_spoils_no_later_one(kind):
    p = Problem("rooted", 1.0, horizon=3)
    h, u = p.state("h", start=1.0, noise=0.1), p.input("u", min=0, max=1, start=0.2)
    leak = p.parameter("leak", 0.2, drift=1e-3, min=0.19, max=0.21)
    p.next(h, h + u - leak * ca.sqrt(h))
    p.minimize((h - 1) ** 2)
    p.final_cost((h - 1) ** 2)
    p.measure("gauge", h, noise=0.01)
    controller = generate(p, estimator=kind(), backend="standalone")
    twin = copy.copy(controller)
    for k in range(30):
        ours, clean = (
            controller.observe([-40.0 if k == 12 else 1.0]),
            twin.observe([NAN if k == 12 else 1.0]),
        )
        assert ours.status == ("failed" if k == 12 else "estimated")
        np.testing.assert_allclose(ours.x, clean.x, atol=1e-9)
        np.testing.assert_allclose(ours.covariance, clean.covariance, atol=1e-9)
    controller.set_estimate({"h": -1})
    assert controller.observe([1.0]).status == "failed"
    assert [controller.observe([1.0]) for _ in range(3)][-1].x == pytest.approx([1], abs=0.01)
    for k in range(300):
        estimate = controller.observe([1 + 0.1 * k])
        assert 0.19 <= estimate.parameters[0] <= 0.21
    assert estimate.parameters[0] == pytest.approx(0.19)
