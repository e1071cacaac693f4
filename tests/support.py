"""Plants, references and helpers that several test files use."""

import itertools
import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import casadi as ca
import ninja
import numpy as np
import pytest

import cmake
from forestep.gen import RK4, Problem, generate
from forestep.study import Scenario
from forestep.study.peers.nlp import Ipopt
from forestep.study.plant import Plant, designer_of

ROOT = Path(__file__).resolve().parent.parent
BACKENDS = ("hpipm", "standalone", "acados")
TREE_BACKENDS = ("hpipm", "standalone")
USUAL_CC = os.environ.get("CC") or ("cc" if shutil.which("cc") else "")
# Without optimisation, clang takes less than half of gcc's time, and its code is no slower.
QUICKEST_CC = os.environ.get("CC") or shutil.which("clang") or USUAL_CC
UNOPTIMISED = {"CMAKE_BUILD_TYPE": "None", "CFLAGS": "-O0", "CC": QUICKEST_CC}
CMAKE, CTEST = (Path(cmake.CMAKE_BIN_DIR, name) for name in ("cmake", "ctest"))


def needs(*programs):
    missing = [name for name in programs if not shutil.which(name)]
    return pytest.mark.skipif(bool(missing), reason=f"not installed: {', '.join(missing)}")


def compiled_with(flags=UNOPTIMISED["CFLAGS"]):
    """A context in which solvers are built with these flags."""
    other = {} if flags == UNOPTIMISED["CFLAGS"] else {"CFLAGS": flags, "CC": USUAL_CC}
    return mock.patch.dict(os.environ, UNOPTIMISED | other)


def large_solver(problem, backend, **options):
    """For `optimised` tests of a plant that takes long to compile: the default back end gets the
    user's flags, and the others, which share most of its code, get -Og."""
    if backend == "hpipm":
        return generate(problem, backend=backend, **options)
    with compiled_with("-Og"):
        return generate(problem, backend=backend, **options)


def example(name):
    names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    return names["problem"], names["scenario"]


def pendulum(soft=None, gain=1.0, unit="", **options):
    """A small nonlinear plant with every kind of limit."""
    p = Problem("pendulum", sample_time=0.2, integrator=RK4(2), **options)
    angle = p.state("angle", min=-2, max=2, start=1.0, unit=unit)
    speed = p.state("speed", min=-0.6, max=0.6, start=0.0, soft=soft)
    torque = p.input("torque", min=-1.5, max=1.5, max_change=0.8, start=0.0)
    goal = p.parameter("goal", 0.0)
    p.operating_point("raised", {"goal": 0.5})
    p.ode(angle, speed)
    p.ode(speed, gain * torque - ca.sin(angle) - 0.2 * speed)
    p.constrain(torque * speed <= 0.1, name="power")
    p.minimize(10 * (angle - goal) ** 2 + speed**2 + 0.1 * p.change(torque) ** 2)
    return p


class Reference(Ipopt):
    """IPOPT from cold at a tight tolerance. It shares no code with the C runtime."""

    def __init__(self, controller, horizon=None, depth=None, change=None, speed=None):
        """speed: "expand", or more so "jit", makes it slower to set up and faster to solve."""
        self.speed = {speed: True} if speed else {}
        if speed == "jit":
            compiler = {"compiler": QUICKEST_CC, "linker": QUICKEST_CC, "flags": ["-O0"]}
            self.speed |= {"compiler": "shell", "jit_options": compiler}
        choices = designer_of(controller).design().choices
        depth = choices.depths[0] if depth is None else depth
        super().__init__(controller, horizon or choices.horizons[-1], depth, compiled=False)
        self.plant = Plant(controller, Scenario(changes={0: change} if change else {}))
        self.enter(self.plant.phases[0 if change else -1])

    def options(self, cold):
        tight = {
            "tol": 1e-12,
            "acceptable_tol": 1e-9,
            "fast_step_computation": "no",
            "mu_init": 1e-3,
        }
        options = super().options(cold) | self.speed
        return options | {f"ipopt.{name}": value for name, value in tight.items()}

    def _start(self):
        start = super()._start()
        if self.guess is not None:
            nu, nd = self.model.nu, self.model.nd
            offset, scale = self.scaling.offset, self.scaling.scale
            start["x0"][self.form.u] = (self.guess.u - offset[:nu]) / scale[:nu]
            start["x0"][self.form.x[:, :nd]] = (self.guess.x - offset[nu:][:nd]) / scale[nu:][:nd]
        return start

    def first(self, x, previous=None, guess=None):
        self.guess = guess
        self.reset()
        if previous is not None:
            self.previous = np.array(previous, dtype=float)
        return self.step(np.array(x, dtype=float))

    def starts(self, count, spread, seed=0):
        plant, random = self.plant, np.random.default_rng(seed)
        centre, reach = plant.x(plant.start), spread * plant.x(plant.scale)
        low, high = (np.clip(centre + side * reach, *plant.bounds) for side in (-1, 1))
        return random.uniform(low, high, (count, plant.nd))


def first_step(controller, x, previous=None):
    controller.reset()
    if previous is not None:
        controller.set_previous_input(previous)
    return controller.step(x)


def assert_agrees(controller, reference, states):
    """Where IPOPT solves, we give its answer; where it does not, we do not claim to."""
    solved = 0
    for x in states:
        ours, theirs = first_step(controller, x), reference.first(x)
        if theirs.status != "solved":
            assert ours.status == "infeasible", x
            continue
        assert ours.status == "solved", (x, ours.message)
        scale = reference.plant.scale[: len(ours.u)]
        np.testing.assert_allclose(ours.u / scale, theirs.u / scale, rtol=0, atol=1e-5)
        np.testing.assert_allclose(ours.objective, theirs.objective, rtol=1e-6, atol=1e-7)
        solved += 1
    return solved


def horizons(text):
    """ "8x2 4" is [8, 8, 4]."""
    pairs = ((word + "x1").split("x")[:2] for word in text.split())
    return list(itertools.chain.from_iterable([int(n)] * int(count) for n, count in pairs))


def run(*command, stderr=True, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout + done.stderr * stderr


def build_with_cmake(source, binary, *options, **more):
    make = f"-DCMAKE_MAKE_PROGRAM={Path(ninja.BIN_DIR, 'ninja')}"
    output = run(CMAKE, "-S", source, "-B", binary, "-G", "Ninja", make, *options, **more)
    return output + run(CMAKE, "--build", binary, **more)


def forestep(*words, **options):
    """The exit code, standard output (parsed if JSON was asked for) and standard error."""
    command = [sys.executable, "-m", "forestep.cli", *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    return (
        done.returncode,
        json.loads(done.stdout) if "--json" in words else done.stdout,
        done.stderr,
    )
