"""prepare() and feedback(), on small plants and on the 84-state column."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import BACKENDS, first_step, horizons, large_solver, pendulum

from forestep.gen import Adaptive, Problem, generate
from forestep.plants import cooled_cstr, reactor_column, spring_damper, williams_otto
from forestep.runtime import InputError, Settings
from forestep.study import simulate


def follow(controller, start, end, **settings):
    controller.settings = Settings(**settings)
    controller.reset()
    assert controller.prepare(start).status == "solved"
    return controller.feedback(end)


@pytest.mark.parametrize("path", ["predictor", "corrector"])
def test_a_jump_that_adds_one_bound_and_releases_another(path):
    p = Problem("two_tanks", sample_time=1.0, horizon=4)
    x, u = p.state("x", size=2, min=-10, max=10), p.input("u", size=2, min=-1, max=1)
    p.next(x, [0.9 * x[0] + 0.1 * x[1] + u[0], 0.8 * x[1] + u[1]])
    p.minimize(x.T @ x + u.T @ u)
    controller, start, end = generate(p), [2.6, 1.5], [1.2, 2.8]
    before = first_step(controller, start)
    plain, after = controller.sensitivity(end).u[0], first_step(controller, end)
    assert before.u[0] == -1 < before.u[1] and after.u[1] == -1 < after.u[0]
    assert np.abs(plain - after.u).min() > 0.02
    step = follow(controller, start, end, path=path)
    assert (step.status, step.iterations) == ("path_followed", 1)
    assert_allclose(step.plan.u, after.plan.u, atol=1e-8)
    assert step.objective == pytest.approx(after.objective, rel=1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.optimised
def test_a_lost_path_falls_back_to_the_full_solve_and_says_so(backend):
    controller = generate(pendulum(), horizon=Adaptive(3, 25), backend=backend)
    with pytest.raises(InputError, match="no sample to predict from"):
        controller.prepare()
    unprepared = controller.feedback([1.0, 0.0])
    assert (unprepared.status, unprepared.fallbacks) == ("solved", ("full_solve",))
    lost = follow(controller, [1.0, 0.0], [0.0, 5.0])
    assert lost.status == "infeasible" and "full_solve" in lost.fallbacks
    assert "path was not followed" in lost.message
    far = follow(controller, [1.0, 0.0], [-0.2, 0.0])  # too long for one step, so it is shortened
    assert far.status == "path_followed" and far.iterations > 1
    exact = first_step(controller, [-0.2, 0.0]).u
    assert abs(far.u - exact) < 0.05 * abs(unprepared.u - exact)  # it covers 95 % of the change


@pytest.mark.parametrize("plant", [williams_otto, cooled_cstr], ids=["chain", "tree"])
@pytest.mark.optimised
def test_it_combines_with_the_adaptive_horizon(plant):
    options = {"robust_horizon": [1, 2]} if plant is cooled_cstr else {}
    controller, noise = generate(plant.problem, **options), plant.scenario.noise is not None
    controller.settings = Settings(path_steps=4)  # a tree's plant does not go where it was expected
    full, ahead = (
        simulate(controller, plant.scenario, noise=noise, advanced_step=a) for a in (False, True)
    )
    assert set(ahead.status) == {"path_followed"}
    assert ahead.cost == pytest.approx(full.cost, rel=1e-4)
    assert np.abs(np.subtract(ahead.horizon, full.horizon)).max() <= 1


@pytest.mark.optimised("-Og")
def test_the_horizon_update_can_follow_the_path():
    """From this start the active set changes, and the frozen one predicts a later arrival."""
    controller = generate(spring_damper.problem, terminal="hard", robust_horizon=["full", 1, 2])
    controller.set_robust_horizon(1)
    controller.settings = Settings(horizon_update="path", path_steps=10)
    run = simulate(controller, spring_damper.scenario)
    assert run.horizon == horizons("8 7 4 3x22")  # what exact solves give
    assert run.cost == pytest.approx(1447.54377, rel=1e-8)


LISTED = [0, 20, 40, 41, 42, 43, 81, 82, 83]
START = np.array(reactor_column._start)


@pytest.fixture(scope="module")
def column():
    return generate(reactor_column.problem)


@pytest.mark.optimised
def test_column_design(column):
    made = column.design
    before = [0.1, 0.65274957, 0.87492698, 0.65605362, 0.5, 0.40560469, 0.40391927, 0.5, 0.7]
    steady = [0.1, 0.67542937, 0.88421809, 0.67867616, 0.5, 0.42115011, 0.41203966, 0.5, 0.7]
    weights = [
        0.91024969,
        0.68000307,
        0.25034697,
        0.62108006,
        0.25,
        0.27040433,
        0.25264912,
        0.25,
        0.48026114,
    ]
    assert_allclose(START[LISTED], before, atol=1e-8)
    assert_allclose(np.array(made["steady_state"]["x"])[LISTED], steady, atol=1e-8)
    assert_allclose(
        made["steady_state"]["u"], [1.31009407, 2.15470448, 1.14461040, 0.84461040, 0.3], atol=1e-8
    )
    assert made["active_limits"] == pytest.approx({"x[0]": 0.20239538, "M[41]": 0.15627275})
    assert_allclose(np.array(made["gershgorin"]["x"])[LISTED], weights, atol=1e-8)
    assert sum(made["gershgorin"]["x"] + made["gershgorin"]["u"]) == pytest.approx(32.543965)


@pytest.mark.parametrize("backend", ["hpipm", "acados"])
@pytest.mark.optimised
def test_column_first_step(backend):
    step = large_solver(reactor_column.problem, backend).step(START)
    assert (step.status, step.fallbacks) == ("solved", ())
    assert_allclose(step.u, [1.25564478, 2.04729135, 1.17361910, 0.87361910, 0.22818940], atol=1e-8)
    assert step.objective == pytest.approx(-7.646216034, rel=1e-9)


@pytest.mark.optimised
def test_column_path_errors_fall_with_the_steps(column):
    moved = START.copy()
    moved[42:] += (
        0.01 * np.array(column.design["steady_state"]["x"])[42:] * np.sin(np.arange(1, 43))
    )
    exact = first_step(column, moved)
    assert_allclose(
        exact.u, [1.25401525, 2.04874294, 1.17035214, 0.87676779, 0.22907265], atol=1e-8
    )

    def error(path, steps):
        plan = follow(column, START, moved, path=path, path_steps=steps).plan
        return np.abs(plan.x - exact.plan.x).sum() + np.abs(plan.u - exact.plan.u).sum()

    errors = np.array(
        [error(path, steps) for path in ("predictor", "corrector") for steps in (1, 4)]
    )
    # The reference norm also counts the collocation points, so it is a few times ours.
    ratios = np.array([7.37e-4, 1.85e-4, 7.37e-4, 4.61e-5]) / errors
    assert 1 < ratios[0] < 5
    assert_allclose(ratios, ratios[0], rtol=0.02)


@pytest.mark.optimised
def test_column_closed_loops(column):
    column.settings = Settings()
    run = simulate(column, reactor_column.scenario)
    assert run.cost == pytest.approx(-37.8899586, rel=1e-8)
    u = np.array(run.u)
    assert 45 + 0.01 * u[30:60].sum() - 2 * u[120:].sum() == pytest.approx(-296.4180, abs=1e-4)
    short = replace(reactor_column.scenario, steps=30)
    full, ahead = (simulate(column, short, noise=True, advanced_step=a) for a in (False, True))
    assert set(ahead.status) == {"path_followed"}
    assert ahead.cost == pytest.approx(full.cost, rel=1e-4)
