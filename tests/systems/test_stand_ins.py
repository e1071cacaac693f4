"""The ways that Windows and macOS take, as far as Linux can go them."""

import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import forestep, pendulum

from forestep.gen.compile import publish, toolchain
from forestep.gen.describe import backends
from forestep.runtime import BuildError, machine
from forestep.study import Scenario, processes
from forestep.study.bench import cases, race


def test_numpy_knows_of_avx2_what_linux_does(monkeypatch):
    expected = machine.has_avx2()
    monkeypatch.setattr(sys, "platform", "darwin")
    assert machine.has_avx2.__wrapped__() == expected


def test_a_cpu_without_avx2_has_standalone_as_its_default(monkeypatch):
    monkeypatch.setattr(backends, "architecture", lambda: "x86_64")
    monkeypatch.setattr(backends, "has_avx2", lambda: False)
    assert backends.usable_backends() == ("standalone",)


def test_another_systems_solver_is_refused_by_name():
    with pytest.raises(BuildError, match="built for Windows"):
        machine.open_library(Path("libtank.dll"))


@pytest.mark.parametrize("hidden", [{}, {"fcntl": None}], ids=["folder", "file"])
def test_a_lock_lets_one_in_at_a_time(hidden, tmp_path, monkeypatch):
    pytest.importorskip("filelock")
    for name, value in hidden.items():
        monkeypatch.setitem(sys.modules, name, value)
    inside = threading.Lock()

    def enter(_):
        with publish.locked(tmp_path):
            alone = inside.acquire(blocking=False)
            time.sleep(0.01)
            inside.release()
        return alone

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(enter, range(8)))


@pytest.mark.parametrize(("system", "first"), [("linux", "cc"), ("darwin", "zig")])
def test_off_linux_zig_comes_before_a_cc_that_may_be_a_stub(system, first, monkeypatch):
    monkeypatch.delenv("CC")
    monkeypatch.setattr(shutil, "which", lambda name: name)
    monkeypatch.setattr(toolchain, "find_zig", lambda: ["zig", "cc"])
    monkeypatch.setattr(sys, "platform", system)
    assert toolchain.find_compiler()[0] == first


def test_a_windows_path_in_cc_keeps_its_backslashes(monkeypatch):
    monkeypatch.setenv("CC", r'"C:\Program Files\gcc.exe" -IC:\new')
    monkeypatch.setattr(sys, "platform", "win32")
    assert toolchain.words_of("CC") == [r"C:\Program Files\gcc.exe", r"-IC:\new"]


@pytest.mark.outside
def test_a_letter_that_the_code_page_lacks_is_escaped(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    code, output, _ = forestep("generate", "economou_cstr", "--out", tmp_path / "Δ")
    assert code == 0 and output.endswith("\\u0394\n")


@pytest.mark.outside
def test_the_peers_run_in_processes_that_were_not_forked(monkeypatch):
    pytest.importorskip("loky")
    monkeypatch.setattr(processes, "FORKS", False)
    rules = race.Rules(
        peers=["ipopt"], backends=["standalone"], repeats=1, tuning=0.1, timed_builds=False
    )
    case = next(iter(cases.cases_for(pendulum(horizon=5), Scenario(steps=4), False)))
    rows = race.race(case, rules, lambda text: None)["rows"]
    assert [(row["solver"], row["agrees"]) for row in rows][-1] == ("IPOPT", True)
