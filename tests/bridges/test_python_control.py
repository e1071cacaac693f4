"""The block, in python-control."""

import copy
import re
import sys
import textwrap

import numpy as np
import pytest
from connected import CASES, OTHER_A, WAVE, A, assert_same
from support import ROOT, run

from forestep.bridges import as_system
from forestep.runtime import InputError
from forestep.runtime.statuses import STATUSES
from forestep.study import Scenario, simulate

ct = pytest.importorskip("control")
pytestmark = [pytest.mark.outside, pytest.mark.filterwarnings("error")]


def response(system, inputs, state=0.0):
    inputs = np.atleast_2d(inputs)
    times = system.dt * np.arange(inputs.shape[1])
    return ct.input_output_response(system, times, inputs, state, squeeze=False)


def loop_of(case, block, plant_first=True):
    """Joined by the names alone. What is left over is the loop's input."""
    measured = block.input_labels[: len(case.read(case.start))]
    plant = ct.nlsys(
        lambda t, x, u, _: case.advance(round(t / block.dt), x, u),
        lambda t, x, u, _: case.read(x),
        inputs=block.output_labels,
        outputs=measured,
        states=len(case.start),
        dt=block.dt,
        name=case.problem.name,
    )
    order = 1 if plant_first else -1
    wired = block.input_labels[len(measured) :]
    loop = ct.interconnect([plant, block][::order], inputs=wired, outputs=block.output_labels)
    return loop, np.concatenate([case.start, [0]][::order])


@pytest.mark.parametrize("plant_first", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_the_loop_is_simulates(name, plant_first):
    case = CASES[name]()
    controller, k = case.controller(), np.arange(case.scenario.steps)
    wired = {
        "tank": {"setpoint": np.where(k < 10, 2.0, 1.5)},
        "pipe": {"loss": 0.0 * k, "goal": np.where(k < 12, 1.0, 1.4)},
        "mixer": {"use_sim_time": np.where(k < 6, A.reshape(4, 1), OTHER_A.reshape(4, 1))},
    }[name]
    block = as_system(controller, parameters=list(wired), previews=case.scenario.previews)
    loop, start = loop_of(case, block, plant_first)
    first, again = (response(loop, np.vstack(list(wired.values())), start) for _ in range(2))
    assert_same(first.outputs.T, simulate(controller, case.scenario).u)
    assert np.array_equal(first.outputs, again.outputs)
    assert np.array_equal(first.states, again.states)


def test_a_loop_without_inputs_leaves_the_controller_alone():
    case = CASES["tank"]()
    controller = case.controller()
    controller.step([1.0])
    twin, block = copy.copy(controller), as_system(controller)
    assert (block.input_labels, block.output_labels, block.dt) == (["level"], ["inflow"], 0.1)
    loop, start = loop_of(case, block)
    result = ct.input_output_response(loop, 0.1 * np.arange(8), 0, start, squeeze=False)
    assert np.array_equal(controller.step([1.1]).u, twin.step([1.1]).u)
    assert_same(result.outputs.T, simulate(controller, Scenario(steps=8)).u)


def test_a_response_goes_on_from_any_earlier_state():
    controller = CASES["pipe"]().controller()
    controller.set_estimate({"loss": 0.2})
    block, random = as_system(controller), np.random.default_rng(0)
    readings = random.normal([[0.5], [2.0]], 0.1, (2, 30))
    readings[0, ::3] = np.nan
    expected = []
    for y in readings.T:
        controller.observe(y)
        expected.append(controller.step().u)

    def inputs_from(system, k, state):  # a response would spread the NaN to its neighbours
        for y in readings.T[k:]:
            yield state, system.output(0, state, y)
            state = system.dynamics(0, state, y)

    states, inputs = zip(*inputs_from(block, 0, [0]), strict=True)
    assert np.array_equal(inputs, expected)
    for k, system in ((29, block), (4, block), (17, block.copy())):
        response(system, random.normal(1, 0.1, (2, 12)))
        assert np.array_equal([u for _, u in inputs_from(system, k, states[k])], expected[k:])


def test_failed_samples_give_the_safe_input_and_are_told():
    controller, levels = CASES["tank"]().controller(), [1.0, 9.0, -1.0, 1.2]
    with_status, plain = as_system(controller, status=True), as_system(controller)
    steps = [controller.step([level]) for level in levels]
    inflow, status = response(with_status, levels).outputs
    assert [list(STATUSES)[int(each)] for each in status] == [step.status for step in steps]
    assert_same(inflow, [step.u[0] for step in steps])
    with pytest.warns(UserWarning) as told:
        assert_same(response(plain, levels).outputs[0], inflow)
    assert [str(each.message) for each in told] == [
        f"A sample failed. {step.message}" for step in steps[1:3]
    ]
    refused = with_status.output(0, [0], [np.nan])
    assert list(refused) == [0.25, list(STATUSES).index("invalid_state")]


def test_our_own_names_give_way():
    block = as_system(CASES["mixer"]().controller(), name="mpc", parameters="preview", status=True)
    assert block.name == "mpc" and block.output_labels == ["status[0]", "status[1]", "status_"]
    assert block.input_labels == ["time[0]", "time[1]", "preview[0]", "preview[1]"]


def test_wrong_use_is_named(monkeypatch):
    case = CASES["pipe"]()
    controller = case.controller()
    for words, call in (
        ("that generate", lambda: as_system(case.problem)),
        ("Did you mean 'goal'", lambda: as_system(controller, parameters=["gaol"])),
        ("dict of series", lambda: as_system(controller, previews=["goal"])),
        ("no preview", lambda: as_system(controller, previews={"loss": WAVE[:, 0]})),
        ("no preview", lambda: as_system(controller, parameters=["goal"], previews={"goal": 1})),
        ("must be 0", lambda: response(as_system(controller), np.ones((2, 3)), 0.5)),
        ("no linearisation", lambda: as_system(controller).linearize([0], [0, 1])),
    ):
        with pytest.raises(InputError, match=words):
            call()
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(InputError, match="`control` extra"):
        as_system(controller)


def test_the_manuals_example(tmp_path):
    """It is no fenced block, since those run without python-control."""
    page = (ROOT / "docs/connecting.md").read_text(encoding="utf-8")
    (tmp_path / "basin.py").write_text(re.search(r'(?s)title="basin.py"\n(.*?)```', page)[1])
    program = textwrap.dedent(re.search(r"(?m)^    import control.*\n(?:(?:    .*)?\n)+", page)[0])
    said = run(sys.executable, "-c", f"{program}print(response.outputs[0, -1])", cwd=tmp_path)
    assert float(said) == pytest.approx(1.5, abs=1e-6)
