"""Builds and runs the C tests in tests/c, on solvers of every kind."""

import os
import re
import sys

import casadi as ca
import pytest
from rig import rig
from support import CTEST, ROOT, USUAL_CC, build_with_cmake, example, pendulum, run

from forestep.gen import RK4, Adaptive, Collocation, Critical, MovingHorizon, Problem, generate
from forestep.study.footprint.stack import read_call_graph


def path_example():
    p = Problem("path_example", sample_time=1.0, horizon=1)
    t = p.state("t", start=0, scale=10)
    x = p.input("x", size=2, start=[1, -2], scale=10)
    p.next(t, t)
    p.constrain(-2 - x[1] + t <= 0)
    p.constrain(-2 + x[0] ** 2 + x[1] <= 0)
    p.minimize(x[0] ** 2 - x[1] ** 2)
    return p


def cascade(integrator):
    """Sparse sensitivities: d feels u only through a, b and c, and e feels none of them."""
    p = Problem("cascade", sample_time=0.5, horizon=3, integrator=integrator)
    a, b, c, d, e = (p.state(name, start=1, min=0.2, max=3) for name in "abcde")
    u, w = (p.input(name, start=1, min=0.5, max=2) for name in "uw")
    p.ode(a, u - a**2)
    p.ode(b, a**3 - b)
    p.ode(c, 1 / b - c)
    p.ode(d, c * e - d)
    p.ode(e, w**2 - e)
    p.minimize((d - 1.1) ** 2 + (u - 1) ** 2 + (w - 1) ** 2)
    return p


def sensed():
    """Every part of an estimator's model, with readings near 1."""
    p = Problem("sensed", sample_time=0.5, horizon=2)
    h, u = p.state("h", min=0, max=2, start=1, noise=0.05), p.input("u", min=0, max=2, start=1)
    flow, gain = p.algebraic("flow", start=1), p.uncertain("gain", [0.9, 1.1])
    valve = p.parameter("valve", 1.0, drift=0.01, min=0.5, max=2)
    p.equation(flow == valve * ca.sqrt(h))
    p.ode(h, gain * p.delayed(u, 1) - flow)
    p.minimize((h - 1) ** 2 + (u - 1) ** 2)
    p.measure("y", ca.vertcat(h**2, flow), noise=0.02)
    return p


def leaky():
    """More realisations than branches, with a dead time and a limit that differs between them."""
    p = Problem("leaky", sample_time=0.5, horizon=4, scenarios=Critical(kept=3))
    h, u = p.state("h", min=0, max=1.1, start=1), p.input("u", min=0, max=2, start=1)
    gain, leak = p.uncertain("gain", [0.9, 1, 1.1]), p.uncertain("leak", [0.9, 1, 1.05])
    p.ode(h, gain * p.delayed(u, 1) - leak * h)
    p.constrain(gain * u <= 1.5)
    p.minimize((h - p.parameter("goal", 1.05)) ** 2 + 0.1 * (u - 1) ** 2)
    return p


@pytest.mark.filterwarnings("ignore:stiff_dae")  # Gauss points do not damp its fast reaction
@pytest.mark.long
def test_c_tests_are_clean_under_sanitizers_and_have_a_bounded_stack(tmp_path):
    dae = example("stiff_dae")[0]
    dae.integrator = Collocation("legendre", points=2, substeps=3)
    tree = {"horizon": Adaptive(2, 5), "robust_horizon": [1, "full", 0], "terminal": "soft"}
    solvers = {
        "tank_tree_long": (example("tank")[0], tree),
        "pendulum_acados": (pendulum(soft=5), {"horizon": Adaptive(3, 8), "backend": "acados"}),
        "dae_scalar_long": (dae, {"horizon": 3, "terminal": "extend", "backend": "standalone"}),
        "cascade": (cascade(RK4(substeps=4)), {"backend": "standalone"}),
        "cascade_implicit": (cascade(Collocation(substeps=2)), {"backend": "standalone"}),
        "rig": (
            rig("final", "soft", "grid", "moves", "duration", "period"),
            {"backend": "standalone"},
        ),
        "sensed": (sensed(), {"backend": "standalone", "estimator": MovingHorizon(6, gate=50)}),
        "leaky": (leaky(), {"backend": "standalone", "robust_horizon": [1, 2, 0]}),
        "path_example": (path_example(), {"backend": "standalone"}),
    }
    for name, (problem, options) in solvers.items():
        generate(problem, out=tmp_path / name, **options)
    options = [f"-DFORESTEP_SOLVERS={tmp_path}", f"-DPython_EXECUTABLE={sys.executable}"]
    build_with_cmake(ROOT, tmp_path / "c", *options, env=os.environ | {"CC": USUAL_CC})
    output = run(CTEST, "--test-dir", tmp_path / "c", "--output-on-failure")
    assert output.count("Passed") == 3 + len(solvers)

    # The build has refused arrays of variable length. Reading a call graph refuses a recursion,
    # and frames that vary in any other way. Only gcc writes them.
    graphs = [path.read_text() for path in (tmp_path / "c").rglob("*.ci")]
    for text in graphs:
        if "fs_acados" in text:  # whose pointers lead into its libraries
            text = re.sub(r'edge: .*"__indirect_call".*', "", text)
        assert read_call_graph([text])
    seen = set(re.findall(r"/src/(\w+/\w+\.c):", "".join(graphs)))
    runtime = {f"{p.parent.name}/{p.name}" for p in ROOT.glob("runtime/c/*/*.c")}
    for_python = {"api/host.c", "base/thread_pool.c"}
    assert runtime - seen <= for_python or "clang" in run(*USUAL_CC.split(), "--version")
