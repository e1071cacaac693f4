"""Builds without the parts that a small board may have no room for."""

import pytest
from numpy.testing import assert_allclose
from support import first_step, pendulum, run

from forestep.gen import generate
from forestep.runtime import InputError, Settings
from forestep.runtime.controller import manifest_of

PARTS = ["interior", "feasible", "retargeting"]


@pytest.fixture
def both():
    return [generate(pendulum(), horizon=10, backend="standalone", without=w) for w in (PARTS, ())]


def test_the_sqp_alone_gives_the_same_answers(both):
    for x in ([1.0, 0.0], [-1.5, 0.3], [0.0, 5.0]):
        small, whole = (first_step(each, x) for each in both)
        assert small.status == whole.status
        assert_allclose(small.u, whole.u, atol=1e-6)
    assert small.status == "infeasible"


@pytest.mark.optimised("-Og")
def test_the_parts_are_gone(both):
    small, whole = (run("nm", each.folder / manifest_of(each).library) for each in both)
    for name in ("fs_follow_barrier", "fs_feasible_iteration", "fs_find_steady"):
        assert name in whole and name not in small
    assert manifest_of(both[0]).memory_bytes < manifest_of(both[1]).memory_bytes


def test_targets_exist_at_the_declared_points_only(both):
    small, whole = both
    for goal, fallbacks in ((0.5, ()), (0.3, ("old_target",)), (0.0, ())):
        for each in both:
            each.set_parameters({"goal": goal})
        step = first_step(small, [0.2, 0.0])
        assert (step.status, step.fallbacks) == ("solved", fallbacks)
        assert (step.u == pytest.approx(first_step(whole, [0.2, 0.0]).u, abs=1e-6)) != bool(
            fallbacks
        )


def test_what_is_left_out_cannot_be_chosen(both):
    with pytest.raises(InputError, match="'interior' is left out of this build"):
        both[0].settings = Settings(solver="interior")
    with pytest.raises(InputError, match="'feasible' is left out of this build"):
        generate(pendulum(), without="feasible", settings=Settings(solver="feasible"))
    with pytest.raises(InputError, match="part to leave out 'sqp'"):
        generate(pendulum(), without=["sqp"])
