"""What the ROS 2 node decides, without ROS."""

import copy
import sys

import numpy as np
import pytest
from connected import CASES, assert_same, closed_loop

from forestep.bridges.ros2.answers import Answers, Level
from forestep.bridges.ros2.parameters import Parameters
from forestep.cli import main
from forestep.runtime import InputError


@pytest.fixture(scope="module")
def tank():
    return CASES["tank"]().controller()


def answers_of(controller, **values):
    parameters = Parameters(twin := copy.copy(controller))
    parameters.update({f"forestep.{name}": value for name, value in values.items()})
    return Answers(twin, parameters)


def test_on_an_exact_model_lost_messages_change_nothing(tank):
    case, answers, twin = CASES["tank"](), answers_of(tank), copy.copy(tank)
    seen = []

    def control(k, level):
        lost = {2: [], 3: [np.nan], 7: [1.0, 2.0], 8: [-np.inf]}
        seen.append(answers.to_silence() if k in (4, 5) else answers.to_message(lost.get(k, level)))
        return seen[-1].u

    assert_same(closed_loop(case, control), closed_loop(case, lambda k, x: twin.step(x).u), 1e-5)
    words = "solved solved malformed malformed missing missing solved malformed malformed solved"
    assert [each.status for each in seen[:10]] == words.split()
    assert [each.level for each in seen[:10]] == [0, 0, 2, 2, 2, 2, 1, 2, 2, 0]
    assert "nan for 'level'" in seen[3].message and "after 4 sample(s)" in seen[6].message


def test_before_the_first_measurement(tank):
    answers = answers_of(tank)
    assert (answers.to_silence().u, answers.to_silence().level) == (None, Level.STALE)
    assert [*answers.to_message([]).u, *answers.to_silence().u] == [0.25, 0.25]
    assert np.array_equal(answers.to_message([1.0]).u, copy.copy(tank).step([1.0]).u)


def test_the_users_safe_input_is_reached_within_the_limit_on_change(tank):
    answers = answers_of(tank, safe_input=0, patience=1)
    assert_same(answers.to_silence().u, [0.05])
    inputs = [answers.to_message([1.0]).u, *(answers.to_silence().u for _ in range(4))]
    assert_same(
        np.ravel([*inputs, answers.to_message([1.0]).u]), [0.25, 0.45, 0.25, 0.05, 0, 0.2], 1e-7
    )


def test_whatever_comes_the_input_keeps_its_limits(tank):
    random, answers, last = np.random.default_rng(1), answers_of(tank), 0.25
    kinds = [[1.0], [2.5], [-1.0], [9.0], [1e300], [np.nan], [], [1.0, 1.0], None, None]
    for kind in [0, *random.integers(len(kinds), size=30)]:
        message = kinds[kind]
        answer = answers.to_silence() if message is None else answers.to_message(message)
        assert 0 <= answer.u[0] <= 1 and abs(answer.u[0] - last) <= 0.2 + 1e-12
        assert (answer.level == Level.ERROR) == (answer.status != "solved") == (kind > 1)
        last = answer.u[0]


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        *(("setpoint", each, "finite numbers") for each in ("2", True, None, np.nan, [b"2"])),
        ("setpoint", [], "1 element"),
        ("forestep.safe_input", [1.5], "from 0 to 1"),
        ("forestep.safe_input", [0.0, 0.0], "wrong length"),
        ("forestep.patience", -1, "whole number"),
        ("forestep.period", 0, "above zero"),
        ("forestep.clocked", 1, "true or false"),
    ],
)
def test_a_wrong_parameter_changes_none(tank, name, value, words):
    parameters = Parameters(tank)
    before = dict(parameters.values)
    with pytest.raises(InputError, match=words):
        parameters.update({"forestep.grace": 2, name: value})
    assert parameters.values == before


def test_the_command_without_a_solver_or_without_ros(tank, tmp_path, monkeypatch, capfd):
    monkeypatch.setitem(sys.modules, "rclpy", None)
    monkeypatch.delitem(sys.modules, "forestep.bridges.ros2.node", raising=False)
    for folder, words in ((tmp_path, "There is no solver"), (tank.folder, "`ros2` extra")):
        assert main(["ros2", str(folder), "--ros-args", "-p", "a:=1", "--"]) == 2
        assert words in capfd.readouterr().err
