"""The benchmark's machinery: processes, tuning, verdicts and merged results."""

import ctypes
import importlib
import json
import os
import subprocess
import sys
import time
from typing import ClassVar

import numpy as np
import pytest
from support import ROOT, pendulum

from forestep.runtime import InputError
from forestep.study import Scenario
from forestep.study.bench import race
from forestep.study.bench.cases import BESIDE_FASTEST, Case
from forestep.study.bench.isolation import Isolated, Lost
from forestep.study.bench.laps import Lap
from forestep.study.bench.tuning import Tuner, stricter
from forestep.study.peers.base import CannotPose, Peer
from forestep.study.peers.nlp import Ipopt


class Unruly:
    def process(self):
        return os.getpid()

    def crash(self):
        ctypes.CDLL(None).abort()

    def leave(self):
        os.write(1, b"last words\n")
        os._exit(3)

    def spin(self):
        while True:
            pass

    def wait(self):
        time.sleep(60)

    def refuse(self):
        raise CannotPose("not this")


@pytest.mark.parametrize(
    ("method", "failure", "words"),
    [
        ("crash", Lost, "crashed .Abort"),
        ("leave", Lost, "exited with code 3, after: last words"),
        ("spin", Lost, "limit of 0.1 s|not answered"),
        ("wait", Lost, "not answered"),
        ("refuse", CannotPose, "not this"),
    ],
)
def test_a_process_that_is_lost_says_why_and_starts_anew(method, failure, words):
    isolated = Isolated(Unruly)
    first = isolated.call(10, "process")
    with pytest.raises(failure, match=words):
        isolated.call(0.1 if method in ("spin", "wait") else 10, method)
    second = isolated.call(10, "process")
    isolated.close()
    assert os.getpid() not in (first, second) and (first == second) == (failure is CannotPose)
    with pytest.raises(ProcessLookupError):
        os.kill(second, 0)


class Scripted:
    """A peer whose times and costs follow from its options."""

    class kind(Peer):
        OPTIONS: ClassVar = {
            "tolerance": (1e-6, 1e-7, 1e-8),
            "way": ("slow", "crash", "wrong", "fast"),
        }

    spent = 0.0

    def lap(self, options, steps, seconds, failures):
        if options["way"] == "crash":
            raise Lost("it crashed")
        each = {"slow": 2e-3, "wrong": 1e-5, "fast": 1e-3}[options["way"]]
        each *= -np.log10(options["tolerance"]) * int(options["integrator"][-1])
        cost = 1 + 500 * options["tolerance"] + (options["way"] == "wrong")
        cost += 1e-2 * (options["integrator"] == "rk4 x1")
        times = np.full(min(steps, int(seconds / each) + 1), each)
        self.spent += times.sum()
        return Lap(cost, 0, times, times, times, 1, 1, np.ones(len(times)))


@pytest.mark.parametrize(("steps", "tolerance"), [(10, 1e-7), (10_000, 1e-6)])
def test_tuning_finds_the_fastest_options_that_give_our_loop(steps, tolerance):
    """The start of a long loop need agree only roughly; the race then tries stricter options."""
    ours, integrators = Lap(1.0, 0, *np.ones((3, 1)), 1, 1), ["rk4 x1", "rk4 x2", "rk4 x4"]
    chosen = Tuner(Scripted(), steps, lambda steps: ours, integrators, 30).tune()
    assert chosen == {"integrator": "rk4 x2", "tolerance": tolerance, "way": "fast"}
    assert stricter("tolerance", chosen, Scripted.kind, integrators)[0] == pytest.approx(
        tolerance / 10
    )
    assert stricter("integrator", chosen, Scripted.kind, integrators) == ["rk4 x4"]


class Interpreted(Ipopt):
    OPTIONS: ClassVar = {name: values[:1] for name, values in Ipopt.OPTIONS.items()}
    RECIPES = ()

    def __init__(self, *arguments):
        super().__init__(*arguments, compiled=False)


class Crashing(Interpreted):
    def solve(self, root):
        os.abort()


@pytest.fixture(scope="module")
def raced():
    """A race, and the same again, in which no peer may be tuned."""
    case = Case(pendulum(horizon=8), "short", Scenario(steps=4), targets=BESIDE_FASTEST)
    rules = race.Rules(
        peers=("fatrop", "ipopt"), backends=("hpipm",), repeats=2, timed_builds=False
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(race.PEERS, "fatrop", ("fatrop", Crashing))
        patch.setitem(race.PEERS, "ipopt", ("IPOPT", Interpreted))
        first = race.race(case, rules, lambda text: None)
        patch.setattr(race, "Tuner", None)
        return first, race.race(case, rules, lambda text: None)


def test_a_crash_costs_one_row_and_tuning_is_remembered(raced):
    for result in raced:
        ours, peer = result["rows"]
        assert (ours["solver"], peer["solver"], peer["agrees"]) == ("hpipm", "IPOPT", True)
        assert "crashed" in result["left_out"]["fatrop"] and peer["repeats"] == 2
        assert [each["measured"] for each in result["targets"]] == [
            peer["step_seconds"]["mean"] / ours["step_seconds"]["mean"],
            peer["worst_warm_seconds"] / ours["worst_warm_seconds"],
        ]


@pytest.mark.parametrize(
    "wrong", [{"peers": ["x"]}, {"backends": ["x"]}, {"backends": ["acados"]}, {"limit": 0}]
)
def test_wrong_rules_are_refused(wrong):
    with pytest.raises(InputError):
        race.Rules(**wrong)


def plant_record(template, **peers):
    """Our mean is 1 ms; a peer is given as (mean in ms, change of cost)."""

    def row(like, name, mean, change):
        times = {"step_seconds": {"mean": mean / 1e3}, "worst_warm_seconds": mean / 500}
        return like | times | {"solver": name, "cost_change": change, "agrees": not change}

    ours, peer = template["rows"]
    rows = [row(ours, "hpipm", 1, 0), *(row(peer, name, *each) for name, each in peers.items())]
    case = template | {"rows": rows, "left_out": {}, "targets": []}
    return {"machine": "this one", "built_in": False, "cases": [case]}


def test_split_runs_are_merged_and_judged(raced, tmp_path, monkeypatch):
    plants = {
        "battery": plant_record(raced[0], fatrop=(4, 0), IPOPT=(9, 0)),
        "kite": plant_record(raced[0], fatrop=(2, 0.3), IPOPT=(16, 0)),
        "vtol": plant_record(raced[0], fatrop=(2, 0.3), IPOPT=(27, -0.01)),
    }
    command = [sys.executable, ROOT / "benchmarks/loops.py", "--show", "--json", "all.json"]
    for name, plant in plants.items():
        (tmp_path / name).write_text(json.dumps({"program": "loops.py", "plants": {name: plant}}))
        command += ["--from", name]
    done = subprocess.run(
        [*command, "--plot", "a.png"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "no peer gives our loop; the nearest costs -1.0e-02" in done.stdout, done.stderr
    assert json.loads((tmp_path / "all.json").read_text())["summary"] == {
        "cases": 3,
        "counted": 2,
        "geometric_mean": pytest.approx(8),
        "met": False,
        "with_nearest": pytest.approx(12),
        "worst_plant": "battery",
        "worst_ratio": pytest.approx(4),
    }
    assert (tmp_path / "a.png").stat().st_size
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    assert importlib.import_module("standings").profile(plants, "mean") == {
        "forestep": [1, 1],
        "fastest peer": [4, 16],
        "fatrop": [4, np.inf],
        "IPOPT": [9, 16],
    }
