"""Time stamps in their common spellings, as seconds."""

import contextlib
import functools
import math
import re
import unicodedata
from datetime import date, datetime

from dateutil import parser

DATE_ORDERS = ("dmy", "mdy", "ymd")
Readings = tuple[float, float, float]  # one for each way to read a stamp; NaN where it is none
DAY = 86400.0

_STAMP = re.compile(
    r"(?P<before>.*?)(?:^|[\sT_,:-]+)(?P<h>\d+):(?P<m>[0-5]?\d)(?::(?P<s>[0-6]?\d))?"
    r"(?:[.,](?P<fraction>\d+)|(?<=:\d\d):(?P<milli>\d{3}))?\s*(?:(?P<half>[AP])\.?M\b\.?)?"
    r"\s*(?P<zone>Z|UTC|GMT|[A-Z]{1,3}T)?\s*(?P<offset>[+-]\d\d?(?::?\d\d)?)?"
    r"(?:\s*[A-Z]{3,4}\b)?(?P<after>[\s,].*\d)?",
    re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_COMPACT = re.compile(r"((?:19|20)\d{6})[T_ -]?(\d\d)(\d\d)(\d\d)([.,]\d+)?(Z|[+-]\d{4})?")
_DOTTED_CLOCK = re.compile(r"(?<=[ T_])(\d\d?)[.-](\d\d)[.-](\d\d)$")
# Hours from UTC. Only differences matter, so any other name will do while it stays the same.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
_ZONES |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_ZONES |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


def read_stamp(cell: str) -> tuple[Readings, str] | None:
    """The seconds from the calendar's start, and the kind of stamp; None if it is not one.

    A date has a reading for each of DATE_ORDERS. Of a bare 12:30, the first reading is hours
    and minutes, and the others minutes and seconds. Only stamps of one kind can be compared.
    """
    cell = unicodedata.normalize("NFKC", cell).strip().lstrip("'")
    if found := _COMPACT.fullmatch(cell):
        cell = "{} {}:{}:{}{}{}".format(*found.groups(""))
    found = _STAMP.fullmatch(cell if ":" in cell else _DOTTED_CLOCK.sub(r"\1:\2:\3", cell))
    if not found:
        days = None if cell.isdigit() else _days(cell)
        return days and (days, "a local date")
    hour, minute = int(found["h"]), int(found["m"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] in "pP")
    fraction = float(f"0.{found['fraction'] or found['milli'] or 0}")
    clock = 3600 * hour + 60 * minute + int(found["s"] or 0) + fraction
    zone, offset = (found["zone"] or "").upper(), found["offset"]
    if offset:
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits, "0") if len(digits) < 3 else (digits[:-2], digits[-2:])
        clock -= int(f"{offset[0]}1") * (3600 * int(hours) + 60 * int(minutes))
    else:
        clock -= 3600 * _ZONES.get(zone, 0)
    day = f"{found['before']}{found['after'] or ''}".strip()
    if not day:
        short = clock if found["s"] or found["half"] else 60 * hour + minute + fraction
        return (short if fraction else clock, short, short), "a time of day"
    if hour > 24 or not (days := _days(day)):
        return None
    known = offset or zone in _ZONES
    kind = "a date with a zone" if known else f"a date in {zone}" if zone else "a local date"
    return (days[0] + clock, days[1] + clock, days[2] + clock), kind


@functools.lru_cache(maxsize=16)
def _days(text: str) -> Readings | None:
    """The midnight that begins this date."""
    if found := re.fullmatch(r"(\d+) days?", text):
        return (DAY * int(found[1]),) * 3
    if found := _NUMERIC_DATE.fullmatch(text):
        a, mark, b, c = found.groups()
        if len(a) > 2:
            return None if math.isnan(day := _midnight(a, b, c)) else (day,) * 3
        days = (
            _midnight(c, b, a),
            math.nan if mark == "." else _midnight(c, a, b),
            math.nan if mark == "." or len(c) > 2 else _midnight(a, b, c),
        )
        return None if all(map(math.isnan, days)) else days
    if re.search(r"[A-Za-z]{3}|^\d{8}$", text):
        with contextlib.suppress(ValueError, OverflowError):
            # What dateutil does not find it takes from the default, so two defaults must agree.
            one, other = (parser.parse(text, default=datetime(2000, n, n)) for n in (1, 3))
            if one == other:
                return (DAY * one.toordinal(),) * 3
    return None


def _midnight(year: str, month: str, day: str) -> float:
    try:
        return DAY * date(int(year) + 2000 * (len(year) < 3), int(month), int(day)).toordinal()
    except ValueError:
        return math.nan
