"""From a file's bytes to lines of text."""

import codecs
import contextlib
import io
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from forestep.runtime.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed. Unpack it",
}
_LONGEST_LINE = 1 << 22  # characters


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Names and numbers are ASCII in every code page, so a wrong one can only garble a remark."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("forestep-western", _as_western)


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    """The file as text that can be read more than once, even if it is a pipe."""
    if not path.exists() or path.is_dir():
        raise InputError(f"There is no file {path}. Check the path.")
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        if not file.seekable():
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile(prefix="forestep-"))
            shutil.copyfileobj(pipe, file)
            file.seek(0)
        head = file.read(4096)
        file.seek(0)
        for magic, what in _NOT_TEXT.items():
            if head.startswith(magic):
                raise InputError(f"{path} is {what}.")
        encoding = _encoding(head)
        errors = "forestep-western" if encoding == "utf-8-sig" else "replace"
        yield stack.enter_context(io.TextIOWrapper(file, encoding, errors))


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # UTF-16 without its mark: every other byte is 0
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def lines(text: io.TextIOWrapper) -> Iterator[str]:
    """From the start. Marks from joined files, and the padding that a power cut leaves, go."""
    text.seek(0)
    while line := text.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError("The log has a line of millions of characters. Give a CSV file.")
        yield line.strip("\ufeff\0\x1a")
