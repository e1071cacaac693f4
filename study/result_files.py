"""Writes a CSV file or a plot without losing what was there before."""

import csv
import io
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from forestep.gen.compile.publish import (
    digest,
    locked,
    read_ledger,
    replacing,
    set_aside,
    write_ledger,
)
from forestep.runtime.errors import InputError

PathLike = str | os.PathLike[str]
_LEDGER = ".forestep-results.json"
# Where a spreadsheet may begin a formula: it parts cells at ; or a tab in some countries.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@])""")
_LARGEST_PLOT = 1 << 26  # bytes


def check_result_path(path: PathLike) -> None:
    """Refuse, before the work, a place that cannot be written to or holds someone else's file."""
    real = Path(path).resolve()
    if _is_stream(Path(path)):
        return
    if real.is_dir() or not real.parent.is_dir() or not os.access(real.parent, os.W_OK):
        raise InputError(f"{path} cannot be written. Name a file in a folder that exists.")
    if not _is_replaceable(real) and not _is_unlisted_result(real):
        raise InputError(
            f"{path} is in the way, and forestep did not write it as it is now. Nothing was "
            "changed. Move it, or choose another name."
        )


def write_result(path: PathLike, content: bytes | IO[bytes]) -> None:
    """Replace forestep's own last result. Any other file is kept under a new name."""
    real, source = (
        Path(path).resolve(),
        io.BytesIO(content) if isinstance(content, bytes) else content,
    )
    if _is_stream(Path(path)) or real.is_dir():
        _copy(source, Path(path))
        return
    with locked(real.parent):
        if not _is_replaceable(real):
            warnings.warn(
                f"{path} was not as forestep last wrote it, so it is kept as "
                f"{set_aside(real).name}.",
                stacklevel=3,
            )
        if real.exists() and not real.stat().st_size:  # its maker may be holding it open
            _copy(source, real)
        else:
            with replacing(real) as partial:
                _copy(source, partial)
        listed = read_ledger(real.with_name(_LEDGER)) | {real.name: [digest(real)]}
        present = {name: each for name, each in listed.items() if (real.parent / name).exists()}
        write_ledger(real.with_name(_LEDGER), present)


def write_table(path: PathLike, rows: Iterable[Iterable[object]]) -> None:
    """A CSV file in UTF-8, of any length. NaN is an empty cell, and no text is a formula."""
    with tempfile.TemporaryFile(prefix="forestep-") as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text)
        for row in rows:
            writer.writerow(
                [_FORMULA.sub("'", c) if isinstance(c, str) else c if c == c else "" for c in row]
            )
        text.flush()
        write_result(path, file)


def _copy(source: IO[bytes], path: Path) -> None:
    source.seek(0)
    with path.open("wb") as file:
        shutil.copyfileobj(source, file)


def _is_stream(path: Path) -> bool:
    """A pipe, a terminal or an open descriptor, which has no content to lose."""
    named = path.absolute().as_posix().startswith(("/dev/std", "/dev/fd/"))
    return named or (path.exists() and not path.is_file() and not path.is_dir())


def _is_replaceable(path: Path) -> bool:
    if not path.exists() or not path.stat().st_size:
        return True
    return digest(path) in read_ledger(path.with_name(_LEDGER)).get(path.name, [])


def _is_unlisted_result(path: Path) -> bool:
    """Whether it may be from a version that kept no list, whose commands must still run twice."""
    if path.name in read_ledger(path.with_name(_LEDGER)):
        return False
    with path.open("rb") as file:
        content = file.read(_LARGEST_PLOT)
    return content.startswith(b"step,time [") or b"matplotlib.org" in content
