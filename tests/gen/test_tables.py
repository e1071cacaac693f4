"""The C of a ca.interpolant, against CasADi's own evaluation."""

import ctypes

import casadi as ca
import numpy as np
import pytest
from support import ROOT, run

from forestep.gen import Problem
from forestep.gen.codegen.emit import Graph, literal
from forestep.gen.codegen.functions import Code
from forestep.gen.compile.cache import build_key
from forestep.gen.describe import pickling
from forestep.gen.describe.request import describe

ACROSS, DOWN = [0, 1, 2.5, 3, 4, 6, 6.5], [-1, 0, 0.2, 1, 3, 4]


def table(method, grids, results=1, seed=0, **options):
    count = results * np.prod([len(each) for each in grids])
    return ca.interpolant(
        "t", method, grids, np.random.default_rng(seed).normal(size=count), options
    )


def written(expression, x):
    """The C of the value, the gradient and the Hessian, and the data that it reads."""
    code = Code()
    lowered, lookups = code.lower(expression)
    hessian, gradient = ca.hessian(lowered, x)
    graph = Graph({"x": x}, {"out": ca.densify(ca.veccat(lowered, gradient, hessian))}, lookups)
    return graph.function("model", ["x"], graph.outputs), code.tables


def nested(x):
    return table("bspline", [ACROSS])(3 + table("linear", [DOWN], seed=1)(x[1]) + 0.1 * x[0])


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: table("linear", [ACROSS])(x[0]) * x[1],
        lambda x: table("bspline", [ACROSS])(x[0]) * x[1],
        lambda x: table("linear", [ACROSS, DOWN])(x),
        lambda x: table("bspline", [ACROSS, DOWN])(x),
        lambda x: table("bspline", [ACROSS, DOWN], degree=[1, 3])(x),
        lambda x: table("bspline", [ACROSS], algorithm="smooth_linear")(x[0]),
        lambda x: table("linear", [ACROSS, DOWN], results=3)(x)[1],
        lambda x: ca.sumsqr(table("bspline", [ACROSS, DOWN], results=2)(x)),
        nested,
    ],
)
def test_values_and_derivatives_inside_and_outside_the_grid(formula, tmp_path):
    x = ca.SX.sym("x", 2)
    function, data = written(formula(x), x)
    sizes = "".join(f"#define FS_{name} 1\n" for name in ("NU", "ND", "LANES"))
    arrays = "".join(
        f"const double fs_{k}[] = {{{', '.join(map(literal, v))}}};\n" for k, v in data.items()
    )
    entry = "void entry(const double *x, double *out) { model(x, out); }\n"
    includes = '#include "base/exact.h"\n#include "base/lookup.h"\n'
    (tmp_path / "t.c").write_text(sizes + includes + arrays + function + entry)
    run("cc", "-shared", "-fPIC", f"-I{ROOT}/runtime/c", "t.c", "-o", "t.so", "-lm", cwd=tmp_path)
    library = ctypes.CDLL(str(tmp_path / "t.so"))

    def ours(point):
        out = np.zeros(7)
        library.entry(np.array(point, dtype=float).ctypes, out.ctypes)
        return out

    theirs = ca.Function("theirs", [x], [formula(x), ca.gradient(formula(x), x)])
    for point in np.random.default_rng(0).uniform([-1, -2], [7.5, 5], (60, 2)):
        np.testing.assert_allclose(
            ours(point)[:3], ca.vertcat(*theirs(point)).full().ravel(), atol=1e-9
        )
        bends = [
            (theirs(point + h)[1] - theirs(point - h)[1]).full() / 2e-6 for h in 1e-6 * np.eye(2)
        ]
        np.testing.assert_allclose(ours(point)[3:], np.ravel(bends), rtol=1e-5, atol=1e-5)
    for point in ((a, b) for a in ACROSS for b in DOWN):
        assert ours(point)[0] == pytest.approx(float(theirs(point)[0]), abs=1e-9)
    assert np.isnan(ours([np.nan, np.nan])[0])


def test_the_code_does_not_grow_with_the_table():
    x = ca.SX.sym("x", 2)
    small, large = (written(table("linear", [np.arange(n)] * 2)(x), x)[0] for n in (4, 300))
    assert small.count("\n") == large.count("\n")


def test_the_key_and_a_pickle_hold_the_data():
    def request(seed):
        p = Problem("plant", 0.1)
        x, u = p.state("x"), p.input("u")
        p.ode(x, table("bspline", [ACROSS], seed=seed)(x) + u)
        p.minimize(x**2)
        return describe(p)

    first = request(0)
    assert build_key(first) == build_key(request(0)) != build_key(request(1))
    model = pickling.loads(pickling.dumps(first)).model
    assert float(model.function(model.dynamics)([0, 2], 0)) == float(table("bspline", [ACROSS])(2))
