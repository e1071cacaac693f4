"""The command, as a user runs it."""

import csv
import shlex

import matplotlib.image
import pytest
from numpy.testing import assert_allclose
from support import ROOT, forestep

from forestep.gen.compile.toolchain import find_compiler
from forestep.runtime import Controller

PLANT_FILE = f"""
import sys
sys.path.append({str(ROOT / "tests")!r})
from support import pendulum
from forestep.gen import Adaptive
from forestep.study import Scenario
print("chatter")
problem = pendulum(unit='$\\\\frac, "°"', horizon=Adaptive(3, 25))
scenario = Scenario(steps=6, noise=1e-4, start=[0.3, 0])
"""


@pytest.fixture
def plant(tmp_path):
    (tmp_path / "plant.py").write_text(PLANT_FILE, encoding="utf-8")
    return tmp_path / "plant.py"


def is_picture(path):
    return matplotlib.image.imread(path).std() > 0.05


def test_list():
    code, data, _ = forestep("list", "--json")
    assert code == 0 and len(data["plants"]) == 7
    assert "williams_otto" in forestep("list")[1]


def test_design(tmp_path):
    code, data, _ = forestep("design", "economou_cstr", "--json", "--plot", tmp_path / "bound.png")
    assert code == 0 and {"steady_state", "P", "K", "M", "q", "region"} <= data.keys()
    assert is_picture(tmp_path / "bound.png")
    text = forestep("design", "williams_otto")[1]
    assert "checked  terminal law" in text and "not assured  steady state" in text


def test_solve_and_its_exit_codes():
    code, data, _ = forestep("solve", "spring_damper", "--x0", "-4,4", "--json")
    assert (code, data["status"], data["u0"]) == (0, "solved", [-6])
    assert data["objective"] == pytest.approx(1517.24310) and data["iterations"] > 0
    code, data, _ = forestep("solve", "spring_damper", "--horizon", 4, "--json")
    assert (code, data["status"], data["objective"]) == (1, "infeasible", None)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve wiliams_otto", "Did you mean 'williams_otto'"),
        ("solve missing.py", "no file missing.py"),
        ("solve williams_otto --x0 1,2", "wrong length"),
        ("solve economou_cstr --x0 0.5,nan,400", "'C_B' is NaN"),
        ("solve economou_cstr --horizon 0", "whole number"),
        ("solve economou_cstr --horzon 3", "Unrecognized arguments"),
        ("solve quad_tank --backend acados", "Use the hpipm"),
        ("generate quad_tank --robust-horizon full", "nodes, and the limit is"),
        ("simulate economou_cstr --plot nowhere/a.png", "cannot be written"),
        ("simulate economou_cstr --plot a.doc", "Unknown plot file type"),
        ("compare exothermic_cstr", "horizon is fixed"),
    ],
)
def test_wrong_input_exits_with_2(words, message):
    code, data, error = forestep(*words.split(), "--json")
    assert code == 2 and message in data["error"]
    assert error == f"error: {data['error']}\n"


def test_an_error_in_a_plant_file_has_its_line(tmp_path):
    (tmp_path / "bad.py").write_text(
        "from forestep.gen import Problem\n\nProblem('a', sample_tim=1)\n"
    )
    code, _, error = forestep("design", tmp_path / "bad.py")
    assert (
        code == 2
        and "bad.py, line 3" in error
        and "sample_tim" in error
        and "Traceback" not in error
    )


def test_simulate_a_plant_file(plant, tmp_path):
    outputs = ["--csv", tmp_path / "run.csv", "--plot", tmp_path / "run.png"]
    code, data, error = forestep(
        "simulate", plant, "--noise", "--advanced-step", "corrector", *outputs, "--json"
    )
    assert (code, data["format"]) == (0, 1)
    chatter, warning = error.splitlines()
    assert chatter == "chatter"
    assert warning.startswith("warning: The plant crosses the limit 'power'")
    assert all(
        len(data[key]) == 6
        for key in ("x", "u", "horizon", "status", "step_seconds", "feedback_seconds")
    )
    assert data["x"][0] == [0.3, 0] and data["horizon"][-1] < 25
    assert all(
        0 < a < b for a, b in zip(data["feedback_seconds"], data["step_seconds"], strict=True)
    )
    with open(tmp_path / "run.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row['x.angle [$\\frac, "°"]']) for row in rows] == [x[0] for x in data["x"]]
    assert is_picture(tmp_path / "run.png")
    assert set(forestep("simulate", plant, "--fixed", "--json")[1]["horizon"]) == {25}


@pytest.mark.optimised
def test_compare(tmp_path):
    code, data, _ = forestep(
        "compare", "williams_otto", "--noise", "--plot", tmp_path / "a.png", "--json"
    )
    assert code == 0 and is_picture(tmp_path / "a.png")
    assert_allclose(
        [data[key]["cost"] for key in ("fixed", "adaptive")],
        [-4504.219909, -4504.219903],
        rtol=1e-9,
    )


def test_generate_and_export(plant, tmp_path):
    assert forestep("generate", plant, "--out", tmp_path / "solver", "--solver", "feasible")[0] == 0
    assert Controller.load(tmp_path / "solver").settings.solver == "feasible"
    assert forestep("export", plant, "--out", tmp_path / "c", "--backend", "standalone")[0] == 0
    assert "{0.3, 0.0}" in (tmp_path / "c/test/recording.h").read_text()


def test_precision(tmp_path):
    code, data, _ = forestep(
        "precision", "exothermic_cstr", "--steps", 30, "--plot", tmp_path / "a.png", "--json"
    )
    assert code == 0 and is_picture(tmp_path / "a.png")
    iterations = [rule["iterations"] for rule in data["rules"]]
    assert len(iterations) == 10 and iterations[:9] == sorted(iterations[:9])


@pytest.mark.long
def test_bench_rows_agree(plant, tmp_path, monkeypatch):
    compiler = tmp_path / "cc"  # the peers ask for -O2, whatever CFLAGS says
    compiler.write_text(f'#!/bin/sh\nexec {shlex.join(find_compiler())} "$@" -O0\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", shlex.quote(str(compiler)))
    flags = [
        "--steps",
        4,
        "--repeats",
        1,
        "--tuning",
        0.5,
        "--peers",
        "acados,fatrop,ipopt,do-mpc-default",
        "--json",
    ]
    code, data, _ = forestep("bench", "economou_cstr", *flags, "--plot", tmp_path / "a.png")
    assert code == 0 and is_picture(tmp_path / "a.png")
    agreeing = {row["solver"] for row in data["cases"][0]["rows"] if row["agrees"]}
    assert agreeing >= {"hpipm", "standalone", "acados", "acados SQP", "fatrop", "IPOPT"}
    flags = ["--repeats", 1, "--tuning", 0.5, "--backends", "hpipm", "--peers", "acados,ipopt"]
    code, text, _ = forestep("bench", plant, *flags)
    assert code == 0 and "| IPOPT" in text and "| acados SQP" in text
