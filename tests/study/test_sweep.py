"""Sweeps: what they report, and that the executor does not matter."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from support import example, forestep, pendulum

from forestep.gen import Adaptive
from forestep.runtime.reasons import REASONS, SHORT
from forestep.study import Scenario, sweep
from forestep.study.horizons import long_rows, remedies, shares
from forestep.study.sweeps import dask_executor


def tank_sweep(**options):
    problem, scenario = example("tank")
    result = sweep(problem, replace(scenario, steps=25), runs=6, progress=False, **options)
    for variant in result["variants"]:
        times = variant.pop("step_seconds")
        assert 0 < times["median"] <= times["p99"] <= times["worst"]
    return result


def test_runs_differ_from_each_other_but_not_with_the_executor():
    result = tank_sweep()
    assert len({run["cost"] for run in result["variants"][0]["runs"]}) == 6
    with ThreadPoolExecutor(2) as threads:
        assert tank_sweep(executor=threads) == result
    assert tank_sweep(seed=1) != result


def test_a_local_dask_cluster_gives_the_same():
    pytest.importorskip("distributed", reason="the `dask` extra is not installed")
    with dask_executor("local") as executor:
        on_dask = tank_sweep(executor=executor)
    assert on_dask == tank_sweep()


def test_advice_is_the_shortest_horizon_that_does_as_well():
    result = tank_sweep(min_horizons=[3, 6], region_factors=[1])
    fixed, short, long = result["variants"]
    assert short["mean_horizon"] < long["mean_horizon"] < fixed["mean_horizon"] == 40
    assert result["advice"] == {"min_horizon": 3, "region_factor": 1}
    narrow = tank_sweep(region_factors=[0.01])["variants"][1]
    assert narrow["mean_horizon"] > short["mean_horizon"]


def test_failures_and_violations_are_reported():
    scenario = Scenario(steps=5, pulses={2: [0, 5.0]})
    variant = sweep(pendulum(), scenario, runs=2, horizon=Adaptive(3, 25), progress=False)[
        "variants"
    ][0]
    assert variant["failures"] >= 2 and variant["violations"]["speed"] > 3
    assert "'speed' is" in variant["runs"][0]["message"]


@pytest.mark.optimised
def test_the_command_has_a_progress_bar():
    code, text, error = forestep(
        "sweep", "williams_otto", "--runs", 2, "--steps", 5, "--spread", 0.01
    )
    assert code == 0 and "Advice" in text and "4/4" in error


def test_reasons_are_listed_by_stretch_and_the_frequent_ones_get_a_remedy():
    reasons = ["start", *["far"] * 3, *["tail"] * 10, "far", "news", *["region"] * 4]
    rows = [(row["long"], row["samples"], row["at steps"]) for row in long_rows(reasons)]
    assert rows == [("far", 4, "1-3, 14"), ("start", 1, "0"), ("news", 1, "15")]
    assert list(remedies(shares(Counter(reasons)))) == ["far"]
    assert remedies(dict.fromkeys(REASONS, 1.0)).keys() == REASONS.keys() - {"start", *SHORT}
