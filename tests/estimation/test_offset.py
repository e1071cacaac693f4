"""Plants whose feed is not the model's end on their target, from Python and on a Cortex-M7."""

import os

import casadi as ca
import numpy as np
import pytest
from support import CTEST, build_with_cmake, needs, run

from forestep.gen import Kalman, MovingHorizon, Problem, export, generate


def level_cstr():
    """After Pannocchia and Rawlings (2003). Returns the problem, its rate, and what is true."""
    p = Problem("plant", 1.0, time_unit="min", horizon=10)
    c, h = p.state("c", min=0, max=1, start=0.8), p.state("h", min=0.3, max=1.2, start=0.7)
    T = p.state("T", min=280, max=400, start=320)
    coolant = p.input("coolant", min=280, max=320, start=300)
    drain = p.input("drain", min=0.05, max=0.15, start=0.1)
    feed, area = p.parameter("feed", 0.1, drift=1e-3), np.pi * 0.219**2
    burn = 7.2e10 * ca.exp(-8750 / T) * c
    heat = (5e4 * burn + 2 * 54.94 / 0.219 * (coolant - T)) / 239
    x, u, dilution = ca.vertcat(c, h, T), ca.vertcat(coolant, drain), feed / (area * h)
    rate = ca.vertcat(dilution * (1 - c) - burn, (feed - drain) / area, dilution * (350 - T) + heat)
    p.ode(x, rate)
    p.minimize((c / 0.878 - 1) ** 2 + (h / 0.659 - 1) ** 2)
    p.minimize((p.change(coolant) / 300) ** 2 + (p.change(drain) / 0.1) ** 2)
    p.measure("h", h, noise=1e-3)
    p.measure("T", T, noise=0.1)
    true = ca.Function("rate", [x, u], [ca.substitute(rate, feed, 0.11)])
    return p, true, {"start": [0.8, 0.7, 320], "sensed": 1, "goal": 0.659, "samples": 40}


def evaporator():
    """Newell and Lee's, with the cost of Amrit, Rawlings and Biegler (2013)."""
    p = Problem("plant", 1.0, time_unit="min", horizon=10)
    pressure = p.state("pressure", min=40, max=80, start=60)
    solids = p.state("solids", min=25, max=100, start=30)
    steam, water = (p.input(name, min=100, max=400) for name in ("steam", "water"))
    feed = p.parameter("feed_solids", 5.0, drift=0.01)
    boiling = 0.5616 * pressure + 0.3126 * solids + 48.43
    heat = 9.6 * (0.1538 * steam + 90 - boiling)
    vapour = (heat - 0.7 * (boiling - 40)) / 38.5
    condensed = 6.84 * (0.507 * pressure + 30) / (1 + 6.84 / (0.14 * water)) / 38.5
    x, u = ca.vertcat(pressure, solids), ca.vertcat(steam, water)
    rate = ca.vertcat((vapour - condensed) / 4, (10 * feed - (10 - vapour) * solids) / 20)
    p.ode(x, rate)
    p.minimize(10.09 * (60 - vapour) + 600 * heat / 36.6 + 0.6 * water)
    p.measure("solids", solids, noise=0.05)
    true = ca.Function("rate", [x, u], [ca.substitute(rate, feed, 4.5)])
    return p, true, {"start": [60, 30], "sensed": 1, "goal": 25.0, "samples": 80}


def sampled(rate):
    x, u = rate.sx_in()
    after, h = x, 0.05
    for _ in range(20):
        after = after + h * rate(after + h / 2 * rate(after, u), u)
    return ca.Function("sample", [x, u], [after])


CASES = pytest.mark.parametrize("estimator", [Kalman(), MovingHorizon(10)], ids=["ekf", "mhe"])
PLANTS = pytest.mark.parametrize("plant", [level_cstr, evaporator])


@CASES
@PLANTS
def test_from_python(plant, estimator):
    problem, rate, true = plant()
    controller = generate(problem, estimator=estimator, backend="standalone")
    x, advance = np.array(true["start"], dtype=float), sampled(rate)
    for _ in range(true["samples"]):
        assert controller.observe(x[true["sensed"] :]).status == "estimated"
        step = controller.step()
        x = advance(x, step.u).full().ravel()
    assert step.status == "solved"
    assert x[1] == pytest.approx(true["goal"], rel=1e-4)


FIRMWARE = """
#include <math.h>
#include <stdio.h>
#include "plant_solver.h"
#include "sample.c"
static unsigned char memory[PLANT_MEMORY_BYTES];
int main(void) {
    double x[] = {%(start)s}, next[PLANT_NX], work[sample_SZ_W + 1];
    plant_solver *solver;
    plant_result result;
    int wrong = plant_init(&solver, memory, sizeof memory) != PLANT_OK;
    for (int k = 0; k < %(samples)d && !wrong; k++) {
        const double *given[] = {x, result.u};
        double *results[] = {next};
        wrong = plant_observe(solver, x + %(sensed)d, NULL) != PLANT_ESTIMATED;
        plant_step(solver, NULL, &result);
        sample(given, results, NULL, work, 0);
        for (int j = 0; j < PLANT_NX; j++)
            x[j] = next[j];
    }
    printf("ends at %%.9g\\n", x[1]);
    return wrong || result.status != PLANT_SOLVED || fabs(x[1] / %(goal)r - 1.0) > 1e-4;
}
"""


@needs("arm-none-eabi-gcc", "qemu-system-arm")
@CASES
@PLANTS
def test_from_an_export_on_a_cortex_m7(plant, estimator, tmp_path):
    problem, rate, true = plant()
    folder = export(problem, tmp_path / "export", estimator=estimator, backend="standalone")
    generator = ca.CodeGenerator("sample", {"with_header": True})
    generator.add(sampled(rate))
    generator.generate(f"{folder / 'example'}{os.sep}")
    text = FIRMWARE % (true | {"start": ", ".join(map(str, true["start"]))})
    (folder / "example/main.c").write_text('#include "sample.h"' + text)
    options = ["-DCMAKE_TOOLCHAIN_FILE=cmake/cortex-m7.cmake", "-DCMAKE_C_FLAGS_RELEASE=-O0"]
    build_with_cmake(folder, tmp_path / "m7", *options)
    output = run(CTEST, "--test-dir", tmp_path / "m7", "--verbose")
    assert "ends at" in output and "40 steps, 0 with another status or horizon" in output
