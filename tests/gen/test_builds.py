"""The cache, solver folders, and living in one process with CasADi."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pytest
from support import ROOT, pendulum, run

from forestep.gen import Adaptive, generate
from forestep.gen.codegen import retargeting
from forestep.gen.compile import publish, toolchain
from forestep.runtime import BuildError, Controller, InputError

SMALL = {"horizon": Adaptive(3, 25)}


def environment(**more):
    path = [str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(path), **more}


def answer(controller):
    return controller.step([0.1, 0.0]).u[0]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(generate(pendulum(), **SMALL).folder, tmp_path / "solver")


def test_nothing_is_designed_or_built_when_nothing_changed(monkeypatch):
    first = generate(pendulum(), **SMALL)
    monkeypatch.setattr(retargeting, "Design", None)
    monkeypatch.setattr(toolchain, "build", None)
    assert generate(pendulum(), **SMALL).folder == first.folder


def test_a_changed_constant_is_never_served_from_the_cache(folder):
    before = generate(pendulum(), out=folder, **SMALL)
    after = generate(pendulum(gain=1 + 1e-9), out=folder, **SMALL)
    assert 0 < abs(answer(after) - answer(before)) < 1e-8
    assert len(list(folder.glob("*.so"))) == 1


@pytest.mark.parametrize("backend", ["hpipm", "acados"])
def test_two_processes_build_at_once_under_an_awkward_path(tmp_path, backend):
    place = tmp_path / "mes réglages d'été"
    (place / "tmp").mkdir(parents=True)
    script = (
        "from support import *; from forestep.gen import generate;"
        f"print(generate(pendulum(), horizon=5, backend='{backend}').step([0.1, 0]).status)"
    )
    options = {
        "cwd": place,
        "env": environment(TMPDIR=str(place / "tmp")),
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
    }
    both = [subprocess.Popen([sys.executable, "-c", script], **options) for _ in range(2)]
    assert [each.communicate()[0] for each in both] == [b"solved\n"] * 2
    assert len(list((place / "build").iterdir())) == 1


def test_a_failed_build_leaves_the_last_good_solver(folder, monkeypatch):
    expected = answer(Controller.load(folder))
    monkeypatch.setenv("CFLAGS", "-no-such-flag")
    with pytest.raises(BuildError, match="could not be compiled"):
        generate(pendulum(gain=2), out=folder)
    assert answer(Controller.load(folder)) == expected


def test_a_build_killed_while_it_writes_leaves_the_last_good_solver(folder):
    expected = answer(Controller.load(folder))
    script = f"""
import os, pathlib
from support import pendulum
from forestep.gen import generate
rename = pathlib.Path.replace
def rename_or_die(a, b):
    os.kill(os.getpid(), 9) if b.name == "solver.json" else rename(a, b)
pathlib.Path.replace = rename_or_die
generate(pendulum(gain=2), horizon=4, out={str(folder)!r})
"""
    assert (
        subprocess.run([sys.executable, "-c", script], env=environment()).returncode
        == -signal.SIGKILL
    )
    assert answer(Controller.load(folder)) == expected
    assert answer(generate(pendulum(gain=2), horizon=4, out=folder)) != expected
    assert len(list(folder.glob("*.so"))) == 1


def rewrite(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda f: (f / "solver.json").unlink(), "no solver in"),
        (lambda f: (f / "solver.json").write_text('{"form'), "damaged: solver.json cannot be read"),
        (lambda f: rewrite(f / "solver.json", format=7), "format version 7.*Upgrade forestep"),
        (
            lambda f: rewrite(f / "solver.json", max_nodes=2),
            "damaged: solver.json has been changed",
        ),
        (lambda f: next(f.glob("*.so")).write_bytes(b"\x7fELF"), "damaged: lib.* has been changed"),
        (lambda f: shutil.rmtree(f / "third_party"), "damaged: third_party.* is missing"),
    ],
)
def test_a_damaged_folder_is_refused(folder, damage, words):
    damage(folder)
    with pytest.raises(BuildError, match=words):
        Controller.load(folder)


def test_generating_again_repairs_a_damaged_folder_and_keeps_what_was_there(folder):
    expected, library = answer(Controller.load(folder)), next(folder.glob("*.so"))
    for path in (library, folder / "solver.json"):
        path.unlink()  # the library is loaded
        path.write_text("damaged")
    assert answer(generate(pendulum(), out=folder, **SMALL)) == expected
    assert [path.read_text() for path in folder.glob("*.1.bak")] == ["damaged"] * 2


def test_generate_never_loses_an_edit(folder):
    (folder / "src/model.h").write_text("mine")
    with pytest.raises(InputError, match=r"model.h is in the way"):
        generate(pendulum(), horizon=3, out=folder)
    assert (folder / "src/model.h").read_text() == "mine"


def test_a_foreign_file_is_never_overwritten(tmp_path):
    publish.publish(tmp_path, {"a": "1", "b/c": "2"})
    (tmp_path / "a").write_text("edited")
    (tmp_path / "d").write_text("mine")
    for name in ("a", "d", "d/e"):
        with pytest.raises(InputError, match="in the way"):
            publish.publish(tmp_path, {"b/c": "3", name: "4"})
    assert (tmp_path / "b/c").read_text() == "2"
    publish.publish(tmp_path, {"f": "5"})
    assert [(tmp_path / name).exists() for name in ("a", "b/c", "d", "f")] == [
        True,
        False,
        True,
        True,
    ]


FATROP = """
import casadi as ca
w = ca.SX.sym("w", 3)
nlp = {"x": w, "f": ca.sumsqr(w), "g": w[2] - w[0] - w[1] - 3}
options = {"structure_detection": "auto", "equality": [True]}
options |= {"fatrop.print_level": 0, "print_time": False}
assert abs(ca.nlpsol("s", "fatrop", nlp, options)(lbg=0, ubg=0)["x"][2] - 1) < 1e-6
"""
OURS = """
from forestep.runtime import Controller
step = Controller.load(folder).step([1.0, 0.0])
assert (step.status, step.fallbacks) == ("solved", ()) and abs(step.objective - objective) < 1e-9
"""


@pytest.mark.parametrize(
    "order", [FATROP + OURS + FATROP, OURS + FATROP + OURS], ids=["after", "before"]
)
def test_fatrop_and_our_hpipm_share_a_process(order):
    controller = generate(pendulum(), backend="acados", **SMALL)
    known = (
        f"folder, objective = {str(controller.folder)!r}, {controller.step([1.0, 0.0]).objective}\n"
    )
    assert run(sys.executable, "-c", known + order + "print('done')") == "done\n"


def test_a_moved_solver_runs_without_casadi(folder):
    script = (
        "import sys; from forestep.runtime import Controller;"
        f"print(Controller.load({str(folder)!r}).step([0.1, 0]).status,"
        "{'casadi', 'scipy', 'jinja2', 'forestep.gen'} & set(sys.modules))"
    )
    assert run(sys.executable, "-c", script) == "solved set()\n"
