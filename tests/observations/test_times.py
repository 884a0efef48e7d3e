"""Written dates, and the conversion between a file's times and the model's."""

import datetime as dt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dask_hhpf.errors import InputError
from dask_hhpf.observations import FileFormat, add_time, model_times, read_observations


def dates(*texts):
    return np.array(texts, dtype="datetime64[ns]")


@pytest.fixture
def times(tmp_path):
    def times(*cells, header="date", separator=";", **format):
        path = tmp_path / "dates.csv"
        rows = [f"{header}{separator}x", *(f"{cell}{separator}1" for cell in cells)]
        path.write_text("\n".join(rows))
        return read_observations(path, ["x"], format=FileFormat(**format)).time.values

    return times


@pytest.mark.parametrize(
    ("cell", "format", "expected"),
    [
        *((cell, {}, "2024-01-31") for cell in ("2024/1/31", "31.01.2024", "1/31/2024")),
        *((cell, {}, "2024-01-31") for cell in ("31-JAN-2024", "January 31, 2024", "20240131")),
        *((cell, {}, "2024-03-01") for cell in ("2024-03", "Mar 2024", "03/2024", "202403")),
        ("2024-01-31T06:30:15.123456789Z", {}, "2024-01-31T06:30:15.123456789"),
        ("2024-01-31 01:00+05:30", {}, "2024-01-30T19:30"),
        ("2024-01-31 23:00 -0200", {}, "2024-02-01T01:00"),
        ("1/31/2024 12:05 AM", {}, "2024-01-31T00:05"),
        ("1/31/2024 1:05 pm", {}, "2024-01-31T13:05"),
        ("2024-01-31 24:00", {}, "2024-02-01"),
        ("01/02/2024", {"date_order": "day-first"}, "2024-02-01"),
        ("01/02/2024", {"date_order": "month-first"}, "2024-01-02"),
        ("01/02/24 03+0100", {"time_format": "%d/%m/%y %H%z"}, "2024-02-01T02:00"),
        ("1871", {"time_format": "%Y"}, "1871-01-01"),
        ("45322,25", {"time_format": "spreadsheet"}, "2024-01-31T06:00"),
    ],
)
def test_date_forms(times, cell, format, expected):
    assert_array_equal(times(cell, **format), dates(expected), strict=True)


def test_one_clear_date_settles_the_order(times):
    assert_array_equal(times("01/02/2024", "13/02/2024"), dates("2024-02-01", "2024-02-13"))
    assert_array_equal(times("01/02/2024", "02/13/2024"), dates("2024-01-02", "2024-02-13"))


def test_dates_spread_over_cells(times):
    expected = dates("2024-01-31T06:00")
    assert_array_equal(times("31.01.2024;6:00", header="Date;Time"), expected)
    assert_array_equal(times("2024-01-31;6;0", header="date;hour;minute"), expected)
    assert_array_equal(times("2024;1;31;6", header="year;month;day;hour"), expected)
    assert_array_equal(times("2024-01-31 06:00", separator=" "), expected)


def test_numbers_that_look_like_dates_can_stay_numbers(times):
    assert_array_equal(times("202403", time_format="number"), [202403.0])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2024", "01/02/2024"], 'line 3: .*observations.date_order = "day-first"'),
        (["13/01/2024", "01/14/2024"], "line 3: .* on line 2 .*different orders"),
        (["2023-02-29"], "line 2: .*not a valid date"),
        (["01/02/24"], "line 2: .*observations.time_format"),
        (["2024-01-31", "today"], "line 3: the time 'today'"),
        (["2024-01-31 06:00 EST"], "line 2: the time"),
        (["2024-01-31 06:00Z", "2024-01-31 07:00"], "line 3: .*only one has a time zone"),
        (
            ["2024-01-31 06:00Z", "2024-01-31 06:30+01", "2024-02-01 00:00Z"],
            "line 3: .*goes backward",
        ),
        (["1500-01-01"], "line 2: .*outside the years"),
        (["45322"], "line 2: .*serial number"),
    ],
)
def test_unclear_dates_are_refused(times, cells, message):
    with pytest.raises(InputError, match="dates.csv, " + message):
        times(*cells)


@pytest.mark.parametrize(
    ("unit", "expected"),
    [("years", 4), ("Month", 48), ("weeks", 1461 / 7), ("day", 1461), ("hours", 1461 * 24)],
)
def test_model_times_in_each_unit(unit, expected):
    elapsed = model_times(dates("2020-01-01", "2024-01-01"), dt.date(2020, 1, 1), unit)
    assert_array_equal(elapsed, [0, expected])


def test_start_may_be_a_number_or_have_a_zone():
    assert_array_equal(model_times(np.array([1871, 1873.5]), 1871, "years"), [0, 2.5])
    assert_array_equal(add_time(1871, np.array([0, 2.5]), None), [1871, 1873.5])
    start = dt.datetime(2024, 1, 1, 2, tzinfo=dt.timezone(dt.timedelta(hours=2)))
    assert model_times(dates("2024-01-01T00:30"), start, "minutes") == 30


@pytest.mark.parametrize(
    ("given_times", "start", "unit", "message"),
    [
        (dates("2024-01-01"), 0, "days", "Set model.start to a date no later than 2024-01-01"),
        (dates("2024-01-01"), dt.date(2024, 1, 1), None, "model.time_unit must say"),
        (dates("2024-01-01"), dt.date(2024, 1, 1), "dys", "Did you mean 'days'"),
        (dates("2024-01-01"), dt.date(2024, 1, 2), "days", "before model.start"),
        (np.array([1.0]), dt.date(2024, 1, 1), "days", "Set model.start to a number"),
        (np.array([1.0]), 2, None, "before model.start = 2"),
    ],
)
def test_clocks_that_do_not_agree(given_times, start, unit, message):
    with pytest.raises(InputError, match=message):
        model_times(given_times, start, unit)


def test_add_time_does_not_wrap_around():
    with pytest.raises(InputError, match="outside the years"):
        add_time(dt.date(2024, 1, 1), np.array([1, 300]), "years")


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.datetimes(dt.datetime(1678, 1, 1), dt.datetime(2261, 1, 1)), min_size=2),
    st.sampled_from(["seconds", "hours", "days", "months", "years"]),
)
def test_add_time_inverts_model_times(moments, unit):
    moments = sorted(moment.replace(microsecond=0) for moment in moments)
    elapsed = model_times(dates(*moments), moments[0], unit)
    assert_array_equal(add_time(moments[0], elapsed, unit), dates(*moments), strict=True)
