"""Numbered weeks, around a year that has 53 of them."""

import pytest

import dask_hhpf as hh

MONDAYS = ["2020-12-28", "2021-01-04"]
SUNDAYS = ["2020-12-27", "2021-01-03"]


def days_of(tmp_path, header, rows, **settings):
    lines = [f"{header},cases", *(f"{row},5" for row in rows)]
    (tmp_path / "weeks.csv").write_text("\n".join(lines))
    read = hh.read_observations(tmp_path / "weeks.csv", file_format=hh.FileFormat(**settings))
    assert read["observed"].values.tolist() == ["cases"]
    return [str(time)[:10] for time in read["time"].values]


@pytest.mark.parametrize(
    ("header", "rows", "settings", "expected", "is_guessed"),
    [
        ("week", ["2020-W53", "2021-W01"], {}, MONDAYS, False),
        ("week", ["2020-W53", "2021-W01"], {"time_format": "%G-W%V"}, MONDAYS, False),
        ("week", ["2020-W52", "2021-W01"], {"time_format": "%Y-W%W"}, MONDAYS, False),
        ("week", ["2020-52", "2021-01"], {"time_format": "%Y-%U"}, SUNDAYS, False),
        ("week", ["202053", "202101"], {}, MONDAYS, True),
        ("week", ["202101", "202102"], {}, ["2021-01-04", "2021-01-11"], True),
        ("week", ["2021-01", "2021-02"], {}, ["2021-01-04", "2021-01-11"], True),
        ("epiweek", ["202053", "202101"], {}, SUNDAYS, False),
        ("year,week", ["2020,53", "2021,1"], {}, MONDAYS, True),
        ("year,week", ["2020,53", "2021,1"], {"time_format": "epi-week"}, SUNDAYS, False),
        ("y,MMWR week", ["2020,53", "2021,1"], {"time_column": [1, 2]}, SUNDAYS, False),
        ("week", ["2021-01-04", "2021-01-11"], {}, ["2021-01-04", "2021-01-11"], False),
    ],
)
def test_a_week_is_its_first_day(tmp_path, caplog, header, rows, settings, expected, is_guessed):
    assert days_of(tmp_path, header, rows, **settings) == expected
    assert ("is read as ISO weeks" in caplog.text) == is_guessed


def test_a_week_that_its_year_lacks_is_refused(tmp_path):
    assert days_of(tmp_path, "week", ["201453"], time_format="epi-week") == ["2014-12-28"]
    with pytest.raises(hh.InputError, match="2014 has no such week"):
        days_of(tmp_path, "week", ["201453"], time_format="iso-week")
