"""What the first release stored still opens, and what was written against it still runs."""

import copy
import csv
import json
import runpy
import shutil
import sys

import pytest
from numpy.testing import assert_allclose
from stored import files, keys
from support import BACKENDS, forestep, run

from forestep.gen import export, generate
from forestep.runtime import Controller, InputError, Settings


@pytest.fixture
def problem(release):
    return runpy.run_path(str(release.programs / "oven.py"))["problem"]


@pytest.mark.parametrize("backend", BACKENDS)
def test_its_solver_folders_give_the_same_answers(release, backend):
    words = [release.programs / "program.py", release.stored / backend]
    assert run(sys.executable, *words) == release.python(*words)


@pytest.mark.parametrize("backend", BACKENDS)
def test_its_solver_folders_refuse_what_came_later_and_can_be_copied(release, backend):
    controller = Controller.load(release.stored / backend)
    with pytest.raises(InputError, match=r"earlier forestep.*solver='interior'|acados back end"):
        controller.settings = Settings(solver="interior")
    assert controller.settings == Settings()
    controller.step([330, 320])
    twin = copy.copy(controller)
    assert twin.step([335, 322]).u == controller.step([335, 322]).u


def test_a_python_program_runs_unchanged(release):
    program = release.programs / "program.py"
    then, now = (
        json.loads(release.python(program)),
        json.loads(run(sys.executable, program, stderr=False)),
    )
    assert then.keys() == now.keys()
    for name in then:
        assert_allclose(now[name], then[name], rtol=1e-6, atol=1e-6, err_msg=name)


def test_a_c_program_runs_unchanged(release, problem, tmp_path):
    def numbers(folder):
        sources = [release.programs / "program.c", folder / "src/forestep.c"]
        flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-I", folder / "include"]
        run("cc", *flags, *sources, "-lm", "-o", tmp_path / "program")
        return [float(word) for word in run(tmp_path / "program").split()]

    then = numbers(release.stored / "export")
    assert len(then) == 14
    assert_allclose(numbers(export(problem, tmp_path / "now", backend="standalone")), then, 1e-6)


@pytest.mark.parametrize("kind", ["export", "hpipm"])
def test_writing_over_its_folders_leaves_nothing_stale_and_loses_nothing(
    release, problem, kind, tmp_path
):
    write = export if kind == "export" else generate
    old = shutil.copytree(release.stored / kind, tmp_path / "old")
    mine = {"notes.txt": b"mine", "src/sqp.c": b"/* edited; a later version has no such file */"}
    for name, content in mine.items():
        (old / name).write_bytes(content)
    for folder in (old, tmp_path / "new"):
        write(problem, out=folder, backend="standalone")
    now, fresh = files(old), files(tmp_path / "new")
    assert now.keys() == fresh.keys() | mine.keys()
    assert all(now[name] == content for name, content in mine.items())
    assert all(now[name] == fresh[name] for name in fresh if name.endswith((".c", ".h")))


def test_an_edit_in_its_export_stops_both_commands(release, problem, tmp_path):
    old = shutil.copytree(release.stored / "export", tmp_path / "old")
    (old / "CMakeLists.txt").write_text("mine")
    before = files(old)
    for write in (export, generate):
        with pytest.raises(InputError, match=r"CMakeLists.txt is in the way"):
            write(problem, out=old, backend="standalone")
    assert files(old) == before


def test_its_results_keep_their_keys_and_survive_a_second_run(release, tmp_path):
    results = shutil.copytree(release.stored / "results", tmp_path / "results")
    before = files(results)
    outputs = ["--csv", results / "run.csv", "--plot", results / "run.png"]
    for command, flags in {"design": [], "solve": [], "simulate": outputs}.items():
        words = [command, release.programs / "oven.py", "--backend", "standalone", *flags]
        code, now, _ = forestep(*words, "--json")
        then = json.loads(before[f"{command}.json"])
        assert code == 0 and now["format"] == then["format"] and keys(then) <= keys(now)
    assert_allclose(now["x"], then["x"], rtol=1e-4)
    headers = [
        next(csv.reader((results / name).read_text(encoding="utf-8").splitlines()))
        for name in ("run.csv", "run.csv.1.bak")
    ]
    assert headers[0] == headers[1]
    assert all((results / f"{n}.1.bak").read_bytes() == before[n] for n in ("run.csv", "run.png"))
