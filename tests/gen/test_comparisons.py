"""A comparison with a number is a limit on its other side."""

import re

import casadi as ca
import numpy as np
import pytest

from forestep.gen import Problem, generate
from forestep.gen.describe.build_model import build_model
from forestep.runtime import InputError

INF = np.inf


def oven(kind=ca.SX):
    p = Problem("oven", sample_time=1.0, horizon=6)
    T, q = p.state(kind.sym("T", 2), start=330), p.input(kind.sym("q", 2), min=0, max=60)
    goal = p.parameter(kind.sym("goal", 2), [400, 200])
    p.next(T, 300 + 0.5 * (T - 300) + q)
    p.minimize(ca.sumsqr(T - goal))
    return p, T, goal


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    ("write", "limits"),
    [
        (lambda T: T[0] <= 350, [(-INF, 350)]),
        (lambda T: T[0] < 350, [(-INF, 350)]),
        (lambda T: ca.le(310, T[0]), [(310, INF)]),
        (lambda T: T[0] > 310, [(310, INF)]),
        (lambda T: T[0] == 320, [(320, 320)]),
        (lambda T: ca.eq(320, T[0]), [(320, 320)]),
        (lambda T: ca.ge(ca.DM([350, 1e20]), T), [(-INF, 350), (-INF, INF)]),
        (lambda T: [T[0] >= 310, T[1] <= 350], [(310, INF), (-INF, 350)]),
    ],
)
def test_it_is_the_same_as_min_or_max(kind, write, limits):
    p, T, _ = oven(kind)
    p.constrain(write(T))
    model = build_model(p)
    rows = model.rows[2:]
    assert [(row.lower, row.upper) for row in rows] == limits
    assert all(ca.is_equal(row.expression, model.states[i].symbol) for i, row in enumerate(rows))


def test_a_limit_that_nothing_can_keep_is_refused():
    p, T, _ = oven()
    with pytest.raises(InputError, match="crossed"):
        p.constrain(T[0] >= 1e30)


@pytest.fixture
def controller():
    p, T, goal = oven()
    p.constrain(T[0] <= 350, name="hot")
    p.constrain(T[1] >= 310, name="cold")
    p.constrain(T[1] >= goal[1], name="above_goal")
    return generate(p, backend="standalone")


def test_it_moves_in_the_users_terms(controller):
    assert controller.step([330, 330]).plan.x[-1] == pytest.approx([350, 310])
    controller.set_limits("hot", max=340)
    controller.set_limits("cold", min=320)
    assert controller.step([330, 330]).plan.x[-1] == pytest.approx([340, 320])


def test_messages_name_the_side_as_it_was_written(controller):
    def told(state):
        name, amount = re.search(r"\. ('.*) at stage", controller.step(state).message)[1].split(
            " is "
        )
        number = re.search(r"[\d.]+", amount)[0]
        return name, amount.replace(number, "N"), round(float(number))

    assert told([500, 330]) == ("'hot'", "N above its max", 50)
    assert told([330, 100]) == ("'cold'", "N below its min", 50)
    controller.set_parameters({"goal": np.array([[400], [385]])}, retarget=False)  # a column
    assert told([330, 330]) == ("'above_goal'", "violated by N", 10)
