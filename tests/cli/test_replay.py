"""`forestep replay`, and the other commands on a plant with sensors."""

import csv
import json
import runpy
import tracemalloc

import matplotlib.image
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT

from forestep.cli import main
from forestep.gen import generate
from forestep.study import spool
from forestep.study.replay import replay_log

PLANT = ROOT / "tests/study/sensed.py"
SENSED = runpy.run_path(str(PLANT))


@pytest.fixture
def forestep(capfd):
    """The exit code, and the output: parsed if it is JSON, and the error if there is one."""

    def command(name, *words):
        code = main([name, str(PLANT), *map(str, words)])
        out, error = capfd.readouterr()
        return code, json.loads(out) if "--json" in words else out or error

    return command


def write_log(path, rows, names="time,probe,mean,heat,sun"):
    lines = (",".join("" if np.isnan(each) else str(each) for each in row) for row in rows)
    path.write_text("\n".join([names, *lines]))
    return path


def is_picture(path):
    return matplotlib.image.imread(path).std() > 0.05


def test_a_log_with_gaps_gives_the_textbook_estimates(forestep, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_BLOCK", 200)  # so that every list comes in several parts
    random = np.random.default_rng(0)
    y, heat, sun = random.normal(1, 0.1, (60, 2)), *random.normal(0, 0.1, (2, 60))
    y[random.random((60, 2)) < 0.2] = np.nan
    y[20:25], heat[20:25], sun[20:25], heat[40] = np.nan, heat[19], sun[19], heat[39]
    rows, kept = np.c_[5 * np.arange(60), y, heat, sun], np.r_[:20, 25:60]
    rows[40, 3], rows[50, 1], y[50, 0] = np.nan, 99.0, np.nan  # a held input, and an outlier
    outputs = ["--csv", tmp_path / "out.csv", "--plot", tmp_path / "out.png"]
    code, data = forestep("replay", write_log(tmp_path / "a.csv", rows[kept]), *outputs, "--json")
    assert (code, data["rows"], data["gaps"], data["step"]) == (0, 55, 5, kept.tolist())
    estimate, spread, innovation = (each[kept] for each in SENSED["textbook"](y, heat, sun))
    assert_allclose(np.c_[data["x"], data["parameters"]], estimate, atol=1e-9)
    assert_allclose(data["spread"], spread, rtol=1e-8)
    assert np.ravel(data["applied"]).tolist() == heat[kept].tolist()
    errors, probe = innovation[~np.isnan(innovation[:, 0]), 0][1:], data["predictions"]["probe"]
    assert_allclose([probe["bias"], probe["rms"]], [errors.mean(), np.sqrt(np.mean(errors**2))])
    assert probe["rejected"] == 1 and data["estimate_status"][45] == "rejected"
    with open(tmp_path / "out.csv", encoding="utf-8", newline="") as file:
        assert [[float(row["u.heat"])] for row in csv.DictReader(file)] == data["u"]
    assert is_picture(tmp_path / "out.png")


def test_the_replay_of_a_loop_advises_what_the_loop_did(forestep, tmp_path):
    path = tmp_path / "loop.csv"
    code, loop = forestep("simulate", "--noise", "--fixed", "--csv", path, "--json")
    again = forestep("replay", path, "--horizon", 12, "--json")[1]
    assert code == 0 and again["notes"][0].startswith("Columns not used: 'step'")
    assert_allclose(again["u"], loop["u"], atol=1e-6)
    assert_allclose(np.c_[again["x"], again["parameters"]], loop["estimate"], atol=1e-9)
    assert forestep("replay", path, "--csv", path)[1].startswith(f"error: {path} is the log itself")


def test_a_sensor_that_the_model_cannot_explain_is_named(forestep, tmp_path):
    rows = [[5 * k, 1 + 0.6 * (-1) ** k, np.nan, 0.2] for k in range(30)]
    code, text = forestep("replay", write_log(tmp_path / "a.csv", rows, "t,probe,mean,heat"))
    assert code == 0 and "probe is predicted" in text and "mean is predicted" not in text


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0,1,1,On", "'On' in the column 'heat' stands for a value"),
        ("0,1,1,Bad", "the input 'heat' has no number"),
        ("0,Bad,,1", "no measurement has a number"),
    ],
)
def test_a_log_without_numbers_is_refused(forestep, tmp_path, row, message):
    (tmp_path / "a.csv").write_text(f"time,probe,mean,heat\n{row}\n")
    code, data = forestep("replay", tmp_path / "a.csv", "--json")
    assert code == 2 and message in data["error"]


def test_memory_does_not_grow_with_the_log(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_BLOCK", 500)
    controller, peaks = generate(SENSED["problem"]), []
    for count in (10, 400, 1600):  # the first fills the caches
        path = write_log(tmp_path / "a.csv", [[5 * k, 0.5, 0.4, 0.1, 0] for k in range(count)])
        tracemalloc.start()
        result = replay_log(controller, path)
        result.write_csv(tmp_path / "out.csv")
        assert sum(map(len, result.as_dict()["x"])) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 1200 * 8 * result.table.width / 2  # half of the bare numbers


def test_design_shows_the_estimator_that_the_flag_chose(forestep):
    about = forestep("design", "--estimator", "mhe:4", "--json")[1]["estimator"]
    assert (about["samples"], about["spread"]) == (4, [0.5] * 3)
    assert "Estimator: Kalman filter, from probe, mean" in forestep("design")[1]
    assert "is not kalman, mhe" in forestep("design", "--estimator", "ukf")[1]
    assert "belongs to an adaptive horizon" in forestep("design", "--tail", "--horizon", 5)[1]


def test_compare_shows_estimates_and_reasons(forestep, tmp_path):
    code, text = forestep("compare", "--noise", "--plot", tmp_path / "a.png")
    assert code == 0 and is_picture(tmp_path / "a.png")
    assert "adaptive: estimated" in text and "There was no plan to go on from." in text
