"""A result never takes the place of a file that forestep did not write as it is."""

import os

import pytest
from support import ROOT, forestep

from forestep.runtime import InputError
from forestep.study.result_files import check_result_path, write_result


def test_its_own_result_is_replaced_until_it_is_edited(tmp_path):
    path = tmp_path / "run.csv"
    for content in (b"step,time [s]\n1", b"step,time [s]\n2"):
        check_result_path(path)
        write_result(path, content)
    assert [each.read_bytes() for each in tmp_path.glob("run*")] == [content]
    path.write_bytes(content + b",my note")
    with pytest.raises(InputError, match=r"run.csv is in the way.*choose another name"):
        check_result_path(path)


def test_from_python_what_is_in_the_way_is_kept_under_a_new_name(tmp_path):
    path = tmp_path / "run.csv"
    for n in (1, 2):
        path.write_text(f"mine {n}")
        with pytest.warns(UserWarning, match=f"kept as run.csv.{n}.bak"):
            write_result(path, b"result")
    kept = [each.read_text() for each in sorted(tmp_path.glob("run*"))]
    assert kept == ["result", "mine 1", "mine 2"]


def test_open_files_pipes_and_links_are_written_through(tmp_path):
    with open(tmp_path / "empty", "w+b") as file:
        (tmp_path / "link").symlink_to("empty")
        write_result(tmp_path / "link", b"one")
        assert file.read() == b"one"
    reading, writing = os.pipe()
    write_result(f"/dev/fd/{writing}", b"two")
    assert os.read(reading, 9) == b"two"
    os.close(reading)
    os.close(writing)


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("design --plot a.png", "a.png"),
        ("simulate --csv a.csv", "a.csv"),
        ("compare --csv a.csv", "a-adaptive.csv"),
        ("compare", "tank-compare.png"),
        ("precision", "tank-precision.png"),
        ("bench --plot a.pdf", "a.pdf"),
    ],
)
def test_every_command_refuses_before_its_work(words, name, tmp_path):
    (tmp_path / name).write_text("mine")
    command, *flags = words.split()
    code, _, error = forestep(command, ROOT / "examples/tank.py", *flags, cwd=tmp_path)
    assert code == 2 and f"{name} is in the way" in error
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
