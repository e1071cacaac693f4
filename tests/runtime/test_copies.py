"""Copies, pickles and threads."""

import copy
import gc
import pickle
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from support import BACKENDS, example, pendulum, run

from forestep.gen import Adaptive, Problem, Terminal, generate
from forestep.runtime import Controller, Settings
from forestep.study import Scenario, simulate

WAYS = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda controller: pickle.loads(pickle.dumps(controller)),
}
STATES = [[0.9, -0.15], [0.8, -0.4], [1.9, 0.6], [0.7, -0.3]]


def under_way(backend="hpipm"):
    controller = generate(pendulum(), horizon=Adaptive(3, 25), backend=backend)
    controller.settings = Settings(tolerance=1e-8)
    controller.set_operating_point("raised")
    controller.set_limits("speed", min=-0.5)
    controller.step([1.0, 0.0])
    return controller


def course(controller, states=STATES):
    steps = [controller.prepare(), *map(controller.step, states)]
    return [[s.status, s.u.tolist(), s.horizon, s.iterations] for s in steps]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("way", WAYS)
def test_a_copy_goes_on_exactly_as_its_original_would(backend, way):
    original = under_way(backend)
    first = WAYS[way](original)
    second = WAYS[way](first)
    first.set_limits("speed", min=-0.1)
    first.step([-1.0, 0.0])
    expected = course(original)
    assert expected == course(under_way(backend))
    del original, first
    gc.collect()
    assert second.settings == Settings(tolerance=1e-8)
    assert course(second) == expected


@pytest.mark.parametrize("way", WAYS)
def test_a_copy_keeps_its_tree_and_can_design_and_simulate(way):
    original = generate(example("tank")[0], horizon=Adaptive(2, 5), robust_horizon=[1, 2])
    original.set_robust_horizon(2)
    original.step([1.0])
    twin = WAYS[way](original)
    for each in (twin, original):
        each.set_parameters({"setpoint": 1.7})
    plans = [each.step([1.1]).plan for each in (twin, original)]
    assert plans[0].x.tolist() == plans[1].x.tolist() and sum(plans[0].stage == 2) == 9
    assert simulate(twin, Scenario(steps=3)).cost == simulate(original, Scenario(steps=3)).cost


def test_a_pickle_keeps_options_that_are_written_in_mx():
    p = Problem("lag", sample_time=1.0, horizon=3)
    x, u, r = p.state(ca.MX.sym("x")), p.input(ca.MX.sym("u")), p.parameter(ca.MX.sym("r"), 1.0)
    p.next(x, 0.5 * x + u)
    p.minimize((x - p.steady(x)) ** 2 + (u - p.steady(u)) ** 2)
    twin = WAYS["pickle"](generate(p, terminal=Terminal(steady_state={"x": r, "u": r / 2})))
    twin.set_parameters({"r": 3.0})
    assert twin.step([3.0]).u[0] == pytest.approx(1.5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_pickle_runs_in_another_process_without_casadi(backend, tmp_path):
    controller = under_way(backend)
    (tmp_path / "saved").write_bytes(pickle.dumps(controller))
    script = (
        "import pickle, sys; c = pickle.load(open('saved', 'rb'));"
        f"steps = [c.prepare(), *map(c.step, {STATES})];"
        "print([[s.status, s.u.tolist(), s.horizon, s.iterations] for s in steps]);"
        "assert 'casadi' not in sys.modules"
    )
    assert run(sys.executable, "-c", script, cwd=tmp_path) == f"{course(controller)}\n"


@pytest.mark.parametrize("way", WAYS)
def test_a_copy_needs_no_folder(way, tmp_path):
    controller = Controller.load(shutil.copytree(under_way().folder, tmp_path / "solver"))
    shutil.rmtree(controller.folder)
    assert WAYS[way](controller).step([1.0, 0.0]).u == controller.step([1.0, 0.0]).u


def test_threads_take_turns():
    controller = under_way()

    def work(sign):
        for k, angle in enumerate(sign * np.linspace(0.1, 0.5, 100)):
            step = controller.step([angle, 0.0])
            assert step.plan.x[0, 0] == pytest.approx(angle)
            if k % 25 == 0:
                controller.reset()
                controller.set_parameters({"goal": angle})
                assert copy.copy(controller).step([angle, 0.0]).status == "solved"

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, (1, -1, 0.5)))
