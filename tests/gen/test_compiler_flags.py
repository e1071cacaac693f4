"""Flags that would remove the guards against NaN are undone or refused."""

import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from support import compiled_with, needs, run

from forestep.gen import Problem, export, generate
from forestep.runtime import InputError

pytestmark = pytest.mark.optimised
CLANG = needs("clang")


def tank():
    p = Problem("tank", sample_time=1.0, horizon=3)
    level, inflow = p.state("level", start=1.0), p.input("inflow", min=0.0, max=0.3)
    p.next(level, level + inflow - 0.1 * ca.sqrt(level))
    p.minimize((level - 2) ** 2 + 0.1 * inflow**2)
    return p


@pytest.mark.parametrize(
    "environment",
    [
        {"CC": "gcc -ffinite-math-only", "CFLAGS": "-Ofast -Og -ffast-math", "LDFLAGS": "-Ofast"},
        pytest.param({"CC": "clang", "CFLAGS": "-O1 -fno-honor-nans -Ofast -O1"}, marks=CLANG),
    ],
    ids=["gcc", "clang"],
)
def test_a_generated_solver_is_immune(environment, monkeypatch):
    for name, value in {"CMAKE_BUILD_TYPE": "None", **environment}.items():
        monkeypatch.setenv(name, value)
    controller = generate(tank(), backend="standalone")
    assert controller.step([1.0]).status == "solved"
    failed = controller.step([-1.0])
    assert failed.status == "model_nan" and np.isfinite(failed.u).all()
    with pytest.raises(InputError, match="is NaN"):
        controller.step([np.nan])
    assert sys.float_info.min / 2 > 0  # this process still has its subnormal numbers


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with compiled_with():  # for the solver that makes the recording
        return export(tank(), tmp_path_factory.mktemp("export"), backend="standalone")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("gcc -ffast-math", "removes the solver's guards"),
        ("gcc -Ofast", "removes the solver's guards"),
        ("gcc -ffinite-math-only", "removes the solver's guards"),
        ("gcc -fsingle-precision-constant", "must_have_this_precision"),
        pytest.param("clang -ffp-model=fast", "removes the solver's guards", marks=CLANG),
    ],
)
def test_a_build_by_hand_stops(folder, command, words):
    with pytest.raises(AssertionError, match=words):
        run(*command.split(), "-fsyntax-only", "-Iinclude", "src/forestep.c", cwd=folder)


@CLANG
@pytest.mark.parametrize(
    "flags", ["-fno-honor-nans", "-fno-honor-infinities", "-funsafe-math-optimizations"]
)
def test_a_flag_without_a_macro_stops_init(folder, flags, tmp_path):
    sources = ["-Iinclude", "src/forestep.c", "example/main.c", "-lm"]
    built = subprocess.run(
        ["clang", "-O1", flags, *sources, "-o", tmp_path / "main"],
        cwd=folder,
        capture_output=True,
        text=True,
    )
    # Later versions of clang have a macro for some of them.
    done = built if built.returncode else subprocess.run(tmp_path / "main", capture_output=True)
    assert (
        done.returncode and "-fno-fast-math after the other flags" in f"{done.stdout}{done.stderr}"
    )
