"""The peers solve the problem that we do."""

import shlex

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from forestep.gen import RK4, Collocation, Problem, Soft, generate
from forestep.gen.compile.toolchain import find_compiler
from forestep.study import Scenario
from forestep.study.loop import run_loop
from forestep.study.peers import compiled
from forestep.study.peers.base import CannotPose
from forestep.study.peers.dompc import DoMpc, DoMpcAsItComes
from forestep.study.peers.least_squares import gauss_newton_hessian
from forestep.study.peers.nlp import Fatrop, Ipopt
from forestep.study.peers.plain_acados import Acados, AcadosRti
from forestep.study.plant import Plant

HORIZON = 6
SCENARIO = Scenario(steps=5, previews={"goal": [0.0, 0.0, 0.1, 0.3, 0.2, 0.2, -0.1]})


def swing(kind):
    """Each limit binds in the loop, and each soft one is crossed."""
    implicit = kind != "explicit"
    method = Collocation("radau", 2, 1) if implicit else RK4(1)
    p = Problem("swing", 0.3, integrator=method, horizon=HORIZON, robust_horizon=0)
    angle = p.state("angle", start=1.0)
    speed = p.state("speed", min=-0.3, start=0.0, soft=0.5)
    torque, goal = p.input("torque", min=-0.2, max=1.5, start=0.0), p.parameter("goal", 0.0)
    pull = ca.sin(angle)
    if implicit:
        pull = p.algebraic("pull", start=0.7)
        p.equation(pull + 0.1 * pull**3 - ca.sin(angle))
    p.ode(angle, speed)
    p.ode(speed, torque - pull - 0.2 * speed)
    p.constrain(torque * speed >= -0.6, name="power")
    p.minimize(5 * (angle - goal) ** 2 + speed**2 + 0.1 * p.change(torque) ** 2)
    p.final_cost(angle**2)
    if kind == "explicit":
        p.constrain(angle + speed**2 <= 0.8, soft=Soft(0.2, 2.0), name="swing")
        p.final_constraint(speed, min=0, max=0, name="rest")
    if kind == "priced":
        p.minimize(pull**2)
    return p


@pytest.fixture(scope="module", autouse=True)
def quick_compiler():
    """The peers ask for -O2, whatever CFLAGS says."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "_FLAGS", (*compiled._FLAGS, "-O0"))
        yield


@pytest.fixture(scope="module", params=["explicit", "implicit", "priced"])
def loop(request):
    ours = generate(swing(request.param), backend="standalone")
    plant = Plant(ours, SCENARIO)
    return request.param, ours, plant, run_loop(ours, plant)


def assert_same_loop(loop, kind, **options):
    _, ours, plant, expected = loop
    peer = kind(ours, HORIZON, 0)
    peer.configure({"tolerance": 1e-6 if kind is Acados else 1e-9, **options})
    run = run_loop(peer, plant)
    assert not run.failures and not expected.failures
    assert_allclose(run.u, expected.u, atol=1e-4)
    return run


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"hessian": "exact", "qp": "partial 3", "first": "damped", "shift": 0},
        {"hessian": "of limits", "qp": "full", "start": "target"},
        {"qp": "qpoases", "unrolled": True},
    ],
)
def test_acados_gives_our_loop(loop, options):
    assert_same_loop(loop, Acados, newton_steps=10, **options)


def test_acados_exact_hessians_converge_faster_than_gauss_newton(loop):
    exact, plain = (
        assert_same_loop(loop, Acados, hessian=name, newton_steps=10, first="gauss-newton")
        for name in ("exact", "gauss-newton")
    )
    spared = sum(plain.iterations[1:]) - sum(exact.iterations[1:])
    assert spared >= (3 if loop[0] == "explicit" else 0)  # the others are nearly linear


@pytest.mark.parametrize("kind", [Ipopt, Fatrop])
def test_compiled_derivatives_are_casadis_own(loop, kind):
    assert_same_loop(loop, kind, shift=True, start="held")
    program, random = kind(loop[1], HORIZON, 0).form.program, np.random.default_rng(0)
    theirs = ca.nlpsol("plain", "ipopt", program.nlp)
    for name in ("nlp_f", "nlp_g", "nlp_grad_f", "nlp_jac_g", "nlp_hess_l"):
        function = theirs.get_function(name)
        given = [random.normal(size=function.numel_in(i)) for i in range(function.n_in())]
        found = program.compiled(kind.PLUGIN)[name].call(given)[-1].full()
        expected = function.call(given)[-1].full()
        if name == "nlp_hess_l" and kind is Fatrop:
            expected += np.triu(expected, 1).T
        assert_allclose(found, expected, atol=1e-10)


def test_do_mpc_gives_our_loop_or_says_why_not(loop):
    pytest.importorskip("do_mpc", reason="the `peers` extra is not installed")
    kind, ours, plant, expected = loop
    if kind == "explicit":
        with pytest.raises(CannotPose, match="final constraints"):
            DoMpcAsItComes(ours, HORIZON, 0)
    else:  # it has no soft limit at the last node, and reads z at the end of a sample
        run = run_loop(DoMpcAsItComes(ours, HORIZON, 0), plant)
        assert run.cost == pytest.approx(expected.cost, rel=1e-3 if kind == "implicit" else 0.1)


def test_tuned_do_mpc_gives_the_loop_of_do_mpc_as_it_comes():
    pytest.importorskip("do_mpc", reason="the `peers` extra is not installed")
    ours = generate(swing("implicit"), backend="standalone")
    plant = Plant(ours, SCENARIO)
    tuned, plain = (run_loop(kind(ours, HORIZON, 0), plant) for kind in (DoMpc, DoMpcAsItComes))
    assert_allclose(tuned.u, plain.u, atol=1e-3)
    assert sum(tuned.iterations) < sum(plain.iterations)


def test_a_real_time_iteration_has_a_shorter_feedback_phase(loop):
    _, ours, plant, expected = loop
    steps = []
    run = run_loop(AcadosRti(ours, HORIZON, 0), plant, watch=lambda k, x, step: steps.append(step))
    assert run.cost == pytest.approx(expected.cost, rel=1e-2)
    assert all(step.iterations == 1 and step.feedback_seconds < step.seconds for step in steps[1:])


def test_new_parameters_leave_a_peer_its_warm_start(loop):
    _, ours, _, _ = loop
    plant = Plant(ours, Scenario(steps=3, changes={k: {"goal": 1e-3 * k} for k in range(3)}))
    counts = []
    for restart in (False, True):
        (peer := Ipopt(ours, HORIZON, 0)).configure({"restart": restart, "shift": True})
        counts.append(sum(run_loop(peer, plant).iterations))
    assert counts[0] != counts[1]


def test_gauss_newton_drops_the_curvature_of_residuals_alone():
    v, w = ca.SX.sym("v", 2), ca.SX.sym("w")
    residuals = ca.vertcat(ca.sin(v[0]) * v[1], v[0] - v[1] ** 3)
    other = ca.exp(v[0] * v[1])
    cost = (w * residuals[0] ** 2 - (-3 * residuals[1] ** 2 - other)) / 4
    slopes = ca.jacobian(residuals, v)
    expected = (2 * slopes.T @ ca.diag(ca.vertcat(w, 3)) @ slopes + ca.hessian(other, v)[0]) / 4
    both = ca.Function("both", [v, w], [gauss_newton_hessian(cost, v), expected])
    assert_allclose(*(each.full() for each in both([0.3, -0.7], 2.5)))


def test_code_for_another_cpu_is_not_reused(tmp_path, monkeypatch):
    """The same compiler, under the same name, for which -march=native means something else."""
    compiler, flags, paths = tmp_path / "cc", tmp_path / "flags", []
    compiler.write_text(f'#!/bin/sh\nexec {shlex.join(find_compiler())} "$@" $(cat {flags})\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", shlex.quote(str(compiler)))
    for extension in ("", "", "-D__ANOTHER_EXTENSION__"):
        flags.write_text(extension)
        compiled._target.cache_clear()
        paths.append(compiled.compile_library("int answer(void) { return 1; }"))
    assert paths[0] == paths[1] != paths[2]
