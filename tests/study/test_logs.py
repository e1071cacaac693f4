"""A log gives the clean file's numbers however it was saved, or a message with row and cause."""

import csv
import io
import os
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from forestep.runtime import InputError
from forestep.runtime.manifest import Quantity
from forestep.study.logs.reader import read_log

NEEDED = [Quantity("gauge", "m"), Quantity("wall_temp", "°C"), Quantity("flow[1]", "m3/s")]
NAMES = ["time", "gauge", "wall_temp", "flow[1]"]
START = datetime(2024, 3, 4, 23, 59, 40)  # the fourth row is on the next day
CLEAN = np.array(
    [
        [0, 1.25, 1350.5, 0.5],
        [1, 1.125, 1351.25, -0.25],
        [2, np.nan, 1352.5, 0.125],
        [4, 1.5, 1353, 0.5],
        [5, 1.75, 1354.5, 1],
    ]
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def log(stamp=str, number="{:g}".format, missing="", names=NAMES, between=",", below=()):
    """The clean log, spelt in another way."""
    text = io.StringIO()
    rows = [
        [
            stamp(START + timedelta(seconds=5 * k)),
            *(missing if np.isnan(each) else number(each) for each in values),
        ]
        for k, *values in CLEAN
    ]
    csv.writer(text, delimiter=between, lineterminator="\n").writerows([names, *below, *rows])
    return text.getvalue()


def since(origin, unit):
    return lambda time: f"{(time - origin).total_seconds() / unit:.10f}"


def german(value):
    return f"{value:,g}".translate(str.maketrans(",.", ".,"))


def by_line(change):
    head, *rows = log().splitlines()
    return "\n".join([head, *change(rows)])


@pytest.fixture
def read(tmp_path):
    def table(content, needed=NEEDED, sample=(5.0, "s"), **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        found = read_log(path, needed, [Quantity("price", "")], *sample, **options)
        return np.vstack(list(found.table.blocks()))

    return table


WITH_UNITS = log(names=["Time stamp", "gauge [m]", "Wall temp (°C)", "flow[1] / m³/s"])
SAME = {
    "clean": log(),
    **{
        encoding: WITH_UNITS.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "another code page": ("Журнал цеха\n" + log()).encode("cp1251"),
    **{f"line end {end!r}": log().replace("\n", end) for end in ("\r\n", "\r", "\n \n", ",\n")},
    **{f"separator {each!r}": log(missing="Bad", between=each) for each in ";\t| "},
    "spaces": log().replace(",", " , "),
    "decimal commas": log(number=lambda value: f"{value:g}".replace(".", ","), between=";"),
    "thousands commas": log(number="{:,g}".format),
    "thousands points": log(number=german, between=";"),
    "thousands spaces": log(number=lambda value: german(value).replace(".", "\u202f")),
    "exponents": log(number="{:E}".format),
    "typographic minus": log().replace("-0.25", "\u22120.25"),
    "minus behind": log().replace("-0.25", "0.25-"),
    "units in cells": log().replace(",1.25,", ",1.25 m,"),
    "capitals": log().upper(),
    "title": 'sep=,\nGauge of tank 3; "March\n\n' + log(),
    "a title with the names": "The gauge wall_temp and flow[1] of tank 3\nSince 4 May\n" + log(),
    "a list of tags": "Tags,flow[1],gauge,wall_temp\n" + log(),
    "a mode called max": "\n".join(f"max,{line}" for line in log().splitlines()),
    "units row": log(below=[["", "m", "degC", "m^3/s"], ["", "LI-101", "TI-7", "FC-3.OP"]]),
    "totals": log() + ",,,\nTotal,5.625,6761.75,1.875\nEnd of report\n\0\0\0",
    "joined files": by_line(lambda rows: [*rows[:3], "\ufeff" + ",".join(NAMES), *rows[2:]]),
    "newest first": by_line(reversed),
    "other columns": "\n".join(f'"a, b",{line},7' for line in log().splitlines()),
    **{word: log(missing=word) for word in ("Bad", "I/O Timeout", "#DIV/0!", "-1.#IND", "inf")},
    **{
        form: log(lambda time, form=form: time.strftime(form))
        for form in (
            *("%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M:%S", "%Y%m%dT%H%M%S", "%H:%M:%S"),
            *("%d.%m.%Y %H:%M:%S,000", "%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p"),
            *("%d-%b-%y %H:%M:%S", "%B %d, %Y %I:%M:%S %p", "%a %b %d %H:%M:%S CET %Y"),
        )
    },
    "date beside time": log(names=["Date", *NAMES]).replace(" ", ","),
    "an unknown name for the time": log(names=["Horodatage", *NAMES[1:]]),
    "summer time": log(lambda t: f"{t}+01:00" if t.day == 4 else f"{t + timedelta(hours=1)}+0200"),
    "jitter": log(lambda time: time + timedelta(seconds=0.7 * (-1) ** time.second)),
    "seconds": log(since(START, 1)),
    "minutes": log(since(START, 60), names=["t [min]", *NAMES[1:]]),
    "a unit in the name": log(since(START, 1e-3), names=["time_ms", *NAMES[1:]]),
    "a unit as the name": log(since(START, 3600), names=["Hours", *NAMES[1:]]),
    "unix": log(since(datetime(1970, 1, 1), 1)),
    "unix milliseconds": log(since(datetime(1970, 1, 1), 1e-3)),
    "spreadsheet days": log(since(datetime(1899, 12, 30), 86400)),
}


@pytest.mark.parametrize("variant", SAME)
def test_a_variant_gives_the_clean_numbers(read, variant):
    assert_array_equal(read(SAME[variant]), CLEAN)


def test_a_pipe_is_read():
    reading, writing = os.pipe()
    os.write(writing, SAME["thousands commas"].encode())
    os.close(writing)
    assert_array_equal(
        next(read_log(f"/dev/fd/{reading}", NEEDED, [], 5, "s").table.blocks()), CLEAN
    )
    os.close(reading)


PAIR = [Quantity("T", ""), Quantity("u", "")]
TWO_DAYS = "time,T,u\n01/02/2024 10:00:00,1,2\n02/02/2024 15:00:00,1,2\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("time,T,u\n", "no data below row 1"),
        ("1,2\n3,4\n", "no row names the measurements and inputs"),
        ("title\ntime,T,uu\n0,1,2\n", "row 2: there is no column 'u'. If 'uu' is meant"),
        ("time,T,u,u\n0,1,2,3\n", "row 1: the columns 3 and 4 could both be 'u'"),
        ("t,u\n0,1\n", "row 1: the column 't' could be the time or 'T'"),
        ("T,u\n1,2\nu,T\n2,1\n", "row 3: the columns change their order"),
        ("T,u\n1,2\n>100,2\n", "row 3: '>100' in the column 'T' is not a number"),
        ("T,u\n1,2\n1,5,2,5\n", "row 3: it has 4 cells under 2 names.*decimal commas"),
        ("time,T,u\n0,1,2\n5,1\n", "row 3: it has 2 cells under 3 names"),
        ('T,u,note\n1,2,"a\n3,4,b\n', "row 2: a quotation mark is not closed"),
        ("T;u\n1,234;2\n", "row 2: '1,234' in the column 'T' could be 1234 or 1.234"),
        ("T;u\n1,25;2\n1.234;2\n", "row 3: '1.234' in the column 'T' could be"),
        ("time,T,u\n0,1,2\n,1,2\n", "row 3: '' in the column 'time' is not a time"),
        ("time,T,u\n2024-02-30 10:00,1,2\n", "row 2: '2024-02-30 10:00' .* is not a time"),
        ("time,T,u\n0,1,2\n5,1,2\n5,3,2\n", "row 4: it has the time of row 3, but another 'T'"),
        ("time,T,u\n0,1,2\n5,1,2\n10,1,2\n5,1,2\n", "row 5: its time is 5 s before that of row 4"),
        ("time,T,u\n0,1,2\n1,1,2\n", "row 3: the rows are 1 s apart, .* samples 5 s"),
        ("time,T,u\n0,1,2\n5,1,2\n10,1,2\n12.5,1,2\n", "row 5: its time is 2.5 s after"),
        ("time,T,u\n0,1,2\n7,1,2\n14,1,2\n21,1,2\n", "row 3: the rows are 7 s apart"),
        ("time,T,u\n0,1,2\n5000,1,2\n", r"steps of 5000.*as in 'time \[ms\]'"),
        ("time,T,u\n2024-01-01 10:00,1,2\n2042-01-01 10:00,1,2\n", "row 3: .* samples after"),
        ("time,T,u\n2024-01-01 10:00Z,1,2\n2024-01-01 10:01,1,2\n", "row 3: .* a local date"),
        ("time,T,u\n13/02/2024 10:00,1,2\n02/13/2024 10:01,1,2\n", "row 3: .* another order"),
        (TWO_DAYS, "row 3: the date .* day or the month first"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
    ],
)
def test_what_is_unclear_is_refused_with_row_and_cause(read, content, message):
    with pytest.raises(InputError, match=rf"log\.csv.*{message}"):
        read(content, PAIR)


def test_options_settle_what_the_log_leaves_open(read):
    assert read("T;u\n1,234;2\n", PAIR, decimal=",")[0, 1] == 1.234
    assert read("T;u\n1,234;2\n", PAIR, decimal=".")[0, 1] == 1234
    hours = [read(TWO_DAYS, PAIR, (1.0, "h"), dates=order)[1, 0] for order in ("dmy", "mdy")]
    assert hours == [24 + 5, 31 * 24 + 5]


def test_names_are_matched_exactly_first_and_rows_of_one_time_are_joined(read):
    table = read("t,price,T,u\n0,7,1,\n0,,,2\n10,8,3,4\n", PAIR)
    assert table.tolist() == [[0, 1, 2, 7], [2, 3, 4, 8]]


def test_a_short_clock_is_read_to_fit_the_samples(read):
    content = "time,T,u\n10:00,1,2\n10:05,1,2\n10:15,1,2\n"
    for unit in ("s", "min"):
        assert read(content, PAIR, (5.0, unit))[:, 0].tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (log(below=[["", "cm", "", ""]]), "'gauge' in 'cm', and the plant in 'm'"),
        (f"{';'.join(NAMES)}\n0;1.234;2;3", "'1.234' in row 2 .* decimal point"),
        (f"{','.join(NAMES)}\n2024-03-31 01:59:55,1,2,3\n2024-03-31 03:00,1,2,3", "summer time"),
        ("\n".join([",".join(NAMES), *(f"{5.1 * k:.1f},1,2,3" for k in range(99))]), "5.0.* apart"),
    ],
    ids=["unit", "point", "summer", "rate"],
)
def test_a_likely_reading_is_not_taken_in_silence(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


def test_random_numbers_survive_each_convention(read):
    random = np.random.default_rng(0)
    values = (random.normal(size=(300, 2)) * 10.0 ** random.integers(-2, 8, (300, 2))).round(3)
    values[::3] = values[::3].round()
    for marks in (",.", ".,", " ,", "'.", ("", ","), ("", ".")):
        marked = {ord(","): marks[0], ord("."): marks[1]}
        rows = [[f"{each:,.13g}".translate(marked) for each in row] for row in values]
        assert_array_equal(read("\n".join(map(";".join, [["T", "u"], *rows])), PAIR)[:, 1:], values)


def test_a_time_column_for_each_tag_must_agree_with_the_first(read):
    text = "time,gauge,time,wall_temp,flow[1]\n0,1,0,2,3\n5,4,{},5,6\n"
    assert_array_equal(read(text.format(5)), [[0, 1, 2, 3], [1, 4, 5, 6]])
    with pytest.raises(InputError, match="row 3: column 3, 'time', has a time of its own"):
        read(text.format(15))


def test_an_input_that_is_off_is_not_taken_for_missing(read):
    text = "time,gauge,wall_temp,flow[1]\n0,1,2,3\n5,Off,5,{}\n"
    assert_array_equal(read(text.format(6), held=["flow[1]"])[1], [1, np.nan, 5, 6])
    with pytest.raises(InputError, match=r"row 3: 'Closed' in the column 'flow\[1\]' stands for"):
        read(text.format("Closed"), held=["flow[1]"])


def test_a_total_that_is_labelled_on_its_right_is_no_sample(read):
    assert len(read("gauge,wall_temp,flow[1],\n1,2,3,\n4,5,6,\n5,7,9,Total\n")) == 2
