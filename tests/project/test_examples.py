"""Plants written as a new user would write them, with nothing but the defaults."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Reference, example, large_solver

from forestep.gen import RK4, Adaptive, Problem, design, generate
from forestep.gen.describe.problem import statement_of
from forestep.runtime import InputError
from forestep.runtime.controller import manifest_of
from forestep.study import Scenario, simulate

NAMES = ["tank", "cart_pole", "vehicle", "fed_batch"]
NAMES += [pytest.param("mass_chain", marks=pytest.mark.optimised("-Og"))]
NAMES += [pytest.param("stiff_dae", marks=pytest.mark.optimised)]


def at_samples_only(name):
    """The example without between=True, which the references do not know."""
    problem = example(name)[0]
    told = statement_of(problem)
    told.constraints = [replace(each, between=False) for each in told.constraints]
    return problem


def vehicle_for_ipopt():
    """The lateral acceleration is monotone within a sample, so its two ends bound it."""
    problem = at_samples_only("vehicle")
    own = statement_of(problem).variables
    speed, (throttle, steering) = own["state"][3].symbol, (v.symbol for v in own["input"])
    problem.constrain((speed + 0.1 * throttle) ** 2 * ca.tan(steering) / 2.7, min=-3, max=3)
    return generate(problem)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", NAMES)
def test_it_agrees_with_ipopt_and_controls_its_plant(name):
    problem, scenario = example(name)
    controller = generate(problem)
    run = simulate(controller, scenario)
    assert set(run.status) == {"solved"}
    assert not run.violations
    assert (min(run.horizon) < 10) == (name not in ("vehicle", "fed_batch"))

    change = scenario.changes.get(0)
    reference = Reference(vehicle_for_ipopt() if name == "vehicle" else controller, change=change)
    if change:
        controller.set_parameters(change)
    step, expected = controller.step(run.x[0]), reference.first(run.x[0])
    if name == "cart_pole":  # it has many minima: ours is one of IPOPT's, and no worse than its own
        assert step.objective <= expected.objective * (1 + 1e-7)
        expected = reference.first(run.x[0], guess=step.plan)
    assert expected.status == "solved"
    assert_allclose(step.u, expected.u, atol=1e-5 * reference.plant.scale[: len(step.u)].min())
    assert step.objective == pytest.approx(expected.objective, rel=1e-7)

    steady = controller.design["steady_state"]
    if name in ("cart_pole", "stiff_dae", "mass_chain"):
        assert_allclose(run.x[-1], steady["x"], rtol=0.02, atol=0.1)
    if name == "vehicle":
        assert_allclose(run.x[50][:2], scenario.changes[50]["reference"][0], atol=0.05)


@pytest.mark.optimised
def test_a_dae_on_acados_gives_the_same():
    problem, scenario = example("stiff_dae")
    ours, theirs = (simulate(large_solver(problem, b), scenario) for b in ("hpipm", "acados"))
    assert not any(theirs.fallbacks)
    assert_allclose(theirs.u, ours.u, atol=1e-6)


def test_the_papers_rule_is_refused_without_a_steady_state_but_not_for_an_idle_mode():
    with pytest.raises(InputError, match=r"needs a terminal region, but .*no steady state"):
        design(example("fed_batch")[0], horizon=Adaptive(tail=False))
    assert design(example("vehicle")[0], horizon=Adaptive(tail=False)).as_dict()["region"]


def heater(factors, offsets, cost):
    """The second state and the second input have no bounds to take a scale from."""
    p = Problem("heater", sample_time=1.0)

    def to(i, value):
        return factors[i] * value + offsets[i]

    given = [
        p.state("wall", min=to(0, -2), max=to(0, 4), start=to(0, 3)),
        p.state("core", start=to(1, -1)),
        p.input("power", min=to(2, -1), max=to(2, 1), max_change=factors[2] * 0.5, start=to(2, 0)),
        p.input("fan", start=to(3, 0)),
    ]
    wall, core, power, fan = ((v - o) / f for v, o, f in zip(given, offsets, factors, strict=True))
    p.ode(given[0], factors[0] * (power - 0.3 * wall - 0.02 * wall**3))
    p.ode(given[1], factors[1] * (0.2 * (wall - core) - 0.1 * ca.tanh(core) + 0.1 * fan))
    p.minimize(cost * ((core - 1) ** 2 + fan**2 + 0.1 * (p.change(given[2]) / factors[2]) ** 2))
    return p


@pytest.mark.parametrize("tail", [False, True])
def test_other_units_give_the_same_inputs_and_horizons(tail):
    options = {"horizon": Adaptive(tail=tail), "backend": "standalone"}
    plain = simulate(generate(heater([1] * 4, [0] * 4, 1), **options), Scenario(steps=25))
    factors, offsets = np.array([1e3, 1e-3, 1e-3, 1e3]), np.array([3e6, 273.15, -50, 1e6])
    other = simulate(generate(heater(factors, offsets, 1e6), **options), Scenario(steps=25))
    assert set(other.status) == {"solved"}
    assert other.horizon == plain.horizon and len(set(plain.horizon)) > (1 if tail else 3)
    assert_allclose((other.u - offsets[2:]) / factors[2:], plain.u, rtol=1e-5, atol=1e-7)


def test_a_plan_that_outruns_the_integrator_is_not_solved():
    p = Problem("stiffening", sample_time=1.0, integrator=RK4(1), horizon=6)
    x, clock, u = (
        p.state("x", start=1),
        p.state("clock", start=0),
        p.input("u", min=-0.01, max=0.01),
    )
    p.ode(x, u - 0.1 * clock**2 * (x - ca.cos(2 * clock)))
    p.ode(clock, 1)
    p.minimize(x**2)
    step = generate(p).step([1.0, 0.0])
    assert step.status == "inaccurate" and "It errs in 'x'" in step.message


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("crane_fastest", 2.99095642),
        ("cart_pole_fastest", 2.9735092),
        ("quadrotor_transfer", 270.837781),
    ],
)
def test_a_transfer_is_no_worse_than_ipopts(name, reference):
    """The references are those of benchmarks/, where the same problems are said in other ways."""
    controller = generate(example(name)[0], backend="standalone")
    step = controller.step(manifest_of(controller).start)
    assert step.status == "solved" and step.objective <= reference * (1 + 1e-6)


@pytest.mark.filterwarnings("error:The plant crosses")
@pytest.mark.optimised("-Og")
def test_the_race_car_laps_its_spline():
    problem, scenario = example("race_car")
    controller = generate(problem, backend="standalone")
    run = simulate(controller, scenario)
    assert set(run.status) == {"solved"} and run.x[-1][0] > 8.72
    controller = generate(at_samples_only("race_car"), backend="standalone")
    controller.set_parameters(scenario.changes[0])
    assert controller.step(run.x[0]).objective <= 2.785819  # with tanh steps for the spline
