"""Numbers as spreadsheets spell them, and words in their place."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from forestep.runtime.errors import InputError

from .units import plain_unit

_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 is a thousand, or little over one
_SIMPLE = re.compile(r"[+-]?(?:\d+([.,])?\d*|([.,])\d+)(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_NEGATIVE = re.compile(r"\(([\d., ']+)\)|([\d., ']+)-")
_WITH_UNIT = re.compile(r"(.*?\d) ?([^\d\s.,'].*)")
# A spreadsheet's or a historian's error that has a digit in it, such as #DIV/0! or -1.#IND.
_FAULT = re.compile(r"#|-?1[.,]#|err|bad|\[-?\d+\] *[a-z]", re.IGNORECASE)
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
_WORDS_KEPT = 5


def is_number(cell: str) -> bool:
    try:
        return not math.isnan(Numbers("").read(cell, 0))
    except InputError:
        return False


class Numbers:
    """Reads the cells of one column, and notes what they show of its decimal mark.

    decimal: the mark, if it is known. Until then 1,234 and 1.234 are read as little over one.
    """

    def __init__(self, title: str, units: Sequence[str] = (), decimal: str | None = None) -> None:
        self.title, self.units, self.decimal = title, list(units), decimal
        self.decimals: set[str | None] = set()  # marks that can only be decimal ones
        self.groupings: set[str] = set()  # marks that can only part thousands
        self.doubts: dict[str, tuple[int, str]] = {}  # mark -> the first row and cell with either
        self.words: Counter[str] = Counter()

    def read(self, cell: str, row: int) -> float:
        """NaN for an empty cell or a word."""
        value = self._number(cell, row)
        if value is None:
            cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS).strip().lstrip("'")
            value = self._unusual(cell, row)
        return value if math.isfinite(value) else math.nan

    def _number(self, cell: str, row: int) -> float | None:
        if found := _EITHER.fullmatch(cell):
            if self.decimal == _OTHER[found[1]]:
                return float(cell.replace(found[1], ""))
            if not self.decimal:
                self.doubts.setdefault(found[1], (row, cell))
        elif found := _SIMPLE.fullmatch(cell):
            self.decimals.add(found[1] or found[2])
        elif found := _GROUPED.fullmatch(cell):
            self.groupings.add(found[1])
            self.decimals.add(found[2])
            cell = cell.replace(found[1], "")
        else:
            return None
        return float(cell.replace(",", "."))

    def _unusual(self, cell: str, row: int) -> float:
        if _FAULT.match(cell) or not re.search(r"\d", cell):
            if cell and (cell in self.words or len(self.words) < _WORDS_KEPT):
                self.words[cell] += 1
            return math.nan
        number = cell
        if (found := _WITH_UNIT.fullmatch(cell)) and plain_unit(found[2]) in filter(
            None, map(plain_unit, self.units)
        ):
            number = found[1]
        if found := _NEGATIVE.fullmatch(number):
            number = f"-{found[1] or found[2]}"
        value = self._number(number, row)
        if value is None:
            raise InputError(
                f"row {row}: {cell[:40]!r} in the column {self.title!r} is not a number. Correct "
                "it, or empty the cell."
            )
        return value


def settle_marks(columns: Sequence[Numbers]) -> list[str | None]:
    """For each column that was read wrongly, its decimal mark; None for the others.

    A column's own cells decide, and failing that the other columns'.
    """
    return [_settle(column, columns) for column in columns]


def _settle(column: Numbers, columns: Sequence[Numbers]) -> str | None:
    verdict = None
    for mark, (row, cell) in column.doubts.items():
        own = (column.decimals | column.groupings) & _OTHER.keys()
        witnesses = [column] if own else columns
        decimals = {each for witness in witnesses for each in witness.decimals if each}
        grouping = any(mark in witness.groupings for witness in witnesses)
        if grouping and mark not in decimals:
            verdict = _OTHER[mark]
        elif grouping or (decimals or {"."}) != {mark}:
            raise InputError(
                f"row {row}: {cell!r} in the column {column.title!r} could be "
                f"{cell.replace(mark, '')} or {cell.replace(',', '.')}. Give --decimal point or "
                "--decimal comma."
            )
    return verdict
