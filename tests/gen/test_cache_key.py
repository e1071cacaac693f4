"""Builds that differ have different keys, and builds that do not, the same."""

import json

import numpy as np
import pytest
from support import pendulum

from forestep.gen import RK4, Adaptive, Ball, Problem, Terminal, generate
from forestep.gen.compile.cache import build_key
from forestep.gen.describe.request import describe
from forestep.runtime import Settings
from forestep.study import Delay, Scenario, simulate, sweep


def key(problem=None, **options):
    problem = problem or pendulum()
    for name, value in options.items():
        setattr(problem, name, value)
    return build_key(describe(problem))


@pytest.mark.parametrize(
    "hold",
    [
        lambda r, number: np.array([r + number], dtype=object),
        lambda r, number: [r + number],
        lambda r, number: np.array([number], dtype=object),
        lambda r, number: np.array([number], dtype=np.longdouble),
        lambda r, number: np.ma.array([number]),
    ],
)
def test_the_last_digit_counts(hold):
    def with_steady(number):
        p = Problem("lag", sample_time=1.0)
        x, u, r = p.state("x"), p.input("u"), p.parameter("r", 1.0)
        p.ode(x, u - x)
        p.minimize(x**2)
        return key(p, terminal=Terminal(steady_state={"x": hold(r, number), "u": 0}))

    assert with_steady(101325.0) == with_steady(101325.0) != with_steady(101325.00000000001)


@pytest.mark.parametrize(
    "name",
    [
        "CFLAGS",
        "LDFLAGS",
        "CMAKE_BUILD_TYPE",
        "CMAKE_TOOLCHAIN_FILE",
        "CMAKE_C_COMPILER_LAUNCHER",
        "CPATH",
        "C_INCLUDE_PATH",
        "LIBRARY_PATH",
        "COMPILER_PATH",
        "GCC_EXEC_PREFIX",
        "CCC_OVERRIDE_OPTIONS",
    ],
)
def test_what_the_compiler_reads_counts(name, monkeypatch):
    before = key()
    monkeypatch.setenv("NOTHING_TO_DO_WITH_IT", "1")
    assert key() == before
    monkeypatch.setenv(name, "other")
    assert key() != before


@pytest.mark.parametrize("form", ["CMAKE_TOOLCHAIN_FILE={}", "CFLAGS=-include {}", "CC=cc @{}"])
def test_a_file_that_the_environment_names_counts(form, monkeypatch, tmp_path):
    monkeypatch.setenv(*form.format(tmp_path / "file").split("="))
    (tmp_path / "file").write_text("one")
    before = key()
    (tmp_path / "file").write_text("another")
    assert key() != before


def test_numpy_scalars_are_pythons():
    def options(whole, real, truth):
        return {
            "horizon": Adaptive(whole(3), whole(100), whole(2)),
            "robust_horizon": [whole(0)],
            "integrator": RK4(whole(2)),
            "sample_time": real(0.25),
            "settings": Settings(max_iterations=whole(5), delay=real(0.5), rps=real(0.5)),
            "terminal": Terminal(region=Ball(real(0.5)), linear=truth(0), penalty=real(2)),
        }

    expected = key(**options(int, float, bool))
    assert key(**options(np.int8, np.float32, np.bool_)) == expected
    assert key(**options(np.array, np.longdouble, np.bool_)) == expected


def test_numpy_scalars_reach_builds_and_results():
    horizon, scenario = Adaptive(np.int64(3), np.int64(25)), Scenario(steps=np.int8(3), noise=1e-4)
    controller = generate(pendulum(), horizon=horizon)
    delay = Delay(samples=np.float32(0.5), compensate=np.True_)
    ours = simulate(controller, scenario, noise=np.True_, seed=np.int8(2), delay=delay)
    plain = Delay(samples=0.5, compensate=True)
    assert ours.cost == simulate(controller, scenario, noise=True, seed=2, delay=plain).cost
    options = {"runs": np.int8(2), "min_horizons": np.array([3]), "region_factors": np.ones(1)}
    swept = sweep(pendulum(), scenario, horizon=horizon, progress=False, **options)
    assert json.loads(json.dumps([ours.as_dict(), swept]))[1]["variants"][1]["min_horizon"] == 3
