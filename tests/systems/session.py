"""What a user does in a day, on whichever system runs this. It writes session.json."""

import json
import os
import pickle
import shutil
import sys
from pathlib import Path

import casadi as ca

from forestep.cli import main
from forestep.gen import RK4, Problem, generate
from forestep.runtime import Controller, Settings
from forestep.runtime.controller import manifest_of
from forestep.runtime.machine import has_avx2
from forestep.study import Scenario, simulate, sweep
from forestep.study.bench.isolation import Isolated, Lost


def swing(damping=0.2):
    """Its tree is large enough for threads."""
    p = Problem("swing", sample_time=0.2, integrator=RK4(2), horizon=16, robust_horizon=4)
    angle = p.state("angle", start=1.0, unit="Δ°")
    speed = p.state("speed", min=-0.6, max=0.6, start=0.0)
    torque = p.input("torque", min=-1.5, max=1.5, start=0.0)
    p.ode(angle, speed)
    p.ode(speed, p.uncertain("gain", [1, 0.95, 1.05]) * torque - ca.sin(angle) - damping * speed)
    p.minimize(10 * angle**2 + ca.exp(speed) - speed + 0.1 * torque**2)
    p.measure("encoder", angle, noise=0.01)
    return p


class Unruly:
    def leave(self):
        os._exit(3)

    def spin(self):
        return sum(range(10**12))  # without letting another thread run


def lost(method):
    try:
        Isolated(Unruly).call(0.5, method)
    except Lost as reason:
        return type(reason).__name__


def session():
    first = generate(swing(), out="solver")
    numbers = {"first": first.step([1.0, 0.0]).plan.x}
    first.settings = Settings(threads=3)
    numbers["threads"] = first.step([0.9, -0.4]).plan.x
    numbers["pickle"] = pickle.loads(pickle.dumps(first)).step([0.8, -0.5]).plan.x

    # A loaded library gives way to the next build, and its folder can be moved.
    generate(swing(damping=0.4), out="solver", robust_horizon=0)
    shutil.move("solver", "moved")
    second = Controller.load("moved")
    numbers["replaced"] = second.step([1.0, 0.0]).plan.x

    options, scenario = {"robust_horizon": 0, "out": "moved"}, Scenario(steps=8)
    run = simulate(generate(swing(damping=0.4), **options), scenario, seed=2_000_000_000)
    for _ in range(2):
        run.write_csv("run.csv")
    numbers["loop"] = run.u
    swept = sweep(swing(damping=0.4), scenario, runs=2, progress=False, **options)
    numbers["sweep"] = [each["cost"] for each in swept["variants"][0]["runs"]]

    Path("plant.py").write_text(
        f"import runpy\nproblem = runpy.run_path({__file__!r})['swing']()", encoding="utf-8"
    )
    flags = ["--robust-horizon", "0", "--steps", "3", "--plot", "run.png"]
    assert main(["simulate", "plant.py", *flags]) == 0
    return {
        "system": [sys.platform, manifest_of(first).backend, has_avx2()],
        "libraries": [path.name for path in Path("moved").glob("lib*")],
        "numbers": numbers,
        "lost": [lost("leave"), lost("spin")],
    }


if __name__ == "__main__":
    Path("session.json").write_text(json.dumps(session(), default=lambda array: array.tolist()))
