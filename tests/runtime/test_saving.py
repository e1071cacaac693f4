"""A saved controller goes on bit for bit, and a state that is not its own changes nothing."""

import hashlib
import pickle
import struct
import sys
import zlib

import casadi as ca
import numpy as np
import pytest
from support import BACKENDS, pendulum, run

from forestep.gen import Critical, Kalman, MovingHorizon, Problem, export, generate
from forestep.runtime import Controller, InputError, Settings

GOES_ON = """
import pickle, sys
from forestep.runtime import Controller
controller = Controller.load(sys.argv[1])
state, readings = pickle.load(open(sys.argv[2], "rb"))
controller.restore(state)
found = []
for y in readings:
    estimate, step = controller.observe([y]), controller.step()
    found.append((estimate.x, step.u, step.plan.x, step.plan.realisation, step.objective))
pickle.dump((found, controller.settings), open(sys.argv[2], "wb"))
"""


def heater():
    p = Problem("heater", 1.0, scenarios=Critical(kept=3))
    heat, power = p.state("heat", max=1.2, start=0, noise=0.01), p.input("power", min=0, max=2)
    gain, leak = p.uncertain("gain", [0.9, 1, 1.1]), p.uncertain("leak", [-0.01, 0, 0.01])
    loss = p.parameter("loss", 0.3, drift=0.01)
    p.ode(heat, 0.4 * gain * p.delayed(power, 1) - loss * heat - 0.1 * ca.sin(heat) + leak)
    p.measure("gauge", heat, noise=0.02)
    p.minimize((heat - p.parameter("goal", 1.0)) ** 2 + p.change(power) ** 2)
    return p


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": MovingHorizon(4), "robust_horizon": [0, 1]},
        {"estimator": Kalman(), "precision": "single"},
    ],
    ids=["moving horizon", "single"],
)
def test_in_another_process_with_estimator_and_delays(options, tmp_path):
    controller = generate(heater(), **options)
    readings = 1 - 0.8 ** np.arange(24) + np.random.default_rng(0).normal(0, 0.02, 24)
    controller.settings = Settings(delay=1.5)
    controller.set_robust_horizon(1)
    controller.set_parameters({"goal": [1.0, 1.0, 1.1]})
    controller.set_limits("power", max=1.8)
    for y in readings[:12]:
        controller.observe([y]), controller.step()
    file = tmp_path / "state"
    file.write_bytes(pickle.dumps((controller.save(), readings[12:])))
    run(sys.executable, "-c", GOES_ON, controller.folder, file)
    found, settings = pickle.loads(file.read_bytes())
    assert settings == controller.settings
    for y, theirs in zip(readings[12:], found, strict=True):
        estimate, step = controller.observe([y]), controller.step()
        ours = (estimate.x, step.u, step.plan.x, step.plan.realisation, step.objective)
        assert all(np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True))


@pytest.mark.parametrize("backend", BACKENDS)
def test_at_any_point_and_over_any_past(backend):
    controller = generate(pendulum(), backend=backend)
    used, random = Controller.load(controller.folder), np.random.default_rng(1)
    x = np.array([1.0, 0.0])
    for k in range(12):
        used.set_limits("speed", max=0.5)
        used.step(random.uniform(-0.4, 0.4, 2))
        if k % 2:
            controller.prepare()
        used.restore(controller.save())
        ours, theirs = (each.feedback(x) for each in (controller, used))
        assert ours.status == theirs.status and np.array_equal(ours.plan.u, theirs.plan.u)
        x = ours.plan.x[1] + random.normal(0, 0.002, 2)
    for each in (controller, used):  # what Python remembers of the other side is restored too
        each.set_limits("speed", min=-0.7)
    assert controller.step([-1, 0.55]).objective == used.step([-1, 0.55]).objective


def test_bad_bytes_are_refused_and_change_nothing():
    controller = generate(pendulum(), backend="standalone")
    controller.step([1.0, 0.0])
    state, random = controller.save(), np.random.default_rng(2)
    controller.step([0.9, -0.2])
    before = controller.save()

    def refused(data, words):
        with pytest.raises(InputError, match=words):
            controller.restore(data)
        assert controller.save() == before

    for place in [*range(24), *random.integers(len(state), size=20), len(state) - 1]:
        damaged = bytearray(state)
        damaged[place] ^= 1 << place % 8
        refused(damaged, "damaged")
    for data in (b"", state[:10], state[:-1], state + b"\n", state.replace(b"\n", b"\r\n")):
        refused(data, "damaged")
    refused("state.bin", "takes the bytes")
    refused(generate(pendulum(gain=1.01), backend="standalone").save(), "another solver")
    later = state[:8] + struct.pack("<I", 2) + state[12:-32]
    refused(later + hashlib.sha256(later).digest(), "version 2")


def test_the_format_is_as_documented():
    state = generate(pendulum(), backend="standalone").save()
    magic, version, length = struct.unpack_from("<8sIQ", state)
    assert (magic, version, state[-32:]) == (b"forestep", 1, hashlib.sha256(state[:-32]).digest())
    inner = state[20 + length : -32]
    assert struct.unpack_from("=4sI8xI", inner) == (b"FSTP", 1, len(inner))
    assert struct.unpack("=I", inner[-4:]) == (zlib.crc32(inner[:-4]),)


PROGRAM = r"""
#include <stdio.h>
#include "pendulum_solver.h"

static char memory[PENDULUM_MEMORY_BYTES], state[PENDULUM_MEMORY_BYTES + 1];

/* Runs ten samples and saves after five, or with a second argument restores and runs the rest. */
int main(int count, char **words) {
    pendulum_solver *s;
    pendulum_result r;
    const size_t bytes = pendulum_state_bytes();
    FILE *file = fopen(words[1], count > 2 ? "rb" : "wb");
    if (pendulum_init(&s, memory, sizeof memory) || bytes > PENDULUM_MEMORY_BYTES ||
        pendulum_save(s, state, bytes - 1) != PENDULUM_SMALL_MEMORY)
        return 1;
    if (count > 2) {
        if (fread(state + 1, 1, bytes, file) != bytes ||
            pendulum_restore(s, state + 1, bytes - 1) != PENDULUM_DAMAGED_STATE)
            return 2;
        state[bytes / 2] ^= 4;
        if (pendulum_restore(s, state + 1, bytes) != PENDULUM_DAMAGED_STATE)
            return 3;
        state[bytes / 2] ^= 4;
        if (pendulum_restore(s, state + 1, sizeof state - 1))
            return 4;
    }
    for (int k = count > 2 ? 5 : 0; k < 10; k++) {
        const double x[] = {1.0 - 0.08 * k, -0.05 * k};
        if (k == 5 && count == 2 &&
            (pendulum_save(s, state, bytes) || !fwrite(state, bytes, 1, file)))
            return 5;
        if (pendulum_step(s, x, &r) != PENDULUM_SOLVED)
            return 6;
        printf("%a %a %a\n", r.u[0], r.stationarity, r.price[PENDULUM_LIMIT_speed]);
    }
    return fclose(file);
}
"""


def test_in_c(tmp_path):
    folder = export(pendulum(), tmp_path / "export", backend="standalone")
    (tmp_path / "main.c").write_text(PROGRAM)
    sources = [tmp_path / "main.c", folder / "src/forestep.c"]
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-I", folder / "include"]
    run("cc", *flags, *sources, "-lm", "-o", tmp_path / "program")
    whole = run(tmp_path / "program", tmp_path / "state").splitlines()
    assert run(tmp_path / "program", tmp_path / "state", "restore").splitlines() == whole[5:]
