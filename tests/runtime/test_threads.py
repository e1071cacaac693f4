"""Settings(threads=...) changes no bit of an answer, and its threads follow their controller."""

import copy
import gc
import os
import pickle
import time

import casadi as ca
import numpy as np
import pytest
from support import pendulum

from forestep.gen import RK4, Problem, generate
from forestep.runtime import Controller, Settings
from forestep.runtime.errors import InputError

STATES = [[1.0, 0.0], [0.9, -0.4], [-0.5, 0.55], [0.0, 3.0]]  # the last is infeasible


@pytest.fixture(scope="module")
def folder():
    p = Problem("swarm", sample_time=0.2, integrator=RK4(2), horizon=16, robust_horizon=[4, 1])
    angle, speed = p.state("angle", start=1.0), p.state("speed", min=-0.6, max=0.6, start=0.0)
    torque = p.input("torque", min=-1.5, max=1.5, start=0.0)
    p.ode(angle, speed)
    p.ode(speed, p.uncertain("gain", [1, 0.95, 1.05]) * torque - ca.sin(angle) - 0.2 * speed)
    p.constrain(torque * speed <= 0.1)
    p.minimize(10 * angle**2 + speed**2 + 0.1 * torque**2)
    return generate(p, backend="standalone").folder


def load(folder, threads):
    controller = Controller.load(folder)
    controller.settings = Settings(threads=threads, max_iterations=20)
    return controller


def answer(controller, x):
    step = controller.step(x)
    plan = step.plan and (step.plan.x.tobytes(), step.plan.u.tobytes())
    return (
        step.status,
        step.iterations,
        step.u.tobytes(),
        np.float64(step.objective).tobytes(),
        plan,
    )


def running(expected=None):
    """The process's threads. One that was joined may be listed for a moment longer."""
    gc.collect()
    for _ in range(200):
        if expected in (None, count := len(os.listdir("/proc/self/task"))):
            break
        time.sleep(0.01)
    return count


def test_the_answer_is_the_same_bit_for_bit(folder):
    controllers = [load(folder, threads) for threads in (1, 2, 5)]
    answers = [[answer(each, x) for x in STATES] for each in controllers]
    assert answers[0] == answers[1] == answers[2]
    assert [each[0] == "solved" for each in answers[0]] == [True, True, True, False]
    assert len(controllers[1].step(STATES[0]).plan.x) > 1000


def test_threads_start_and_end_with_the_setting_and_with_copies(folder):
    before = running()
    controller = load(folder, 3)
    answer(controller, STATES[0])
    assert running(before + 2) == before + 2
    twins = [copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))]
    assert running(before + 6) == before + 6
    expected = answer(controller, STATES[1])
    del controller
    assert running(before + 4) == before + 4
    assert [answer(each, STATES[1]) for each in twins] == [expected] * 2
    twins[0].settings = Settings()
    assert running(before + 2) == before + 2


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_goes_on_without_them(folder):
    controller, alone = load(folder, 2), load(folder, 1)
    expected = [answer(alone, x) for x in STATES[:3]]
    answer(controller, STATES[0])
    if not (child := os.fork()):
        same = False
        try:
            second = answer(controller, STATES[1])
            controller.settings = controller.settings
            same = [second, answer(controller, STATES[2])] == expected[1:] and running(2) == 2
            del controller
            same &= running(1) == 1
        finally:
            os._exit(0 if same else 1)
    assert os.waitpid(child, 0)[1] == 0
    assert answer(controller, STATES[1]) == expected[1]


def test_a_small_problem_starts_none_and_wrong_counts_are_refused():
    controller = generate(pendulum(horizon=10), backend="standalone")
    before = running()
    controller.settings = Settings(threads=2)
    assert controller.step([1.0, 0.0]).status == "solved" and running() <= before
    for count in (0, -1, 1.5, 33, "2"):
        with pytest.raises(InputError, match="threads"):
            Settings(threads=count)
