"""Reads a log's times, and puts them on the plant's samples."""

import math
import statistics
import warnings
from collections.abc import Sequence
from datetime import date

from forestep.runtime.errors import InputError

from .header import DATE_NAMES, Header, plain, split_unit, time_title
from .numbers import Numbers, is_number
from .stamps import DATE_ORDERS, DAY, Readings, read_stamp
from .units import seconds_in

_JITTER = 0.4  # of a sample, by which a stamp may miss it
_OTHER_RATE = 0.05  # of a sample, by which the usual step may miss a whole number of them
_FOLLOWING = 0.1  # the share of that miss by which the samples follow a drifting clock
_LONGEST_GAP = 1_000_000  # samples; a longer one is more likely a mistyped date
_STEPS_KEPT = 1000  # to tell the usual one
_HOUR = 3600.0
# Dates as counts: the seconds in one, and the counts from about 1975 to 2100.
_COUNTS = [(DAY, 27e3, 74e3), *((10.0**-n, 10.0**n * 2e8, 10.0**n * 4e9) for n in (0, 3, 6, 9))]


def time_columns(header: Header, first: Sequence[str]) -> list[int]:
    """One column, or that of the date and that of the time, or none. `first` is a row of data."""
    others = [i for i in header.others() if i < len(first)]
    names = {i: plain(split_unit(header.titles[i])[0]) for i in others}
    kinds = {i: found[1] for i in others if (found := read_stamp(first[i]))}
    named = [i for i in others if time_title(header.titles[i]) is not None]
    days = [i for i in others if (i in kinds and ":" not in first[i]) and i not in named]
    days.sort(key=lambda i: not DATE_NAMES.fullmatch(names[i]))
    clocks = named or [i for i in kinds if i not in days]
    clocks.sort(key=lambda i: "zone" not in kinds.get(i, ""))
    if clocks and days and kinds.get(clocks[0]) == "a time of day":
        return [days[0], clocks[0]]
    return (clocks or days or [i for i in others if DATE_NAMES.fullmatch(names[i])])[:1]


def tags_times(header: Header, first: Sequence[str], used: Sequence[int]) -> list[int]:
    """The time columns among the used ones: some historians export one for each tag."""
    between = [i for i in header.others() if min(used) < i < min(max(used), len(first))]
    return [i for i in between if time_title(header.titles[i]) is not None or read_stamp(first[i])]


class Clock:
    """Reads each row's time in every way that it could be meant, until the log shows which."""

    def __init__(self, numbers: Numbers, sample_time: float, unit: str, order: str | None) -> None:
        self.numbers, self._sample_time, self._unit = numbers, sample_time, unit
        self._ways = [i for i, each in enumerate(DATE_ORDERS) if order in (None, each)]
        self._kind, self._first, self._days = "", 0.0, 0.0
        self._last: Readings | None = None
        self._steps: list[float] = []
        self._leaping: set[int] = set()  # ways that leap where another runs on
        self._differ: tuple[int, str] | None = None  # where they first gave different gaps
        self._forwards = self._second_row = 0

    @property
    def backwards(self) -> bool:
        """Whether the newest row is the first."""
        return self._forwards < 0

    def read(self, cell: str, row: int) -> Readings | None:
        """None if the cell holds no time."""
        numeric = self._kind == "a number" and ":" not in cell
        found = None if numeric else read_stamp(cell)
        if found is None:
            try:
                value = self.numbers.read(cell, row)
            except InputError:
                return None
            if math.isnan(value):
                return None
            found = (value, value, value), "a number"
        times, kind = found
        if self._last is None:
            self._kind, self._first = kind, times[0]
            if kind == "a time of day":  # 12:30 is minutes and seconds, for samples that short
                self._ways = [int(self._sample_seconds() < 60)]
        elif kind != self._kind:
            raise InputError(
                f"row {row}: the time {cell!r} is {kind}, but those above are {self._kind}. "
                "Write them all alike."
            )
        if kind == "a time of day":
            if self._last:  # midnight lies between two rows that are over half a day apart
                turns = round((self._last[0] - self._days - times[0]) / DAY)
                self._days += DAY * turns * (times[0] < DAY and abs(turns) == 1)
            times = (times[0] + self._days, times[1] + self._days * (times[0] == times[1]), 0.0)
        self._ways = [i for i in self._ways if not math.isnan(times[i])]
        if not self._ways:
            raise InputError(
                f"row {row}: the date {cell!r} has its day and month in another order than the "
                "rows above, or than --dates says. Write them all alike."
            )
        if self._last:
            self._compare([times[i] - self._last[i] for i in self._ways], row, cell)
        self._last = times
        return times

    def _compare(self, steps: list[float], row: int, cell: str) -> None:
        least, self._second_row = min(steps, key=abs), self._second_row or row
        self._forwards += (least > 0) - (least < 0)
        if least and len(self._steps) < _STEPS_KEPT:
            self._steps.append(abs(least))
        if max(steps) - min(steps) > 1e-3:
            # A reading in which the rows run on beats one in which they leap by months.
            if abs(least) <= max(_HOUR, 1.5 * self._sample_seconds()):
                pairs = zip(self._ways, steps, strict=True)
                self._leaping |= {way for way, step in pairs if abs(step - least) > 1e-3}
            else:
                self._differ = self._differ or (row, cell)

    def _sample_seconds(self) -> float:
        if not (seconds := seconds_in(self._unit)):
            raise InputError(
                f"its times cannot be put in the plant's time unit {self._unit!r}. Give the "
                "problem a time_unit such as s, min or h, or the log plain numbers."
            )
        return seconds * self._sample_time

    def settle(self) -> tuple[int, "Grid"]:
        """Which of the readings is meant, and the samples in its unit."""
        ways = [way for way in self._ways if way not in self._leaping] or self._ways
        if self._differ and len(ways) > 1:
            raise InputError(
                "row {}: the date {!r} can be read with the day or the month first, which gives "
                "other gaps. Give --dates dmy, mdy or ymd.".format(*self._differ)
            )
        sample = self._sample_count() if self._kind == "a number" else self._sample_seconds()
        self._check_interval(sample)
        local = self._kind == "a local date"
        return ways[0], Grid(sample, self._sample_time, self._unit, local)

    def _check_interval(self, sample: float) -> None:
        """Rows at another rate would pass for jitter and gaps."""
        usual = statistics.median_low(self._steps or [sample]) / sample
        alike = [step / sample for step in self._steps if 0.52 < step / sample / usual < 1.9]
        mean = statistics.fmean(alike or [usual])
        misses = [abs(each - max(round(each), 1)) for each in (usual, mean)]
        if min(misses) > _OTHER_RATE + _JITTER / max(len(alike), 1):
            row, unit = self._second_row, self._unit
            raise InputError(
                f"row {row}: the rows are {mean * self._sample_time:.3g} {unit} apart, and the "
                f"plant's samples {self._sample_time:g} {unit}. Export the log at that interval."
            )

    def _sample_count(self) -> float:
        """A sample in the unit of a column of numbers."""
        own = seconds_in(self._unit)
        if given := next(filter(None, map(seconds_in, self.numbers.units)), None):
            return self._sample_seconds() / given
        usual = statistics.median_low(self._steps or [self._sample_time])

        def fits(sample: float) -> bool:
            return abs(usual / sample - 1) < _JITTER

        if not own or fits(self._sample_time):
            return self._sample_time
        for seconds, least, most in _COUNTS:
            sample = self._sample_seconds() / seconds
            if least < self._first < most and (seconds < DAY or usual < self._sample_time / 2):
                return sample
        for unit in ("ms", "s", "min", "h", "d"):
            if fits(self._sample_seconds() / (seconds_in(unit) or 1)):
                title = self.numbers.title
                raise InputError(
                    f"the column {title!r} goes in steps of {usual:g}, and a sample is "
                    f"{self._sample_time:g} {self._unit}. Name its unit, as in '{title} [{unit}]'."
                )
        return self._sample_time


class Grid:
    """Counts the samples from the first time. `sample` is one in the log's unit."""

    def __init__(self, sample: float, sample_time: float, unit: str, local: bool) -> None:
        self._sample, self._sample_time, self._unit, self._local = sample, sample_time, unit, local
        self._first = self._last = math.nan
        self._drift, self._count, self._row = 0.0, 0, 0

    def place(self, time: float, row: int) -> int:
        """The sample of this time. The times come in order."""
        if math.isnan(self._first):
            self._first = self._last = time
        position = (time - self._first) / self._sample - self._drift
        count, step = round(position), (time - self._last) / self._sample
        if count < self._count:
            summer = self._local and self._last - time <= _HOUR
            raise InputError(
                f"row {row}: its time is {self._span(-step)} before that of row {self._row}. Sort "
                "the log by time." + " If summer time ended there, export it in UTC." * summer
            )
        if abs(position - count) > _JITTER or (step and count == self._count):
            raise InputError(
                f"row {row}: its time is {self._span(step)} after that of row {self._row}, and "
                f"off the plant's samples of {self._span(1)}. Export the log at that interval."
            )
        if count - self._count > _LONGEST_GAP:
            raise InputError(
                f"row {row}: its time is {count - self._count:,} samples after that of row "
                f"{self._row}. Correct it, or split the log there."
            )
        if self._local and step > 1.5 and self._is_spring(time):
            warnings.warn(
                f"Row {row} of the log follows a gap of an hour, as when summer time begins. If "
                "the clock was only put forward, export the log in UTC.",
                stacklevel=2,
            )
        self._drift += _FOLLOWING * (position - count)
        self._last, self._count, self._row = time, count, row
        return count

    def check_rate(self) -> None:
        """After the last time."""
        if abs(self._drift) > max(0.005 * self._count, _JITTER):
            warnings.warn(
                f"The log's rows are {self._span(1 + self._drift / self._count)} apart, and were "
                f"taken as samples of {self._span(1)}.",
                stacklevel=2,
            )

    def _is_spring(self, time: float) -> bool:
        day = date.fromordinal(max(int(time // DAY), 1))
        hour = abs(time - self._last - self._sample - _HOUR) < self._sample / 2
        return hour and day.weekday() == 6 and day.month in (3, 9, 10) and time % DAY < 5 * _HOUR

    def _span(self, samples: float) -> str:
        return f"{samples * self._sample_time:.6g} {self._unit}"


def holds_data(cells: Sequence[str]) -> bool:
    """Whether a row has a time stamp or a number other than a unit's 1."""
    return any(read_stamp(cell) or (cell.strip() != "1" and is_number(cell)) for cell in cells)
