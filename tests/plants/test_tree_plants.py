"""The three uncertain plants against their reference values (IPOPT at 1e-10)."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    TREE_BACKENDS,
    Reference,
    assert_agrees,
    compiled_with,
    first_step,
    horizons,
    large_solver,
)

from forestep.gen import Ball, Problem, Terminal, design, generate
from forestep.plants import cooled_cstr, quad_tank, spring_damper
from forestep.runtime.controller import manifest_of
from forestep.study import simulate

every_backend = pytest.mark.parametrize("backend", TREE_BACKENDS)
A, B = [-4, 4], [5.3, 2]
S0, S50, S100 = [28, 28, 14.2, 21.3], [28, 14, 28, 21.3], [28, 14, 14.2, 21.3]


def spring(backend, terminal):
    return generate(
        spring_damper.problem, backend=backend, terminal=terminal, robust_horizon=["full", 1, 2]
    )


def two_trees(plant, backend):
    return large_solver(plant.problem, backend, robust_horizon=[1, 2])


def check_rows(controller, rows):
    for x, horizon, robust, u, objective in rows:
        controller.set_robust_horizon(robust)
        controller.set_horizon(horizon)
        step = first_step(controller, x)
        assert step.status == "solved", (x, horizon, robust)
        assert_allclose(step.u, u, rtol=1e-6, atol=1e-9)
        assert step.objective == pytest.approx(objective, rel=1e-7)


def loops(controller, scenario, robust):
    """At the longest horizon, and adaptive."""
    controller.set_robust_horizon(robust)
    runs = []
    for horizon in (manifest_of(controller).horizons[-1], None):
        controller.set_horizon(horizon)
        runs.append(simulate(controller, scenario))
        assert set(runs[-1].status) == {"solved"}
        assert not runs[-1].violations
    return runs


@every_backend
@pytest.mark.optimised("-Og")
def test_spring_first_steps(backend):
    hard, free = spring(backend, "hard"), spring(backend, "free")
    check_rows(
        hard,
        [
            (A, 8, 1, -6, 1561.95235),
            (A, 8, 2, -6, 1518.16328),
            (A, 8, "full", -6, 1517.24310),
            ([1, 0], 8, 1, -2.6255085, 102.440498),
            ([1, 0], 8, 2, -2.6157302, 103.503158),
            ([1, 0], 8, "full", -2.6531308, 103.933422),
            ([1, 0], 4, "full", -2.6946279, 104.895784),
            ([1.5, 0], 4, "full", -4.1865294, 237.670132),
        ],
    )
    check_rows(
        free,
        [
            (B, 8, 1, -6, 4371.83795),
            (B, 8, 2, -6, 4392.25742),
            (B, 8, "full", -6, 4319.52706),
            (A, 4, "full", -6, 1519.75408),
            (B, 4, "full", -6, 4432.09632),
        ],
    )
    for x, horizon, robust in [(A, 4, "full"), (B, 4, "full"), (B, 8, 1), (B, 8, "full")]:
        hard.set_robust_horizon(robust)
        hard.set_horizon(horizon)
        step = first_step(hard, x)
        assert step.status == "infeasible"
        assert "outside the terminal region" in step.message
        assert abs(step.u[0]) <= 6


@every_backend
@pytest.mark.parametrize(
    ("start", "terminal", "robust", "costs", "sequence"),
    [
        (A, "hard", "full", [1448.59999, 1448.68457], "8x2 4 3x22"),
        (B, "free", "full", [4345.58902, 4345.56020], "8x7 6 3x17"),
        (A, "hard", 1, [1447.48921, 1447.52052], "8x2 4 3x22"),
        (B, "free", 1, [4344.85885, 4344.91424], "8x6 7 5 4 3x16"),
    ],
)
@pytest.mark.optimised("-Og")
def test_spring_loops(backend, start, terminal, robust, costs, sequence):
    runs = loops(spring(backend, terminal), replace(spring_damper.scenario, start=start), robust)
    assert_allclose([run.cost for run in runs], costs, rtol=1e-8)
    assert runs[1].horizon == horizons(sequence)


def test_spring_design():
    terminal = replace(spring_damper.problem.terminal, region=Ball(M=0.3235, q=2.2176))
    targets = design(spring_damper.problem, terminal=terminal).as_dict()["targets"]
    expected = [
        [97.369609, 16.743662, 27.372191],
        [107.38477, 15.887402, 26.462713],
        [137.79975, 14.189965, 26.303691],
    ]
    assert_allclose([np.array(t["P"])[np.triu_indices(2)] for t in targets], expected, rtol=1e-7)
    radii = [t["region"]["radius_bounds"]["product"] for t in targets]
    assert_allclose(radii, [0.50867, 0.45686, 0.35771], rtol=1e-4)
    assert_allclose([t["region"]["radius"] for t in targets], min(radii))  # the smallest serves all


@every_backend
@pytest.mark.optimised
def test_cooled_cstr(backend):
    controller, start = two_trees(cooled_cstr, backend), [0.8, 0.5, 134.14, 134.0]
    check_rows(
        controller,
        [
            (start, 40, 1, [1.9258518, -3934.0715], 0.194690654),
            (start, 40, 2, [2.5967711, -3934.3775], 0.195517574),
            (start, 6, 1, [0, -3936.7642], 0.236818183),
            (start, 6, 2, [0, -3939.5897], 0.242041700),
        ],
    )
    for robust, costs in ((2, [1.18650734, 1.18629331]), (1, [1.21760801, 1.21715081])):
        fixed, adaptive = loops(controller, cooled_cstr.scenario, robust)
        assert fixed.cost == pytest.approx(costs[0], rel=1e-8)
        # The reference keeps its short horizon through the setpoint change; we return to 40.
        assert adaptive.cost == pytest.approx(costs[1], rel=1e-5)
        assert adaptive.horizon[60] == 40
    before = (
        "40 20 19x2 18 17x5 16x3 17x5 18x3 17x5 18x3 17 18x4 17x5 18x3 17 18x4 17x5 18x3 17 18x4"
    )
    assert adaptive.horizon[:60] == horizons(before)
    after = np.array(horizons("20 21x2 20x3 19x3 20 19x49"))
    assert np.abs(adaptive.horizon[61:] - after).max() <= 1


def test_cooled_cstr_design():
    made = design(cooled_cstr.problem).as_dict()
    traces = [128.4467, 76.02921, 40.92065, 105.7485, 56.51777, 30.57288]
    assert_allclose([np.trace(t["P"]) for t in made["targets"]], traces, rtol=1e-6)
    assert_allclose(made["targets"][5]["steady_state"]["u"], [12.509033, -4225.8900], rtol=1e-7)
    assert any("do not intersect" in check["detail"] for check in made["checks"])


@every_backend
@pytest.mark.optimised
def test_quad_tank(backend):
    controller = two_trees(quad_tank, backend)
    rows = [
        (S0, 20, 1, [0, 38.542041], 722.068630),
        (S50, 20, 1, [0.8287456, 14.569468], 517.834384),
        (S100, 20, 1, [0.7326160, 38.542041], 404.570374),
        ([14, 14, 16, 19], 20, 1, [41.199681, 36.735037], 47.835743),
    ]
    check_rows(controller, [(S0, 20, 2, [0, 38.542041], 722.556776), *rows])
    low = first_step(controller, [14, 14, 8, 21.3])
    assert low.status == "infeasible"
    assert "'x3' is" in low.message
    assert "below its min at stage 1 of the scenario" in low.message
    with compiled_with():
        soft = generate(quad_tank.quad_tank(soft=1000), backend=backend)
    check_rows(soft, [*rows, ([14, 14, 8, 21.3], 20, 1, [37.342535, 60], 446.718979)])

    for robust, costs, sequence in [
        (1, [1568.79334, 1605.73717], "20 9 8 7x52 6 7x94"),
        (2, [1563.69518, 1595.84609], "20 9 8x148"),
    ]:
        runs = loops(controller, quad_tank.scenario, robust)
        assert_allclose([run.cost for run in runs], costs, rtol=1e-8)
        assert runs[1].horizon == horizons(sequence)


def test_quad_tank_published_radii_follow_from_the_euler_model():
    p = Problem("euler_tanks", sample_time=10.0)
    x = p.state("x", size=4, min=[7.5, 7.5, 14.2, 4.5], max=[28, 28, 28, 21.3])
    u = p.input("u", size=2, min=0, max=60)
    g1, g2 = (p.uncertain(name, [0.45, 0.40, 0.35]) for name in ("g1", "g2"))
    q = np.array([0.233, 0.242, 0.127, 0.127]) * ca.sqrt(2 * 981 * x)
    inflow = ca.vertcat(q[2] + g1 * u[0], q[3] + g2 * u[1], (1 - g2) * u[1], (1 - g1) * u[0])
    p.next(x, x + 10 * (inflow - q) / np.array([50.27, 50.27, 28.27, 28.27]))
    p.minimize(ca.sumsqr(x[:2] - 14))
    bounds = [0.0058, 0.0088, 0.0142, 0.0065, 0.0056, 0.0057, 0.0074, 0.0068, 0.0059]
    made = design(p, terminal=Terminal(Q=1.5, R=1, region=Ball(M=bounds, q=2))).as_dict()
    published = [30.43, 19.99, 12.12, 27.04, 31.77, 31.57, 23.69, 26.63, 30.97]
    assert_allclose([t["region"]["radius"] for t in made["targets"]], published, atol=0.008)
    assert [r for r, t in enumerate(made["targets"]) if not t["active_limits"]] == [1, 4, 5]
    assert any("lies on the limit" in check["detail"] for check in made["checks"])


@pytest.mark.parametrize("plant", [cooled_cstr, quad_tank], ids=["cooled_cstr", "quad_tank"])
@pytest.mark.optimised
def test_random_starts_agree_with_ipopt(plant):
    controller = two_trees(plant, "hpipm")
    controller.set_horizon(10)
    reference = Reference(controller, 10, 1)
    assert assert_agrees(controller, reference, reference.starts(10, 0.03)) >= 5
