"""The feasible solver, stopping rules, budgets and delay."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import BACKENDS, compiled_with, first_step, large_solver, pendulum

from forestep.gen import Adaptive, generate
from forestep.plants import cooled_cstr, exothermic_cstr, quad_tank, williams_otto
from forestep.runtime import InputError, Settings
from forestep.study import Delay, Scenario, simulate
from forestep.study.plant import Plant

ISE = [2.191717, 5830.676]
SOLVERS = [
    ("hpipm", "sqp"),
    ("hpipm", "feasible"),
    ("standalone", "sqp"),
    ("standalone", "feasible"),
    ("acados", "sqp"),
]


def reactor(backend="hpipm", **settings):
    with compiled_with("-Og"):
        controller = generate(exothermic_cstr.problem, backend=backend)
    controller.settings = Settings(**settings)
    return controller


@pytest.mark.parametrize(("backend", "solver"), SOLVERS)
def test_first_inputs_and_ise(backend, solver):
    controller = reactor(backend, solver=solver)
    for point, x, before, u, objective in [
        ("OP1", [0.5, 350], 300, 322.3177666, 61416.48617),
        ("OP2", [0.159, 375], 302.84, 272.3313364, 46329.17115),
    ]:
        controller.set_operating_point(point)
        step = first_step(controller, x, [before])
        assert step.status == "solved"
        assert_allclose([step.u[0], step.objective], [u, objective], rtol=1e-6)
    run = simulate(controller, exothermic_cstr.scenario)
    assert set(run.status) == {"solved"}
    assert_allclose(run.ise, ISE, rtol=1e-6)


def test_terminal_cost_includes_the_previous_input():
    target = reactor().design["targets"][1]
    assert_allclose(target["P"][0], [703086.6339, 7363.842357, 890.4373761], rtol=1e-8)
    assert_allclose(target["K"], [[296.8124587, 2.969046391, -0.071405319]], rtol=1e-8)


@pytest.mark.parametrize(
    ("samples", "ise"), [(1, [3.005980, 10205.676]), (2, [3.820248, 14580.676])]
)
def test_compensated_delay(samples, ise):
    run = simulate(
        reactor(), exothermic_cstr.scenario, delay=Delay(samples=samples, compensate=True)
    )
    assert_allclose(run.ise, ise, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:In the plan of step")  # an ignited reactor is too stiff for RK4
def test_uncompensated_delay_ignites_the_reactor():
    run = simulate(reactor(), exothermic_cstr.scenario, delay=Delay(samples=1))
    assert run.ise[1] == pytest.approx(3.6e5, rel=0.2)


@pytest.mark.optimised
def test_delay_within_a_sample_and_skipped_samples():
    controller, scenario = (
        generate(pendulum(), horizon=Adaptive(3, 25, tail=False)),
        Scenario(steps=9, start=[0.3, 0]),
    )
    plant = Plant(controller, scenario)
    run, theta = (
        simulate(controller, scenario, delay=Delay(samples=0.25)),
        plant.phases[-1].thetas[0],
    )
    v = plant.advance(plant.start, theta, 0.25)
    assert_allclose(run.x[1], plant.x(plant.advance(np.r_[run.u[0], v[1:]], theta, 0.75)))
    assert run.in_time == 1

    run = simulate(controller, scenario, delay=Delay(samples=2.5, blocking=True, compensate=True))
    assert run.status == ["solved", "skipped", "skipped"] * 3
    controller.set_horizon(25)  # a short plan that fails its check would count for two solves
    run = simulate(controller, scenario, delay=Delay(per_iteration=0.4))
    assert run.delay[0] == pytest.approx(0.4 * run.iterations[0]) and run.status[1] == "skipped"
    assert 0 < run.in_time < 1
    run = simulate(controller, scenario, delay=Delay(slowdown=10.0))
    assert_allclose(run.delay, np.array(run.step_seconds) * 10 / 0.2)


@pytest.mark.optimised
def test_a_fractional_delay_is_predicted_over():
    controller = generate(pendulum(), horizon=Adaptive(3, 25))
    plant = Plant(controller, Scenario())
    controller.settings, theta = Settings(delay=1.5), plant.phases[-1].thetas[0]
    sent = [controller.step([1.0, 0.0]).u for _ in range(2)]
    v = plant.advance(np.r_[sent[0], 0.8, -0.1, 0], theta, 0.5)
    v = plant.advance(np.r_[sent[1], v[1:]], theta, 1)
    assert_allclose(controller.step([0.8, -0.1]).plan.x[0], plant.x(v), atol=1e-12)


def check_by_simulation(plant, plan, x):
    """Through CasADi's integrator, each edge from the simulated parent, and within the limits."""
    states = [np.r_[x, plant.start[plant.nu + plant.nd :]]]
    for node in range(1, len(plan.x)):
        parent, theta = plan.parent[node], plant.phases[-1].thetas[plan.realisation[node]]
        v = np.r_[plan.u[parent], states[parent]]
        after = plant.advance(v, theta, 1)
        states.append(after[plant.nu :])
        crossed = np.where(
            plant.row_on_input, plant.values(v, theta)[1], plant.values(after, theta)[1]
        )
        assert crossed.max() <= 1e-7 * plant.x(plant.scale).max()
        assert_allclose(
            plant.x(after) / plant.x(plant.scale), plan.x[node] / plant.x(plant.scale), atol=1e-7
        )


@pytest.mark.parametrize(
    "name", ["exothermic_cstr", "williams_otto", "cooled_cstr", "quad_tank", "pendulum"]
)
@pytest.mark.optimised
def test_feasible_plans_hold_and_never_get_worse_with_the_budget(name):
    controller = {
        "exothermic_cstr": reactor,
        "williams_otto": lambda: generate(williams_otto.problem),
        "cooled_cstr": lambda: generate(cooled_cstr.problem, robust_horizon=[1, 2]),
        "quad_tank": lambda: generate(quad_tank.problem, robust_horizon=[1, 2]),
        "pendulum": lambda: generate(pendulum(), horizon=Adaptive(3, 25)),
    }[name]()
    plant, random = Plant(controller, Scenario()), np.random.default_rng(3)
    for _ in range(3):
        x = plant.x(plant.start) + 0.02 * plant.x(plant.scale) * random.uniform(-1, 1, plant.nd)
        x, least = np.clip(x, *plant.bounds), np.inf
        for budget in (1, 2, 3, 5, 8, 13, None):
            controller.settings = Settings(solver="feasible", max_iterations=budget)
            step = first_step(controller, x)
            assert step.iterations <= (budget or np.inf)
            if step.status == "stopped_infeasible":
                assert least == np.inf  # once feasible, always feasible
                continue
            check_by_simulation(plant, step.plan, x)
            assert step.objective <= least + 1e-10 * abs(step.objective)
            least = step.objective
        controller.settings = Settings()
        assert step.status == "solved"
        assert least == pytest.approx(first_step(controller, x).objective, rel=1e-6)


@pytest.mark.optimised
def test_the_feasible_solver_says_when_there_is_no_feasible_plan():
    controller = generate(pendulum(), horizon=Adaptive(3, 25))
    controller.settings = Settings(solver="feasible")
    assert first_step(controller, [0, 5.0]).status == "infeasible"


@pytest.mark.parametrize("solver", ["sqp", "feasible"])
def test_reduced_precision_stops_on_the_first_small_accepted_step(solver):
    """At 0.5, the rule is max(|dz|, |df|) <= 0.01117555."""

    def solve(**settings):
        controller = reactor(solver=solver, tolerance=1e-12, **settings)
        controller.set_operating_point("OP1")
        return controller.step([0.5, 350])

    def move(after, before):
        change = np.r_[
            (after.plan.x - before.plan.x).ravel(), (after.plan.u - before.plan.u).ravel()
        ]
        return max(np.linalg.norm(change), abs(after.objective - before.objective))

    step = solve(rps=0.5)
    assert step.status == "stopped_feasible"
    earlier = [solve(max_iterations=step.iterations - k) for k in (1, 2, 3)]
    # A stopped SQP shows the simulation of its iterate, which is a step nearer the solution.
    before = earlier[1:] if solver == "sqp" else earlier[:2]
    assert move(step, earlier[0]) <= 0.01117555 < move(*before)
    assert (
        solve(traditional=1e-1).iterations < step.iterations <= solve(traditional=1e-9).iterations
    )
    run = simulate(reactor(solver=solver, rps=0.5), exothermic_cstr.scenario)
    assert_allclose(run.ise, ISE, rtol=0.01)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.optimised
def test_real_time_iteration(backend):
    controller = large_solver(williams_otto.problem, backend)
    controller.settings = Settings(max_iterations=1)
    run = simulate(controller, williams_otto.scenario, noise=True)
    assert max(run.iterations) == 1
    assert run.status[0] == "stopped_infeasible" and run.failures == 0
    assert run.cost == pytest.approx(-4504.219909, rel=1e-3)


@pytest.mark.parametrize(("backend", "solver"), SOLVERS)
def test_a_deadline_already_past_allows_one_iteration(backend, solver):
    controller = reactor(backend, solver=solver, deadline=1e-12)
    step = controller.step([0.48, 353])
    assert (step.status, step.iterations) == ("stopped_feasible", 1)
    controller.settings = replace(controller.settings, deadline=1e6)
    assert controller.step([0.48, 353]).status == "solved"


def test_acados_refuses_what_it_cannot_do():
    with pytest.raises(InputError, match="no feasible solver"):
        reactor("acados", solver="feasible")
