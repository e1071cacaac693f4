"""The integrators against CasADi's derivatives, at each size that has code of its own."""

import ctypes
import math
import shutil

import casadi as ca
import numpy as np
import pytest
from support import ROOT, run

from forestep.gen import RK4, Collocation, Problem, design
from forestep.gen.codegen.render import Renderer
from forestep.runtime.machine import has_avx2

VECTORS = ["-mavx2", "-mfma", "-DFS_LIBMVEC", "-lmvec"] if has_avx2() else []
SIMPSON, HESSIAN = 3, 4
EDGES = 12  # a whole number of batches
INTEGRATOR = """
#include "sizes.h"
#include "model/tree.h"
#include "tables.h"
#include "model.h"
#if FS_IMPLICIT
#include "model/implicit.c"
#else
#include "model/explicit.c"
#endif
#include "model/transition.c"
#define EACH(n, statement) for (int j = 0; j < (n); j++) statement
void integrate(int edges, int order, int count, const double *given, double *out) {
    static fs_integrator room[FS_GROUPS];
    fs_integrator *groups[FS_GROUPS];
    count = count < FS_GROUPS ? count : FS_GROUPS;
    for (; edges > 0; edges -= count * FS_LANES) {
        for (int k = 0; k < count * FS_LANES; k++) {
            fs_integrator *in = groups[k / FS_LANES] = &room[k / FS_LANES];
            EACH(FS_NV, FS_LANE(in->v[j], k % FS_LANES) = *given++);
            EACH(FS_NX, FS_LANE(in->lambda[j], k % FS_LANES) = *given++);
            EACH(FS_NTHETA, FS_LANE(in->theta[j], k % FS_LANES) = *given++);
        }
        fs_integrate_groups(groups, count, 1.0, order);
        for (int k = 0; k < count * FS_LANES; k++) {
            const fs_integrator *in = groups[k / FS_LANES];
            EACH(FS_NY, *out++ = FS_LANE(in->y[j], k % FS_LANES));
            EACH(FS_NS, *out++ = FS_LANE(in->gradient[j], k % FS_LANES));
            EACH(FS_NY * FS_NS, *out++ = FS_LANE(in->J[j / FS_NS][j % FS_NS], k % FS_LANES));
            EACH(FS_NS * FS_NS, *out++ = FS_LANE(in->H[j / FS_NS][j % FS_NS], k % FS_LANES));
        }
    }
}
"""


def library(folder, text, *flags):
    (folder / "kernel.c").write_text(text)
    compiler = shutil.which("clang") or "gcc"
    run(compiler, "-fPIC", "-shared", "kernel.c", *flags, *VECTORS, "-lm", "-o", "k.so", cwd=folder)
    return ctypes.CDLL(str(folder / "k.so"))


def cascade(size, integrator):
    """Each state feels the one before it, so half of the sensitivities are always zero."""
    p = Problem("cascade", sample_time=0.3, horizon=2, integrator=integrator, terminal="free")
    x = p.state("x", size=size, start=1, min=0, max=2)
    u = p.input("u", size=2, start=1, min=0, max=2)
    feed = ca.vertcat(u[0] ** 2, x[:-1] * u[1])
    p.ode(x, feed - x * ca.exp(x - 1))
    p.minimize(ca.sumsqr(x - 1) + ca.sumsqr(u - 1))
    return p


@pytest.mark.parametrize(
    ("size", "integrator", "lanes"),
    [
        (3, RK4(5), 4),
        (12, RK4(4), 4),
        (12, RK4(2), 1),
        (23, RK4(3), 4),
        (3, Collocation(substeps=10), 4),
        (3, Collocation(substeps=2), 1),
        (23, Collocation(points=5, substeps=1), 4),
    ],
    ids=str,
)
def test_values_and_derivatives_are_casadis(size, integrator, lanes, tmp_path):
    made, nv = design(cascade(size, integrator)), size + 2
    for name, text in Renderer(made).sources().items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    ours = library(tmp_path, INTEGRATOR, "-Isrc", "-Iinclude", *["-DFS_LANES=1"] * (lanes == 1))

    model, offset, scale = made.model, made.scaling.offset, made.scaling.scale
    theta = model.theta_values(model.first_point, model.nominal)
    v, lam = ca.MX.sym("v", nv), ca.MX.sym("lambda", size)
    end = (made.step(offset + scale * v, theta, 1) - offset[2:]) / scale[2:]
    hessian, gradient = ca.hessian(ca.dot(lam, end), v)
    theirs = ca.Function("theirs", [v, lam], [end, gradient, ca.jacobian(end, v), hessian])
    random = np.random.default_rng(size)
    points = (random.uniform(0.7, 1.3, (EDGES, nv)) - offset) / scale
    weights = random.normal(size=(EDGES, size))
    given = np.hstack([points, weights, np.tile(theta, (EDGES, 1))])

    def integrate(order, groups):
        out = np.zeros((EDGES, (size + nv) * (1 + nv)))
        ours.integrate(EDGES, order, groups, given.ctypes, out.ctypes)
        first, second = np.split(out, [-nv * nv], axis=1)
        return first, np.tril(second.reshape(EDGES, nv, nv))

    expected = [theirs(*each) for each in zip(points, weights, strict=True)]
    first = np.array([np.concatenate([part.full().ravel() for part in e[:3]]) for e in expected])
    second = np.tril([each[3].full() for each in expected])
    for order, groups in ((HESSIAN, 1), (SIMPSON, 3), (HESSIAN, 3), (SIMPSON, 1)):
        found = integrate(order, groups)
        np.testing.assert_allclose(found[0], first, rtol=0, atol=1e-8)
        tolerance = 1e-8 if order == HESSIAN else 5e-3 * np.abs(second).max()
        np.testing.assert_allclose(found[1], second, rtol=0, atol=tolerance)


@pytest.mark.parametrize("flags", ["-O0", "-O2 -ffp-contract=fast"])
def test_exp_is_the_librarys_to_two_units_and_at_its_limits(flags, tmp_path):
    text = """
    #define FS_NU 1
    #define FS_ND 1
    #include "base/base.h"
    void apply(int n, double *x) {
        for (int i = 0; i < n; i += FS_LANES)
            fs_store(x + i, fs_exp(fs_load(x + i)));
    }
    """
    ours = library(tmp_path, text, "-I", ROOT / "runtime/c", *flags.split())
    random = np.random.default_rng(0)
    x = np.r_[random.uniform(-750, 709.7, 20_000), random.normal(size=20_000)]
    expected = np.array([math.exp(each) for each in x])
    ours.apply(len(x), x.ctypes)
    assert (np.abs(x - expected) <= 2 * np.spacing(expected)).all()
    x = np.array([0, np.nan, np.inf, -np.inf, 710, -746, 1e300, -1e300])
    ours.apply(len(x), x.ctypes)
    np.testing.assert_array_equal(x, [1, np.nan, np.inf, 0, np.inf, 0, np.inf, 0])
