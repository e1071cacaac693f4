"""The generated C rounds as CasADi does wherever that can be seen, and only there."""

import ctypes
import shutil

import casadi as ca
import numpy as np
import pytest
from support import ROOT, needs, run

from forestep.gen import Problem, generate
from forestep.gen.codegen.emit import Graph
from forestep.runtime.machine import has_avx2

pytestmark = pytest.mark.optimised
a, b = ca.SX.sym("a"), ca.SX.sym("b")
# Each is evaluated with a = b, which puts it on a jump or an edge.
EDGES = [
    ca.sqrt(1 - a / b),
    ca.sqrt(a * a - b * b),
    ca.sqrt(0.1 * (3 * a) - (3 * b) * 0.1),
    ca.sqrt(ca.fmax(1 - a / b, -1) * 2),
    ca.floor(a / b),
    ca.floor(7 * a / 49),
    ca.floor(10 * (0.1 * a)),
    ca.ceil(a * (1 / b)),
    ca.fmod(a / b, 1),
    ca.acos(a / ca.sqrt(b**2)),
    ca.acosh(a / b),
    ca.log(1 - a / b),
    ca.log1p(-a / b),
    (1 - a / b) ** 1.5,
    ca.sign(a / b - 1),
    ca.copysign(1, a / b - 1),
    ca.atan2(a / b - 1, -1),
    ca.if_else(a / b >= 1, 1, 2),
    ca.if_else(a / b - 1, 1, 2),
    a / 49 == b * (1 / 49),
    ca.floor(ca.exp(ca.log(a))),
    ca.floor(a**1.5 / (b * ca.sqrt(b))),
    ca.sin(a) ** 2 + ca.cos(b) ** 2 < 1,
    1 / (1 - a / b),
    ca.floor(ca.tan(ca.atan(a))),
    ca.floor(ca.sinh(ca.asinh(a))),
    ca.floor(ca.hypot(0.6 * a, 0.8 * b)),
]
HARNESS = """
#define FS_NU 1
#define FS_ND 1
#include "base/exact.h"
{function}
void evaluate(double value, double *results) {{
    volatile double again = value;
    fs_lane theta[] = {{fs_splat(value), fs_splat(again)}}, out[{count}];
    model(theta, out);
    for (int k = 0; k < {count}; k++)
        results[k] = FS_LANE(out[k], 0);
}}
"""
VECTORS = ["-mavx2", "-mfma", "-DFS_LIBMVEC", "-lmvec"] if has_avx2() else []


def source(expression, name="model", **inputs):
    graph = Graph(inputs or {"theta": ca.vertcat(a, b)}, {"out": expression})
    return graph.function(name, list(inputs) or ["theta"], graph.outputs)


@pytest.mark.parametrize("lanes", [[], ["-DFS_LANES=1"]], ids=["vectors", "scalars"])
@pytest.mark.parametrize("compiler", ["gcc", pytest.param("clang", marks=needs("clang"))])
def test_jumps_and_edges_fall_where_casadi_has_them(compiler, lanes, tmp_path):
    # A function each, or what one needs to be exact would be so for the others too.
    functions = [source(edge, f"edge{k}") for k, edge in enumerate(EDGES)]
    calls = "".join(f"edge{k}(theta, out + {k});" for k in range(len(EDGES)))
    text = HARNESS.format(function="".join(functions), count=len(EDGES))
    (tmp_path / "edges.c").write_text(text.replace("model(theta, out);", calls))
    flags = ["-O3", "-ffp-contract=fast", "-fPIC", "-shared", "-I", ROOT / "runtime/c", *lanes]
    run(shutil.which(compiler), *flags, "edges.c", *VECTORS, "-lm", "-o", "edges.so", cwd=tmp_path)
    library, ours = ctypes.CDLL(str(tmp_path / "edges.so")), np.zeros(len(EDGES))
    theirs = ca.Function("edges", [a, b], [ca.vertcat(*EDGES)])
    for value in range(1, 400):
        library.evaluate(ctypes.c_double(value), ours.ctypes)
        np.testing.assert_array_equal(ours, theirs(value, value).full().ravel(), f"at {value}")


def test_what_no_edge_can_see_keeps_its_fast_form():
    smooth = (
        ca.sqrt(2 * (3 * a) / b) + ca.log(a**2 + ca.exp(b / 3)) + a / (1 + 3 * b) + ca.sin(a / b)
    )
    text = source(smooth, v=ca.vertcat(a, b))
    assert "fs_rounded" not in text and "fs_each" not in text
    assert text.count(" / ") == text.count("1.0 / ") == 2


def test_a_controller_sees_a_over_a_as_one():
    p = Problem("turn", sample_time=1.0, horizon=3)
    x, u = p.state("x", start=0.0), p.input("u", min=-10, max=10)
    load, rated = p.parameter("load", 1.0), p.parameter("rated", 5.0)
    p.next(x, 0.5 * x + u + ca.sqrt(1 - load / rated) + ca.floor(load / rated))
    p.minimize(x**2 + 1e-6 * u**2)
    controller = generate(p, backend="standalone")
    for n in range(1, 101):
        controller.set_parameters({"load": n, "rated": n}, retarget=False)
        step = controller.step([0.0])
        assert (step.status, step.u[0]) == ("solved", pytest.approx(-1, abs=1e-3)), n
