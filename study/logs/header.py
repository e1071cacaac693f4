"""Finds a log's row of names, its separator, and the column of each variable."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from forestep.runtime.errors import InputError

from .numbers import is_number
from .units import seconds_in

_SEPARATORS = ",;\t| "
_LINES_SEARCHED = 1000
_WITH_UNIT = re.compile(r"(.+?)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\)|(?:/|,| in )\s*(\S+))")
_OUR_PREFIX = re.compile(r"^[uyp]\.", re.IGNORECASE)  # as in the CSV file of a simulation
TIME_NAMES = re.compile(
    r"(utc|local|elapsed)?(t|time|timestamp|stamp|datetime|dateandtime|zeit|uhrzeit|zeitstempel)"
    r"(utc|local)?|elapsed|epoch|unix(time)?"
)
DATE_NAMES = re.compile(r"date|datum|day")


def plain(name: str) -> str:
    """Without case, spaces and punctuation."""
    return re.sub(r"[^\w\[\],]|_", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(title: str) -> tuple[str, str]:
    """As in "level [m]", "level (m)" or "level / m". An index is not a unit."""
    found = _WITH_UNIT.fullmatch(title)
    if not found or re.fullmatch(r"\S+\[\d+(,\d+)?\]", title):
        return title, ""
    return found[1], next(unit for unit in found.groups()[1:] if unit is not None)


def time_title(title: str) -> str | None:
    """If it names the time, the unit that it gives, as in "t [s]", "time_s" or "minutes"."""
    name, unit = split_unit(title)
    *words, last = re.split(r"[\s_]+", name)
    if not unit and seconds_in(last) and (words or len(last) > len("hour")):
        name, unit = "".join(words) or "time", last
    return unit if TIME_NAMES.fullmatch(plain(name)) else None


@dataclass(frozen=True)
class Header:
    line: int  # from 1, as an editor counts
    separator: str
    titles: list[str]
    columns: dict[str, int]  # of the variables that have one

    def unit(self, column: int) -> str:
        return split_unit(self.titles[column])[1] or time_title(self.titles[column]) or ""

    def others(self) -> list[int]:
        return [i for i in range(len(self.titles)) if i not in self.columns.values()]


def find_header(lines: Iterable[str], needed: Sequence[str], optional: Sequence[str]) -> Header:
    """The last line above the numbers that names all that is needed; a title may do so too."""
    names = [*needed, *optional]
    best: tuple[list[int], int, str, list[str]] | None = None
    for number, line in enumerate(itertools.islice(lines, _LINES_SEARCHED), 1):
        if best and len(best[0]) == len(needed):
            cells = _titles(line, best[2])
            numbers = [i < len(cells) and is_number(cells[i]) for i in best[0]]
            if all(numbers) or (any(numbers) and best[2] != " "):
                break
        if not line.strip() or (best and not re.search(r"[^\W\d_]", line)):
            continue
        separators = sorted(_SEPARATORS, key=lambda each: (each == " ", -line.count(each)))
        splits = [(each, _titles(line, each)) for each in separators]
        separator, titles = max(splits, key=lambda split: len(_places(split[1], needed)))
        places = _places(titles, needed)
        anew = best and len(places) == len(needed) and (places, separator) != (best[0], best[2])
        if best is None or len(places) > len(best[0]) or anew:
            best = places, number, separator, titles
    if best is None:
        raise InputError("it is empty. Export the log again.")
    places, number, separator, titles = best
    if not places:
        raise InputError(
            f"no row names the measurements and inputs. Put one above the numbers, with "
            f"{', '.join(needed)}."
        )
    header = Header(number, separator, titles, _assign(titles, names, number))
    if missing := [name for name in needed if name not in header.columns]:
        spare = {plain(titles[i]): titles[i] for i in header.others()}
        close = get_close_matches(plain(missing[0]), spare, n=1)
        raise InputError(
            f"row {number}: there is no column {', '.join(map(repr, missing))}. "
            + (f"If {spare[close[0]]!r} is meant, rename it." if close else "Add or rename one.")
            + " A measurement that was not recorded may have an empty column."
        )
    return header


def _titles(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line.lstrip("#")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    titles = [unicodedata.normalize("NFKC", cell).strip() for cell in cells]
    while titles and not titles[-1]:
        titles.pop()
    return titles


def _places(titles: list[str], names: Sequence[str]) -> list[int]:
    """Of those names that are there."""
    found = {key: i for i, title in enumerate(titles) for key in map(plain, _spellings(title))}
    return [found[plain(name)] for name in names if plain(name) in found]


def _spellings(title: str) -> set[str]:
    title = _OUR_PREFIX.sub("", title)
    return {title, split_unit(title)[0]}


def _assign(titles: list[str], names: Sequence[str], row: int) -> dict[str, int]:
    """Exact names first, so that `t` and `T` can both be there."""
    columns: dict[str, int] = {}
    for form in (str, plain):
        spelt = {
            i: set(map(form, _spellings(title)))
            for i, title in enumerate(titles)
            if i not in columns.values()
        }
        for name in [each for each in names if each not in columns]:
            found = [i for i, forms in spelt.items() if form(name) in forms]
            if len(found) > 1:
                raise InputError(
                    f"row {row}: the columns {found[0] + 1} and {found[1] + 1} could both be "
                    f"{name!r}. Rename or remove one."
                )
            if other := next((each for each, i in columns.items() if [i] == found), None):
                raise InputError(
                    f"row {row}: the column {titles[found[0]]!r} could be {other!r} or {name!r}. "
                    "Spell it as the plant does."
                )
            if found:
                columns[name] = found[0]
    return columns
