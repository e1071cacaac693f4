"""The two economic reactors against their reference values (IPOPT at 1e-10), on every back end."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import BACKENDS, Reference, assert_agrees, first_step, horizons, large_solver

from forestep.gen import Ball, design, generate
from forestep.plants import economou_cstr, williams_otto
from forestep.study import simulate
from forestep.study.plant import designer_of

pytestmark = pytest.mark.optimised
REFERENCE = {
    economou_cstr: {
        "x": [0.4912480194, 0.5087519806, 437.6797521],
        "u": [435.1359922],
        "cost": -1.020347978,
        "linear_term": [-6.051284959, -9.231746398, -8.169273464e-4],
        "diagonal": [73.05331239, 44.74708438, 19.61335640],
        "K": [[3.819298951, -2.432840424, 1.743365125]],
        "sigma": 1.235849,
        "start": [0.5, 0.5, 427],
        "first": ([472.946010], -61.17105028),
        "successor": ([446.555203], [447.197963]),
        "loops": [-122.3948165, -122.3948165, -122.3947529, -122.3947529],
        "horizons": [60, *range(19, 3, -1)] + [3] * 103,
        "noisy_horizons": horizons("60 60 59 60 53 56 59 60 49 50 53 56"),
    },
    williams_otto: {
        "x": [0.1262768557, 0.3888689888, 0.0253883749, 0.1087108158, 0.2707549649, 0.08],
        "u": [4.243622147, 352.7080252],
        "cost": -76.03223841,
        "linear_term": [
            -3121.735520,
            -4750.494274,
            -4753.171183,
            -27607.04095,
            -799.2779036,
            4766.465085,
        ],
        "diagonal": [40.70397103, 26.26174835, 26.92734106, 31.08748778, 34.10820509, 34.14633218],
        "K": [
            [-0.41409592, 0.28404029, -0.26640301, -0.02651910, -0.14230587, -0.09801560],
            [0.01700014, -0.02092961, 0.04228626, 0.01064961, 0.03142881, 0.02402823],
        ],
        "sigma": 1.128308,
        "start": [0.15, 0.40, 0.03, 0.10, 0.25, 0.07],
        "first": ([3.48460505, 355.5022266], -4500.410809),
        "successor": ([4.284145, 353.374225], [4.324574, 352.904984]),
        "loops": [-4503.633176, -4503.633171, -4504.219909, -4504.219903],
        "horizons": [60, *range(26, 12, -1)] + [12] * 45,
        "noisy_horizons": horizons("60 26 25 24 23 22 21 20 19 18 17 17 15 14 12 13 12x44"),
    },
}
every_plant = pytest.mark.parametrize("plant", REFERENCE, ids=lambda plant: plant.problem.name)
every_backend = pytest.mark.parametrize("backend", BACKENDS)


@every_plant
@every_backend
def test_design(plant, backend):
    made, expected = large_solver(plant.problem, backend).design, REFERENCE[plant]
    for key in ("x", "u", "cost"):
        assert_allclose(made["steady_state"][key], expected[key], rtol=1e-8)
    for key in ("linear_term", "K", "sigma"):
        assert_allclose(made[key], expected[key], rtol=1e-6)
    assert_allclose(np.diag(made["P"]), expected["diagonal"], rtol=1e-8)


@pytest.mark.parametrize(
    ("plant", "fitted", "given", "radius"),
    [(economou_cstr, 0.0299, 1e5, 4.3422e-7), (williams_otto, 1.07, 1, 6.5517e-2)],
)
def test_error_bound_and_radius(plant, fitted, given, radius):
    made = design(plant.problem).as_dict()
    assert made["q"] == 2
    assert made["M"] == pytest.approx(fitted, rel=0.1)  # the largest of other random samples
    terminal = replace(plant.problem.terminal, region=Ball(M=given, q=2))
    region = design(plant.problem, terminal=terminal).as_dict()["region"]
    assert region["radius"] == pytest.approx(radius, rel=1e-4)
    assert region["radius_bounds"]["paper"] is None  # sigma is above 1


@every_plant
@every_backend
def test_first_input_and_sensitivity(plant, backend):
    controller, expected = large_solver(plant.problem, backend), REFERENCE[plant]
    step = controller.step(expected["start"])
    assert (step.status, step.horizon, step.fallbacks) == ("solved", 60, ())
    assert_allclose(step.u, expected["first"][0], rtol=1e-8)
    assert step.objective == pytest.approx(expected["first"][1], rel=1e-9)
    predicted, exact = expected["successor"]
    assert_allclose(controller.sensitivity(step.plan.x[1]).u[0], predicted, rtol=1e-6)
    assert_allclose(first_step(controller, step.plan.x[1]).u, exact, rtol=1e-6)


@every_plant
@every_backend
@pytest.mark.filterwarnings("ignore:The terminal region is too small")
def test_closed_loops(plant, backend):
    controller, expected, runs = large_solver(plant.problem, backend), REFERENCE[plant], []
    for noise in (False, True):
        for horizon in (60, None):
            controller.set_horizon(horizon)
            runs.append(simulate(controller, plant.scenario, noise=noise))
    assert {status for run in runs for status in run.status} == {"solved"}
    assert not any(any(run.fallbacks) for run in runs)
    assert_allclose([run.cost for run in runs], expected["loops"], rtol=1e-9)
    assert runs[1].horizon == expected["horizons"]
    assert runs[3].horizon[: len(expected["noisy_horizons"])] == expected["noisy_horizons"]


@pytest.mark.usefixtures("unoptimised")
def test_only_a_region_too_small_for_the_noise_warns(recwarn):
    problem, scenario = economou_cstr.problem, economou_cstr.scenario
    wide = generate(problem, terminal=replace(problem.terminal, region=Ball(0.01)))
    run = simulate(wide, scenario, noise=True)
    assert not recwarn
    assert run.horizon[:12] == horizons("60 7 6 6 7 8 3 4 3 3 5 7")
    assert run.cost == pytest.approx(-122.3947533, rel=1e-9)
    with pytest.warns(UserWarning, match="too small for the noise"):
        simulate(generate(problem), replace(scenario, steps=2), noise=True)


@pytest.mark.parametrize(
    ("plant", "spread", "speed"), [(economou_cstr, 0.3, "expand"), (williams_otto, 0.05, "jit")]
)
@pytest.mark.long
def test_random_starts_agree_with_ipopt(plant, spread, speed):
    controllers = [large_solver(plant.problem, backend) for backend in BACKENDS]
    reference = Reference(controllers[0], speed=speed)
    states = reference.starts(50, spread)
    answers = {tuple(x): reference.first(x) for x in states}
    reference.first = lambda x: answers[tuple(x)]
    for controller in controllers:
        assert assert_agrees(controller, reference, states) == 50


@pytest.mark.parametrize(
    ("plant", "x", "on_bound"),
    [
        (economou_cstr, [0.5, 0.5, 427], lambda plan: not (plan.u == 480).any()),
        (economou_cstr, [0.5, 0.5, 400], lambda plan: (plan.u[:3] == 480).all()),
        (williams_otto, REFERENCE[williams_otto]["start"], lambda plan: plan.x[5, 5] > 0.08 - 1e-9),
    ],
)
@every_backend
def test_sensitivity_matches_differences_of_solves(plant, x, on_bound, backend):
    controller = large_solver(plant.problem, backend)
    scale = designer_of(controller).design().scaling.scale[len(controller.inputs) :]
    move = 1e-5 * scale * np.random.default_rng(1).uniform(-1, 1, len(x))
    ahead, behind = (first_step(controller, x + side * move).plan for side in (1, -1))
    plan = first_step(controller, x).plan
    assert on_bound(plan)
    moved = controller.sensitivity(x + move)
    for key in "xu":
        difference = (getattr(ahead, key) - getattr(behind, key)) / 2
        assert_allclose(
            getattr(moved, key) - getattr(plan, key),
            difference,
            atol=1e-4 * np.abs(difference).max(),
        )
