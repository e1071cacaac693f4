"""What the second release stored still opens, and what was written against it still runs."""

import csv
import dataclasses
import json
import math
import shutil
import sys

import pytest
from numpy.testing import assert_allclose
from stored import files, keys
from support import BACKENDS, forestep, run

from forestep.runtime import Controller, InputError
from forestep.runtime.controller import manifest_of

exhaustive = pytest.mark.exhaustive
FOLDERS = ["kiln", "crane", *(pytest.param(each, marks=exhaustive) for each in BACKENDS)]
STARTS = {"kiln": [0.5, 0.5], "crane": [1, 0]} | {each: [330, 320] for each in BACKENDS}
# The crane is in single precision, whose tolerance is 1e-4.
ACCURACY = {"kiln": {"rtol": 1e-6, "atol": 1e-6}, "crane": {"rtol": 2e-3, "atol": 2e-3}}


def write(second, command, plant, out):
    code, _, error = forestep(command, *second.words(plant), "--out", out)
    assert code == 0, error
    return out


@pytest.mark.parametrize("plant", FOLDERS)
def test_its_solver_folders_give_the_same_answers(second, plant):
    first_program = second.programs.with_name("written_for_the_release") / "program.py"
    words = [first_program] if plant in BACKENDS else [second.programs / "program.py", plant]
    words.append(second.folder("generate", plant))
    assert run(sys.executable, *words) == second.python(*words)


@pytest.mark.parametrize("plant", FOLDERS)
def test_nothing_in_its_manifests_is_passed_over(second, plant):
    folder = second.folder("generate", plant)
    stored = json.loads((folder / "solver.json").read_text(encoding="utf-8"))
    opened = json.loads(json.dumps(dataclasses.asdict(manifest_of(Controller.load(folder)))))
    assert stored.pop("format") == 2 and stored.pop("checksum")
    assert {key: opened.get(key) for key in stored} == stored


@pytest.mark.parametrize("plant", FOLDERS)
def test_its_solver_folders_have_no_evidence_and_cannot_be_saved(second, plant):
    controller = Controller.load(second.folder("generate", plant))
    step = controller.step(STARTS[plant])
    assert step.status == "solved" and set(controller.inputs) < step.limits.keys()
    for report in (step.certificate, *step.limits.values()):
        assert all(map(math.isnan, dataclasses.astuple(report)))
    with pytest.raises(InputError, match=r"earlier forestep, which had no save\(\). Generate it"):
        controller.save()
    assert controller.step(STARTS[plant]).status == "solved"


@pytest.mark.parametrize("plant", ["kiln", pytest.param("crane", marks=exhaustive)])
def test_a_python_program_runs_unchanged(second, plant):
    words = [second.programs / "program.py", plant]
    then, now = json.loads(second.python(*words)), json.loads(run(sys.executable, *words))
    assert then.keys() == now.keys()
    for name in then:
        assert_allclose(now[name], then[name], **ACCURACY[plant], err_msg=name)


@exhaustive
def test_a_c_program_runs_unchanged(second, tmp_path):
    def numbers(folders):
        sources = [each for folder in folders for each in (folder / "src").glob("*.c")]
        flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", *(f"-I{f}/include" for f in folders)]
        run("cc", *flags, second.programs / "program.c", *sources, "-lm", "-o", tmp_path / "run")
        return {p: [float(word) for word in run(tmp_path / "run", p).split()] for p in ACCURACY}

    then = numbers([second.folder("export", plant) for plant in ACCURACY])
    now = numbers([write(second, "export", plant, tmp_path / plant) for plant in ACCURACY])
    assert [len(each) for each in then.values()] == [28, 8]
    for plant, accuracy in ACCURACY.items():
        assert_allclose(now[plant], then[plant], **accuracy, err_msg=plant)


@exhaustive
@pytest.mark.parametrize(("command", "plant"), [("export", "kiln"), ("generate", "crane")])
def test_writing_over_its_folders_leaves_nothing_stale_and_loses_nothing(
    second, command, plant, tmp_path
):
    old = shutil.copytree(second.folder(command, plant), tmp_path / "old")
    (edited,) = old.glob("src/nlp/stopping.*")  # a later version has no such file
    mine = {"notes.txt": b"mine", str(edited.relative_to(old)): b"/* edited */"}
    for name, content in mine.items():
        (old / name).write_bytes(content)
    now, fresh = (files(write(second, command, plant, out)) for out in (old, tmp_path / "new"))
    assert now.keys() == fresh.keys() | mine.keys() | {"src/nlp"}
    assert all(now[name] == content for name, content in mine.items())
    assert all(now[name] == fresh[name] for name in fresh if name.endswith((".c", ".h")))


@exhaustive
def test_an_edit_in_its_export_is_not_overwritten(second, tmp_path):
    old = shutil.copytree(second.folder("export", "kiln"), tmp_path / "old")
    (old / "CMakeLists.txt").write_text("mine")
    before = files(old)
    code, _, error = forestep("export", *second.words("kiln"), "--out", old)
    assert code == 2 and "CMakeLists.txt is in the way" in error and files(old) == before


def header(path):
    return next(csv.reader(path.read_text(encoding="utf-8").splitlines()))


def test_its_results_keep_their_keys_and_are_replaced_without_a_copy(second, tmp_path):
    results = shutil.copytree(second.results(), tmp_path / "results")
    before, columns = files(results), header(results / "run.csv")
    outputs = ["--csv", results / "run.csv", "--plot", results / "run.png"]
    for command, flags in {"design": [], "solve": [], "simulate": outputs}.items():
        code, now, _ = forestep(command, *second.words("kiln"), *flags, "--json")
        then = json.loads(before[f"{command}.json"])
        assert code == 0 and now["format"] == then["format"] and keys(then) <= keys(now)
    assert_allclose(now["x"], then["x"], rtol=1e-2)  # most samples are shortened
    after = files(results)
    assert ".forestep-results.json" in before and after.keys() == before.keys()
    assert after["run.csv"] != before["run.csv"] and header(results / "run.csv") == columns


def test_an_edit_in_its_results_is_not_overwritten(second, tmp_path):
    results = shutil.copytree(second.results(), tmp_path / "results")
    with (results / "run.csv").open("a") as file:
        file.write("my note")
    before = files(results)
    code, _, error = forestep("simulate", *second.words("kiln"), "--csv", results / "run.csv")
    assert code == 2 and "run.csv is in the way" in error and files(results) == before
