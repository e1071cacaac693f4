"""A log, read and checked as a whole before any of it is used."""

import csv
import functools
import io
import itertools
import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm import tqdm

from forestep.runtime.errors import InputError
from forestep.runtime.manifest import Quantity, names

from ..spool import Spool
from .clock import Clock, holds_data, tags_times, time_columns
from .header import TIME_NAMES, Header, find_header, plain
from .numbers import Numbers, settle_marks
from .stamps import DATE_ORDERS
from .text import lines, open_text
from .units import plain_unit

_SUMMARY = re.compile(r"(grand)?totals?|sum(me)?|average|avg|mean|min(imum)?|max(imum)?|count")
_NO_VALUE = re.compile(r"bad.*|nan|n/?a|null|none|#.*", re.IGNORECASE)
_POSITION = re.compile(r"on|off|open(ed)?|closed?|shut|true|false|run(ning)?|stop(ped)?", re.I)
_HEADING_ROWS = 20  # below the names: units, tags and descriptions
_LISTED = 8
_FRONT = 1 + len(DATE_ORDERS)  # of a row as it is read: its number in the file, and its times


@dataclass(frozen=True, eq=False)
class Log:
    """Each row of `table` is its sample, counted from 0, and a value or NaN for each name."""

    names: list[str]
    table: Spool
    notes: list[str]  # how the file was understood


def read_log(
    path: str | os.PathLike[str],
    needed: Sequence[Quantity],
    optional: Sequence[Quantity],
    sample_time: float,
    time_unit: str,
    *,
    decimal: str | None = None,
    dates: str | None = None,
    held: Sequence[str] = (),
) -> Log:
    """The columns named like these variables. What is ambiguous raises InputError with its row.

    decimal: "." or ","; dates: one of DATE_ORDERS. Both are found from the log if it shows them.
    held: the names whose last value stands in for a missing one.
    """
    with open_text(Path(path)) as text:
        try:
            header = find_header(lines(text), names(tuple(needed)), names(tuple(optional)))
            chosen = [each for each in (*needed, *optional) if each.name in header.columns]
            timing = sample_time, time_unit, dates
            read = functools.partial(_Reading, text, header, chosen, *timing, held)
            reading = read([decimal] * (len(chosen) + 1))
            if any(marks := settle_marks([*reading.columns, reading.clock.numbers])):
                reading = read(marks)  # 1,234 turned out to be a thousand
            reading.warn()
            return Log(names(tuple(chosen)), reading.on_samples(), reading.notes())
        except InputError as error:
            joint = ", " if str(error).startswith("row ") else ": "
            raise InputError(f"{path}{joint}{error}") from None


class _Reading:
    """One pass over the rows below the header."""

    def __init__(
        self,
        text: io.TextIOWrapper,
        header: Header,
        chosen: Sequence[Quantity],
        sample_time: float,
        time_unit: str,
        dates: str | None,
        held: Sequence[str],
        marks: Sequence[str | None],  # the decimal one of each column, and then of the time
    ) -> None:
        self._header, self._chosen = header, chosen
        self._places = [header.columns[each.name] for each in chosen]
        rows = _rows(text, header)
        self._headings, first = self._split_headings(rows)
        self._timed = time_columns(header, first[1])
        self._other_times = set(tags_times(header, first[1], self._places)) - set(self._timed)
        self._held = [header.columns[each.name] for each in chosen if each.name in held]
        self._check_time_is_not_taken()
        self.columns = [
            Numbers(header.titles[i], [each.unit, *self._units(i)], mark)
            for i, each, mark in zip(self._places, chosen, marks, strict=False)
        ]
        title = " ".join(header.titles[i] for i in self._timed)
        units = [unit for i in self._timed for unit in self._units(i)]
        self.clock = Clock(Numbers(title, units, marks[-1]), sample_time, time_unit, dates)
        self._raw, self._summaries = Spool(_FRONT + len(chosen)), 0
        self._reach = max(self._places + self._timed) + 1
        for row, cells in itertools.chain([first], rows):
            self._read(row, cells)
        if not self._raw.rows:
            raise self._no_rows()

    def _no_rows(self) -> InputError:
        return InputError(f"there are no data below row {self._header.line}. Export the log again.")

    def _split_headings(
        self, rows: Iterator[tuple[int, list[str]]]
    ) -> tuple[list[list[str]], tuple[int, list[str]]]:
        """The rows of units and the like, and the first row of data."""
        headings: list[list[str]] = []
        for row, cells in itertools.islice(rows, _HEADING_ROWS):
            own = [cells[i].strip() for i in self._places if i < len(cells)]
            ones = all(cell in ("1", "") for cell in cells)
            if holds_data(cells) or ones or any(map(_NO_VALUE.fullmatch, own)):
                return headings, (row, cells)
            headings.append(cells)
        raise self._no_rows()

    def _units(self, column: int) -> list[str]:
        below = [cells[column].strip() for cells in self._headings if column < len(cells)]
        return [unit for unit in (self._header.unit(column), *below) if plain_unit(unit)]

    def _check_time_is_not_taken(self) -> None:
        """A column `t` may be the time, or a temperature `T` in small letters."""
        for name, i in self._header.columns.items():
            title = self._header.titles[i]
            if not self._timed and title != name and TIME_NAMES.fullmatch(plain(title)):
                raise InputError(
                    f"row {self._header.line}: the column {title!r} could be the time or {name!r}. "
                    f"Name it 'time' or {name!r}."
                )

    def _read(self, row: int, cells: list[str]) -> None:
        header, width = self._header, len(self._header.titles)
        if len(cells) < self._reach or any(re.search(r"\d", cell) for cell in cells[width:]):
            if len(cells) == 1 and not re.match(r"\s*[-+.,]?\d", cells[0]):
                return  # a remark
            commas = header.separator == "," and len(cells) > width
            raise InputError(
                f"row {row}: it has {len(cells)} cells under {width} names, so it is unclear which "
                "is which. "
                + ("Put decimal commas in quotes." if commas else "Complete or remove the row.")
            )
        stamp = " ".join([cells[i] for i in self._timed])
        times = self.clock.read(stamp, row) if self._timed else (self._raw.rows,) * len(DATE_ORDERS)
        if not times or not self._timed:
            summary = any(each[:1].isalpha() and _SUMMARY.fullmatch(plain(each)) for each in cells)
            self._summaries += summary
            if summary or self._is_heading(row, cells):
                return
        self._check_meaning(row, cells)
        pairs = zip(self.columns, self._places, strict=True)
        values = [column.read(cells[i], row) for column, i in pairs]
        if times:
            self._raw.append([row, *times, *values])
        elif re.search(r"\d", stamp) or not all(map(math.isnan, values)):
            raise InputError(
                f"row {row}: {stamp.strip()[:40]!r} in the column {self.clock.numbers.title!r} is "
                "not a time. Write it like 2024-01-31 13:45:00 or as a number, or remove the row."
            )

    def _check_meaning(self, row: int, cells: list[str]) -> None:
        """Refuse what could be read, but as something else than it says."""
        titles = self._header.titles
        for i in self._other_times:
            if cells[i].strip() not in ("", *(cells[k].strip() for k in self._timed)):
                raise InputError(
                    f"row {row}: column {i + 1}, {titles[i]!r}, has a time of its own, "
                    f"{cells[i].strip()[:40]!r}. Export all tags on one time column."
                )
        for i in self._held:
            if _POSITION.fullmatch(cells[i].strip()):
                raise InputError(
                    f"row {row}: {cells[i].strip()!r} in the column {titles[i]!r} stands for a "
                    "value, but not which. Replace it by that number."
                )

    def _is_heading(self, row: int, cells: list[str]) -> bool:
        """Where logs were joined, their names and units come again."""
        if cells in self._headings:
            return True
        if not re.match(r"\s*[^\W\d]", cells[self._places[0]]):
            return False
        found, titles = (
            [plain(each) for each in line if each.strip()] for line in (cells, self._header.titles)
        )
        if found != titles and sorted(found) == sorted(titles):
            raise InputError(f"row {row}: the columns change their order. Split the log there.")
        return found == titles

    def on_samples(self) -> Spool:
        """In order of time. Rows of one time are joined, unless they contradict each other."""
        way, grid = self.clock.settle() if self._timed else (0, None)
        table, held_row = Spool(1 + len(self._chosen)), 0
        held: list[float] = []
        for block in self._raw.blocks(self.clock.backwards):
            for row, time, *values in block[:, np.r_[0, 1 + way, _FRONT : block.shape[1]]].tolist():
                sample = grid.place(time, int(row)) if grid else time
                if held and sample == held[0]:
                    values = self._joined(held[1:], values, held_row, int(row))
                elif held:
                    table.append(held)
                held, held_row = [sample, *values], int(row)
        table.append(held)
        if grid:
            grid.check_rate()
        return table

    def _joined(self, old: list[float], new: list[float], before: int, row: int) -> list[float]:
        for column, a, b in zip(self.columns, old, new, strict=True):
            if abs(a - b) > 0:
                raise InputError(
                    f"row {row}: it has the time of row {before}, but another {column.title!r}. "
                    "Remove one, or export the times with more digits."
                )
        return [b if math.isnan(a) else a for a, b in zip(old, new, strict=True)]

    def warn(self) -> None:
        """Of what was read in the likelier of two ways."""
        for each, i in zip(self._chosen, self._places, strict=True):
            units, own = self._units(i), plain_unit(each.unit)
            if own and units and own not in map(plain_unit, units):
                warnings.warn(
                    f"The log gives {each.name!r} in {units[-1]!r}, and the plant in "
                    f"{each.unit!r}. Nothing was converted.",
                    stacklevel=3,
                )
        doubts = [each.doubts["."] for each in self.columns if "." in each.doubts]
        shown = any("." in each.decimals for each in self.columns)
        if doubts and not shown and self._header.separator == ";":
            warnings.warn(
                "{1!r} in row {0} of the log was read with a decimal point. If that parts "
                "thousands, give --decimal comma.".format(*min(doubts)),
                stacklevel=3,
            )

    def notes(self) -> list[str]:
        header = self._header
        notes = [] if self._timed else ["No column holds the time, so each row is one sample."]
        unused = [header.titles[i] for i in header.others() if i not in self._timed]
        if unused := list(filter(None, unused)):
            more = f" and {len(unused) - _LISTED} more" * (len(unused) > _LISTED)
            notes.append(f"Columns not used: {', '.join(map(repr, unused[:_LISTED]))}{more}.")
        if self._summaries:
            notes.append(f"Rows of totals or averages left out: {self._summaries}.")
        for each, column in zip(self._chosen, self.columns, strict=True):
            if column.words:
                words = ", ".join(f"{word[:30]!r} ({n})" for word, n in column.words.items())
                notes.append(f"Words taken as no value of {each.name}: {words}.")
        return notes


def _rows(text: io.TextIOWrapper, header: Header) -> Iterator[tuple[int, list[str]]]:
    """The cells below the header, each with its row in the file. Blank rows and comments go."""
    source = itertools.islice(lines(text), header.line, None)
    reader = csv.reader(source, delimiter=header.separator, skipinitialspace=True, strict=True)
    size, row = os.fstat(text.fileno()).st_size, header.line + 1
    style = {"unit": "B", "unit_scale": True, "leave": False, "delay": 0.5}
    with tqdm(desc="reading", total=size, disable=None, **style) as bar:
        try:
            for cells in reader:
                if "".join(cells).strip() and not cells[0].startswith("# "):
                    yield row, cells
                row = header.line + reader.line_num + 1
                if not row % 1024:
                    bar.update(os.lseek(text.fileno(), 0, os.SEEK_CUR) - bar.n)
        except csv.Error:
            raise InputError(
                f"row {row}: a quotation mark is not closed at the end of its cell. Close or "
                "remove it."
            ) from None
