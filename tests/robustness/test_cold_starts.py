"""A quick part of the cold-start benchmark."""

import runpy

import numpy as np
import pytest
from support import ROOT, first_step

from forestep.gen.describe.request import describe

CASES = runpy.run_path(str(ROOT / "benchmarks" / "cases.py"))


@pytest.mark.optimised("-Og")
def test_three_cheap_plants_meet_the_goal_of_the_benchmark():
    """The crane has a terminal equality. The unicycle has many minima, and the references are local
    too, so a few starts may end in a worse one."""
    excesses = []
    for name in ("cart_pole", "crane_fastest", "unicycle"):
        case = CASES["load"](name)
        controller = case.controller("standalone")
        for x, reference in zip(case.states, case.objectives, strict=True):
            step = first_step(controller, x)
            assert step.status == "solved", (name, x, step.message)
            excesses.append((step.objective - reference) / abs(reference))
            assert excesses[-1] <= 1, (name, x)
    worse, better = np.greater(excesses, 0.01), np.less(excesses, -0.01)
    assert worse.mean() <= better.mean() + 0.03


def test_every_plant_has_starts_of_its_size():
    files = {path.stem for path in (ROOT / "benchmarks" / "plants").glob("*.py")}
    assert files == set(CASES["NAMES"])
    for name in CASES["NAMES"]:
        case = CASES["load"](name)
        assert {len(x) for x in case.states} == {len(describe(case.problem).model.states)}, name
