"""A short part of the soak, the bound on a call's work, and the faults that the soak has found."""

import math
import runpy
from unittest import mock

import pytest
import soak
from rig import rig
from soak_plants import KINDS, RandomPlant
from support import ROOT, pendulum

from forestep.gen import generate
from forestep.runtime import Settings

pytestmark = pytest.mark.outside
CALM, HARRIED = 0, 3  # tempers, as in loop.c


@pytest.mark.parametrize("plant", range(len(KINDS)))
def test_random_plants_survive_the_sanitizers_and_the_check(plant):
    case = soak.Case(seed=plant // 2, plant=plant, precision=soak.PRECISIONS[plant % 2])
    counts, report = soak.soak(case, range(10), "-O0")
    assert counts["faults"] == 0, report
    assert counts["checked"] > 300 and counts["hostile"] > 0 and counts["stopped_feasible"] > 0


def test_the_check_rejects_the_solutions_of_a_slightly_different_cost(tmp_path):
    case, functions = soak.Case(1, 1, "double"), RandomPlant.functions

    def mistaken(plant):
        plant.weights[0] *= 1.01
        return functions(plant)

    with mock.patch.object(RandomPlant, "functions", mistaken):
        soak.write_sources(case, tmp_path)
    soak.build(tmp_path, ["src/forestep.c"], [], "-O0")
    counts, said = soak.run(case, tmp_path, range(5), CALM)
    assert counts["faults"] > 0.2 * counts["checked"] > 50 and "not stationary" in said


@pytest.mark.parametrize(("plant", "precision"), [(0, "single"), (3, "double"), (4, "double")])
def test_no_call_makes_more_passes_than_the_manual_says(plant, precision, tmp_path):
    case, units = soak.Case(1, plant, precision), [soak.PROGRAMS / "counted.c"]
    if soak.write_sources(case, tmp_path).sensed:
        (tmp_path / "second.c").write_text(f'#define ESTIMATOR\n#include "{units[0]}"\n')
        units.append("second.c")
    soak.build(tmp_path, units, ["-finstrument-functions", "-DFS_LANES=1"], "-O0")
    counts, said = soak.run(case, tmp_path, range(6), HARRIED)
    assert counts["faults"] == 0, said
    assert 0.6 < float(said) <= 1  # some calls do run out of passes


@pytest.fixture
def controller():
    return generate(pendulum(), horizon=8, backend="standalone")


def test_path_following_keeps_to_max_iterations(controller):
    controller.prepare([1.0, 0.0])
    controller.settings = Settings(path_steps=5, max_iterations=2)
    step = controller.feedback([0.98, 0.01])
    assert (step.status, step.iterations) == ("path_followed", 2)
    assert step.plan.x[0] == pytest.approx([0.98, 0.01])


def test_a_qp_without_a_solution_does_not_take_every_sample_s_passes():
    """The first QP of this swing-up takes thousands before it fails."""
    problem = runpy.run_path(str(ROOT / "benchmarks/plants/cart_pole_track.py"))["problem"]
    controller = generate(problem, backend="standalone", settings=Settings(max_iterations=1))
    assert controller.step([0, 3, 0, 0]).iterations == 1


def test_a_cold_interior_point_with_gauss_newton_solves_for_the_given_state(controller):
    right = controller.step([0.1, 0.0])
    controller.reset()
    controller.settings = Settings(solver="interior", hessian="gauss-newton")
    controller.step([-0.1, 0.0])
    controller.reset()
    step = controller.step([0.1, 0.0])
    assert step.status == "solved" and step.u == pytest.approx(right.u, abs=1e-5)


@pytest.mark.parametrize("speed", [1e13, 1e15, 1e17])
def test_an_angle_keeps_its_digits_after_a_wild_plan(speed):
    controller = generate(rig("period"), backend="standalone")
    controller.settings = Settings(max_iterations=1)
    controller.step([1.0, speed])
    controller.settings = Settings()
    controller.set_previous_input([0.0])
    step = controller.step([1.0, 0.3])
    controller.reset()
    assert step.status == "solved"
    assert step.plan.x == pytest.approx(controller.step([1.0, 0.3]).plan.x, abs=1e-6)


@pytest.mark.parametrize("wild", [1e15, 1e40, 1.7e308])
def test_a_dead_time_forgets_a_wild_input_once_it_has_passed(wild):
    controller = generate(rig("delay", "period"), backend="standalone")

    def step_after(inputs):
        controller.reset()
        for u in inputs:
            controller.step([1.0, 0.3])
            controller.set_previous_input([u])
        return controller.step([1.0, 0.3])

    step = step_after([wild, 0.37])
    assert step.status == "solved"
    assert step.plan.x == pytest.approx(step_after([0.37]).plan.x, abs=1e-6)


def test_an_input_stays_finite_where_its_change_limit_overflows(controller):
    controller.set_limits("torque", min=-math.inf, max=math.inf)
    controller.set_previous_input([1.7e308])
    controller.set_limits("change(torque)", min=1e308, max=1.5e308)
    assert math.isfinite(controller.step([1.0, 0.0]).u[0])


@pytest.mark.xfail(strict=True, reason="With a goal of 1e11, the status is stalled.")
def test_solved_has_a_residual_within_the_tolerance_under_huge_multipliers(controller):
    controller.set_parameters({"goal": 1e11}, retarget=False)
    step = controller.step([1.0, 0.0])
    assert step.status == "solved" and step.residual <= controller.settings.tolerance
