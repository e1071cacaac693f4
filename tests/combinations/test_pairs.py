"""Every pair of features is either refused in words, or keeps the promises in a closed loop.

Each pair is tried alone and with an active limit. Seeded triples go beyond that.
"""

import itertools
import random
import re

import pytest
import rig
from rig_loop import AT_RUN_TIME, built_from, new_controller, stages_left
from rig_promises import GOOD, check_loop
from rig_reference import realisations

from forestep.gen.describe.conflicts import CONFLICTS
from forestep.runtime import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*is periodic in")

BUILT_IN = (*rig.FEATURES, "curved", "between", "critical", "tail", "estimator", "single")
FEATURES = (*BUILT_IN, *AT_RUN_TIME)
REFUSED = {
    ("grid", "shrinking"): ("grid", "horizon"),
    ("grid", "tail"): ("grid", "horizon"),
    ("grid", "delay"): ("grid", "mixed dynamics"),
    ("duration", "shrinking"): ("duration", "horizon"),
    ("duration", "tail"): ("duration", "horizon"),
    ("duration", "delay"): ("duration", "next"),
    ("final", "tail"): ("final constraint", "adaptive"),
}
ALTERNATIVES = ("shrinking", "tail")  # values of one option, so nobody can ask for both
# Triples that need a build of their own, and those that share one with a pair.
OWN_BUILDS, SHARED_BUILDS = 20, 120
QUICK = (("curved", "tree"), ("tail",), ("critical", "estimator"), ("shrinking", "single"))


def allowed(size):
    barred = [set(pair) for pair in (*REFUSED, ALTERNATIVES)]
    every = itertools.combinations(FEATURES, size)
    return [each for each in every if not any(pair <= set(each) for pair in barred)]


def seeded_triples():
    triples = [each for each in allowed(3) if "limit" not in each]
    triples.sort(key=lambda each: random.Random(f"23 {each}").random())  # stable as features come
    own = [each for each in triples if len(built_from(each)) == 3]
    return (
        own[:OWN_BUILDS] + [each for each in triples if len(built_from(each)) < 3][:SHARED_BUILDS]
    )


def with_limit(combinations):
    return [(*each, "limit") for each in combinations if "limit" not in each]


KNOWN = {
    "moves-tail-budget-limit": "The budget never lets a long solve finish, so none is shortened.",
    "soft-duration-limit": "One plan costs 1.4 % more than the reference's; the cause is open.",
}


def cases():
    """Those that share a build are neighbours."""
    quick = with_limit((*built, each) for built in QUICK for each in AT_RUN_TIME)
    every = [*quick, *allowed(2), *with_limit(allowed(2) + seeded_triples())]
    for each in sorted(dict.fromkeys(every), key=built_from):
        marks = [] if each in quick else [pytest.mark.exhaustive]
        if reason := KNOWN.get("-".join(each)):
            marks.append(pytest.mark.xfail(strict=True, reason=reason))

        yield pytest.param(each, marks=marks, id="-".join(each))


@pytest.mark.parametrize("pair", REFUSED, ids="-".join)
def test_the_table_refuses(pair):
    with pytest.raises(InputError, match=re.escape(CONFLICTS[REFUSED[pair]].remedy)):
        new_controller(pair)


@pytest.mark.parametrize("features", list(cases()))
def test_the_promises_hold(features):
    has = set(features).__contains__
    found = [each for true in realisations(features) for each in check_loop(features, true)]
    statuses = [step.status for step, _ in found]
    hurried = has("budget") or has("deadline")

    assert sum(each in GOOD for each in statuses) >= len(found) / 3, statuses
    assert set(statuses) <= {*GOOD, "infeasible", "stopped_infeasible"}, statuses
    assert ("path_followed" if has("advanced") else "solved") in statuses
    if hurried and not has("advanced"):
        assert {"stopped_feasible", "stopped_infeasible"} & set(statuses)
    if has("limit"):
        assert min(margin for _, margin in found) < 1e-2, "The floor was never reached."
    if has("tail"):
        shortened = [step for step, _ in found if step.horizon < stages_left(features, 0)]
        assert any(step.status in GOOD for step in shortened)
