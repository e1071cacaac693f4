"""Solvers in single precision, beside IPOPT and beside double precision."""

import copy
import ctypes as ct
import pickle
import re
import runpy
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rig import START, rig
from rig_reference import optimum
from support import (
    CTEST,
    QUICKEST_CC,
    ROOT,
    build_with_cmake,
    first_step,
    forestep,
    needs,
    pendulum,
    run,
)

from forestep.gen import Adaptive, Ball, MovingHorizon, Problem, Terminal, design, export, generate
from forestep.gen.codegen.precision import with_single_constants
from forestep.plants import cooled_cstr, economou_cstr, exothermic_cstr, quad_tank, williams_otto
from forestep.runtime import Controller, InputError, Settings
from forestep.study import Scenario, simulate


def single(problem, **options):
    return generate(problem, precision="single", **options)


def tank():
    """With an estimator, a dead time, a tail, and targets that follow a drifting parameter."""
    p = Problem("tank", sample_time=0.5, horizon=Adaptive(2, 12))
    h = p.state("h", min=0, max=1.25, soft=10, start=1, noise=0.02)
    u = p.input("u", min=0.1, max=1.3, max_change=0.1, start=1)
    valve, goal = p.parameter("valve", 1.0, drift=0.01), p.parameter("goal", 1.0)
    p.ode(h, p.delayed(u, 1) - valve * ca.sqrt(h))
    p.minimize(ca.exp((h - goal) ** 2) + 0.01 * u**2)
    p.measure("y", h, noise=0.01)
    return p


def test_constants_get_their_suffix_and_nothing_else_does():
    source = 'x1.5 = a[2] * 1e-3 + .5 + 2. + 0x1.8p3 + 0xE1 + 1.0f + 1e99; /* 1.0 */ "2.0" t1e2'
    assert with_single_constants(source) == (
        'x1.5 = a[2] * 1e-3f + .5f + 2.f + 0x1.8p3f + 0xE1 + 1.0f + INFINITY; /* 1.0 */ "2.0" t1e2'
    )


@pytest.mark.parametrize(
    "features",
    [
        ("final", "soft", "grid", "moves", "duration", "period"),
        ("integral", "delay", "rate", "table", "matrix", "tree"),
    ],
    ids=["timing", "models"],
)
def test_every_solver_gives_ipopts_answer(features):
    controller, (u, objective, times) = single(rig(*features)), optimum(features)
    for solver in ("sqp", "feasible", "interior"):
        controller.settings = Settings(solver=solver)
        step = first_step(controller, START)
        assert step.status == "solved" and step.residual <= 1e-4
        assert (
            step.u[0] == pytest.approx(u, abs=3e-3) and step.u.dtype == step.plan.x.dtype == float
        )
        assert step.objective == pytest.approx(objective, rel=1e-4)
        assert_allclose(np.unique(step.plan.time), times, rtol=1e-3)


@pytest.mark.parametrize(
    "plant", [economou_cstr, williams_otto, exothermic_cstr, cooled_cstr, quad_tank]
)
def test_a_built_in_loop_costs_what_it_does_in_double(plant):
    ours, double = (
        simulate(generate(plant.problem, backend="standalone", precision=each), plant.scenario)
        for each in ("single", "double")
    )
    assert set(ours.status) == {"solved"}
    assert ours.cost == pytest.approx(double.cost, rel=1e-4)
    assert np.mean(ours.horizon) <= 1.1 * np.mean(double.horizon)


@pytest.mark.parametrize("estimator", [None, MovingHorizon(5)], ids=["kalman", "mhe"])
def test_the_estimators_the_tail_and_path_following(estimator):
    scenario = Scenario(
        steps=40, changes={10: {"goal": 1.4}, 25: {"goal": 0.7}}, true={"valve": 1.1}
    )
    both = [generate(tank(), estimator=estimator, precision=p) for p in ("single", "double")]
    for ahead in (False, True):
        ours, double = (simulate(c, scenario, noise=True, advanced_step=ahead) for c in both)
        assert ours.failures == ours.estimate_failures == 0 and min(ours.horizon) == 2
        assert ("path_followed" in ours.status) == ahead
        assert_allclose(ours.u, double.u, atol=2e-3)
        assert np.abs(np.diff(ours.u, axis=0)).max() <= 0.1  # as the user wrote it, not as a float


@pytest.mark.filterwarnings("ignore:overflow")
def test_an_input_keeps_a_limit_that_no_float_equals():
    p = Problem("lag", sample_time=1.0, horizon=3)
    x, u = p.state("x"), p.input("u", min=-0.1, max=0.3)
    p.next(x, 0.9 * x + u)
    p.minimize(x**2 + 0.01 * u**2)
    controller = single(p)
    assert np.float32(0.3).item() > 0.3 >= controller.step([-5.0]).u[0] > 0.3 - 1e-7
    assert -0.1 <= controller.step([5.0]).u[0] < -0.1 + 1e-7
    controller.set_limits("u", max=0.2)
    assert np.float32(0.2).item() > 0.2 >= controller.step([-5.0]).u[0] > 0.2 - 1e-7
    with pytest.raises(InputError, match="'x' is too large for single precision"):
        controller.step([1e39])


def test_a_light_cost_beside_a_held_state_limit():
    """A stiffness that suits the limit would drown the second input's cost in rounding."""
    p = Problem("pair", sample_time=1.0, horizon=15)
    x, u = p.state("x", size=2, max=[0.5, np.inf]), p.input("u", size=2, min=-1, max=1)
    p.next(x, [0.9 * x[0] + 0.05 * (u[0] + u[1]), 0.8 * x[1] + 0.3 * (u[1] - x[0] ** 2)])
    p.minimize((x[0] - 1) ** 2 + 1e-3 * u[0] ** 2 + 1e-4 * (x[1] - 0.2) ** 2)
    ours, double = (generate(p, precision=each).step([0.45, 0]) for each in ("single", "double"))
    assert (ours.status, ours.fallbacks) == ("solved", ())
    assert_allclose(ours.plan.u, double.plan.u, atol=2e-3)


@pytest.mark.optimised("-Og")
def test_a_crawl_over_a_flat_cost_is_not_taken_for_a_minimum():
    """A plan that costs 1e-5 more has a first input that is a tenth off."""
    plant = runpy.run_path(str(ROOT / "benchmarks/plants/quadrotor_transfer.py"))
    controller = single(plant["problem"])
    controller.set_parameters(plant["scenario"].changes[0])
    step = controller.step(np.zeros(12))
    assert step.status == "solved"
    assert_allclose(step.u, [600, 600, 464.78, 464.15], rtol=5e-3)  # those of double precision


def test_a_table_is_not_left_by_rounding_its_edge():
    p = Problem("edge", sample_time=1.0, horizon=2, terminal=Terminal(cost=False))
    grid = np.linspace(0.1, 0.7, 7)
    x, u = p.state("x"), p.input("u", min=0.1, max=0.7)
    p.next(x, ca.interpolant("gain", "bspline", [grid], 1 + grid)(u))
    p.minimize((x - p.parameter("goal", 5.0)) ** 2)
    controller = single(p)
    for goal, reached in ((5.0, 1.7), (0.5, 1.1)):
        controller.set_parameters({"goal": goal})
        assert controller.step([0.0]).plan.x[1, 0] == pytest.approx(reached, rel=1e-5)


def test_the_rest_of_the_interface():
    ours, double = (generate(pendulum(), horizon=10, precision=p) for p in ("single", "double"))
    for each in (ours, double):
        each.set_parameters({"goal": 0.1})
        each.set_guess({"torque": 0.1})
        assert each.step([0.2, 0.0]).status == "solved"
    assert_allclose(ours.target().P, double.target().P, rtol=1e-3, atol=1e-4)
    for name in ("angle", "goal"):
        assert_allclose(ours.derivatives(name).u, double.derivatives(name).u, rtol=5e-3)
    moved = [each.sensitivity([0.21, 0.0]).u for each in (ours, double)]
    assert_allclose(*moved, atol=1e-4)
    twins = [copy.copy(ours), pickle.loads(pickle.dumps(ours)), ours]
    assert len({each.step([0.19, -0.1]).u[0] for each in twins}) == 1
    assert Controller.load(ours.folder).settings.tolerance == 1e-4
    ours.settings = replace(ours.settings, deadline=1e-9)
    assert first_step(ours, [1.0, 0.0]).status.startswith("stopped")


def test_what_single_precision_cannot_do_is_refused():
    with pytest.raises(InputError, match="hpipm back end computes in double precision only"):
        single(pendulum(), backend="hpipm")
    with pytest.raises(InputError, match="precision 'half'"):
        generate(pendulum(), precision="half")
    with pytest.raises(InputError, match="cannot reach a tolerance of 1e-07"):
        single(pendulum(), settings=Settings(tolerance=1e-7))
    controller = single(pendulum(), horizon=10)
    with pytest.raises(InputError, match="cannot reach a tolerance of 1e-09"):
        controller.settings = Settings(tolerance=1e-9)


def lag(rate, start=1.0, **options):
    p = Problem("lag", sample_time=1.0, horizon=5, **options)
    x, u = p.state("x", min=start - 1, max=start + 1, start=start), p.input("u", min=-1, max=1)
    p.ode(x, u - rate(x - start))
    p.minimize((x - start - 0.5) ** 2 + u**2)
    return p


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda: lag(lambda x: x, start=1e5), "'x' is about 1e.05 and moves by about 2"),
        (lambda: lag(lambda x: 1e3 * (ca.sqrt(1e6 + 2 * x) - 1e3)), "equation of 'x' errs by"),
        (lambda: lag(lambda x: 1e-44 * ca.exp(100 + x)), "equation of 'x' overflows"),
        (lambda: lag(ca.sin, terminal=Terminal("hard", region=Ball(1e-7))), "region is no wider"),
    ],
    ids=["offset", "cancellation", "range", "region"],
)
def test_design_warns_of_a_plant_that_needs_more_digits(problem, words):
    with pytest.warns(UserWarning, match=words):
        design(problem(), precision="single")
    assert "precision" not in [check.subject for check in design(problem()).checks]


def test_the_flag():
    code, data, _ = forestep("design", "economou_cstr", "--precision", "single", "--json")
    assert (
        code == 0 and {c["subject"]: c["outcome"] for c in data["checks"]}["precision"] == "passed"
    )


def test_the_study_of_stopping_rules_takes_a_tolerance_that_can_be_reached(tmp_path):
    flags = ["--precision", "single", "--steps", 5, "--json", "--plot", tmp_path / "rules.png"]
    code, data, _ = forestep("precision", "exothermic_cstr", *flags)
    assert code == 0 and len(data["rules"]) > 1


def test_the_runtimes_own_log_and_pow(tmp_path):
    calls = "float of_log(float x) { return log(x); }\n"
    calls += "float of_pow(float x, float y) { return pow(x, y); }\n"
    (tmp_path / "maths.c").write_text(f'#include "{ROOT}/runtime/c/base/single.h"\n{calls}')
    run(QUICKEST_CC, "-shared", "-fPIC", "-O1", "maths.c", "-o", "maths.so", "-lm", cwd=tmp_path)
    library, random = ct.CDLL(str(tmp_path / "maths.so")), np.random.default_rng(0)
    library.of_log.restype = library.of_pow.restype = ct.c_float
    edges = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, 1e-42, np.inf, np.nan]
    xs = np.float32([*edges, *10 ** random.uniform(-30, 30, 300), *random.uniform(0.5, 2, 300)])
    with np.errstate(all="ignore"):
        ours = [library.of_log(ct.c_float(x)) for x in xs]
        assert_allclose(ours, np.log(xs.astype(float)), rtol=2.4e-7)
        for y in np.float32([0, 1, -1, 2, 3, 0.5, -2.3, 7.7, 100, np.nan]):
            ours = [library.of_pow(ct.c_float(x), ct.c_float(y)) for x in xs]
            exact = np.float32(xs.astype(float) ** float(y))
            assert_allclose(ours, exact, rtol=1.2e-7 * (2 + np.nan_to_num(abs(y))), atol=1e-44)


@pytest.mark.outside
@needs("arm-none-eabi-gcc", "qemu-system-arm")
@pytest.mark.parametrize(
    ("problem", "options", "ram"),
    [
        (economou_cstr.problem, {}, 46_000),
        (tank(), {"estimator": MovingHorizon(5)}, 32_000),
        (rig("integral", "rate", "table", "soft", "period", "tree"), {}, 32_000),
    ],
    ids=["economou", "tank", "rig"],
)
def test_a_cortex_m4_program_has_no_double_operation(problem, options, ram, tmp_path):
    folder = export(problem, tmp_path / "export", precision="single", **options)
    flags = ["-DCMAKE_TOOLCHAIN_FILE=cmake/cortex-m4.cmake", f"-DFORESTEP_RAM_SIZE={ram}"]
    assert "warning" not in build_with_cmake(folder, tmp_path / "m4", *flags).lower()
    assert "40 steps, 0 with another status" in run(CTEST, "--test-dir", tmp_path / "m4", "-V")
    symbols = run("arm-none-eabi-nm", tmp_path / "m4/selftest", *tmp_path.glob("m4/*.a"))
    assert "_step" in symbols and not re.findall(r"__aeabi_(?:c?d\w+|\w+2d)\b|__\w+df[23]", symbols)
