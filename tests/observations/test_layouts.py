"""Tables as their publishers lay them out, and the settings that refusals offer."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import dask_hhpf as hh
from dask_hhpf import observations
from dask_hhpf.cli.commands import app

NAN = np.nan
MONTHS = ["1988-11", "1988-12", "1989-01"]
HOURS = ["1999-07-03 22:00", "1999-07-03 22:50", "1999-07-04 01:10"]
BARE = "1988 11 1988.87 7.5\n1988 12 1988.96 8.25\n1989 1 1989.04 6\n"
NAMED = {"columns": ["year", "month", "t", "snow"], "time_column": 3}
DECIMAL = [1988.87, 1988.96, 1989.04]
SNOW = {"snow": [7.5, 8.25, 6]}
BY_MONTH = "1988 1989\n1988" + " 3" * 10 + " 7.5 8.25\n1989 6" + " -99.9" * 11 + "\n-99.9\nSnow\n"
STACKED = (
    "hut,date,snow,note\nB,1988-11-01,7.5,a\nB,1989-01-01,6,b\nA,1988-12-01,2,a\nA,1989-01-01,1,c\n"
)
CODES = (
    "t wind snow skew\n1 999 7.5 -9.99\n2 99 99.0 0.4\n3 130 6 -1\n4 170 99.0 0.7\n5 999 99.0 0.6\n"
)
OBS_SEQ = """obs_sequence
obs_type_definitions
 1
 7 SNOW
num_copies: 2 num_qc: 1
num_obs: 2 max_num_obs: 9
truth
observations
DART quality control
first: 2 last: 1
OBS 1
 9.0
 7.5D0
 0
 2 -1 -1
obdef
loc3d
 3.141592653589793 0.0 12.0 3
kind
 7
 30 1
 0.25
OBS 2
 9.0
 6.0
 0
 -1 1 -1
obdef
loc1d
 0.5
kind
 -12
 60 0
 2.0
"""

# The text, its settings, and the times and columns that it holds.
LAYOUTS = {
    "prose": ("# Snow depth read monthly\n# by us.\n#\n#   part of\n" + BARE, NAMED, DECIMAL, SNOW),
    "no header": (BARE.replace(" ", "; "), NAMED, DECIMAL, SNOW),
    "given lines": (
        "a b c d\n1 2 3 4\nyear month t snow\nx\n" + BARE + "1 2 3 4\n",
        {"header_line": 3, "first_line": 5, "last_line": -2, "time_column": [1, "month"]},
        MONTHS,
        SNOW,
    ),
    "short names": (
        " YR MON T snow T\n"
        + BARE.replace("\n", " 2\n").replace("1988.", "1.").replace("1989.", "1."),
        {},
        MONTHS,
        SNOW | {"T_2": [2, 2, 2]},
    ),
    "buoy": (
        "#YY MM DD hh mm snow\n#yr mo dy hr mn cm\n1999 07 04 01 10 6\n1999 07 03 22 50 8.25\n"
        "1999 07 03 22 00 7.5\n",
        {},
        HOURS,
        SNOW,
    ),
    "day of year": ("year,doy,snow\n1988,306,7.5\n1988,336,8.25\n1989,1,6\n", {}, MONTHS, SNOW),
    "rain in mm": ("year,mm,snow\n1,2.5,7.5\n2,3,8.25\n3,1,6\n", {}, [1, 2, 3], SNOW),
    "ages": ("age,snow\n0,6\n40,8.25\n90,7.5\n", {"time_format": "age"}, [-90, -40, 0], SNOW),
    "footer": (
        "Alpine Report\nNo. Y/M/D Wday cm\n5 1988/11/01 Tue 7.5\n6 1988/12/01 Thu 8.25\n7 "
        "1989/01/01 Sun 6\nAll rights are kept\n(c) 1990 by the huts\n",
        {"time_column": "Y/M/D", "rename": {"cm": "snow"}},
        MONTHS,
        SNOW,
    ),
    "formats": (
        "# A hut.\nwho\tid\tdatetime\tsnow\tcode\n5s\t15s\t20d\t14n\t10s\n"
        "Q\t07\t1988-11-01\t7.5\tA\nQ\t07\t1988-12-01\tEqp\tP\nQ\t07\t1989-01-01\t6\tA\n",
        {"missing": {"snow": "Eqp"}},
        MONTHS,
        {"snow": [7.5, NAN, 6]},
    ),
    "logger": (
        '"TOA5","Hut","CR9","5"\n"TIMESTAMP","RECORD","snow","flux"\n"TS","RN","cm","Wx10^-2"\n"","","Smp","Avg"\n'
        + "".join(
            f'"{hour}:00",{n},{v},"NAN"\n'
            for n, (hour, v) in enumerate(zip(HOURS, SNOW["snow"], strict=True))
        ),
        {},
        HOURS,
        SNOW,
    ),
    "by month": (
        BY_MONTH,
        {"layout": "year-by-month", "columns": ["snow"], "missing": [-99.9]},
        pd.date_range("1988", periods=24, freq="MS"),
        {"snow": [3] * 10 + SNOW["snow"] + [NAN] * 11},
    ),
    "stations": (
        STACKED,
        {"station_column": "hut"},
        MONTHS,
        {"snow@B": [7.5, NAN, 6], "snow@A": [NAN, 2, 1]},
    ),
    "long stations": (
        "time,hut,variable,value\n1,A,snow,2\n1,B,snow,3\n2,A,snow,4\n",
        {"station_column": 2},
        [1, 2],
        {"snow@A": [2, 4], "snow@B": [3, NAN]},
    ),
    "codes": (
        CODES,
        {"missing": {"wind": [999], "snow": [99], "skew": [-9.99, -1]}},
        [1, 2, 3, 4, 5],
        {
            "wind": [NAN, 99, 130, 170, NAN],
            "snow": [7.5, NAN, 6, NAN, NAN],
            "skew": [NAN, 0.4, NAN, 0.7, 0.6],
        },
    ),
    "dart": (OBS_SEQ, {}, [60, 86_430], {"x12": [6, NAN], "SNOW@180,0,12": [NAN, 7.5]}),
}


@pytest.fixture
def file(tmp_path):
    def file(text):
        (tmp_path / "data").write_text(text)
        return tmp_path / "data"

    return file


def assert_holds(data, times, columns):
    expected = np.array(times, "datetime64[ns]" if data["time"].dtype.kind == "M" else float)
    np.testing.assert_array_equal(data["time"], expected)
    np.testing.assert_array_equal(
        data["observation"].sel(observed=list(columns)).T, list(columns.values())
    )


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_with_and_without_a_model(name, file):
    text, keywords, times, columns = LAYOUTS[name]
    path, format, known = file(text), hh.FileFormat(**keywords), [c for c in columns if c != "T_2"]
    assert_holds(hh.read_observations(path, file_format=format), times, columns)
    data = observations.read_observations(path, known, observe=known, format=format)
    assert_holds(data, times, {name: columns[name] for name in known})


def pasted(message):
    """The settings that a refusal offers."""
    if "\n[observations]\n" in message:
        return tomllib.loads(message.partition("\n[observations]\n")[2])
    value = r"""\{.*\}|\[[^]]*\]|"[^"]*"|'[^']*'|-?\d+"""
    return tomllib.loads(re.search(rf"observations\.(\w+ = (?:{value}))", message)[1])


@pytest.mark.parametrize(
    ("text", "variables", "value", "rows"),
    [
        (LAYOUTS["prose"][0], None, 8.25, 3),
        ("# Snow depth read monthly\n" + BARE, ["column4", "snow"], 8.25, 3),
        ("# The snow of Alp\n" + BARE, None, 8.25, 3),
        ("1988,11,7.5\n1988,12,8.25\n1989,1,6\n1989,2,9\n1989,11,4\n", None, 8.25, 5),
        ("Alp Station\nwhen depth\n1 7.5\n2 8.25\n", None, 8.25, 2),
        (BY_MONTH, None, 8.25, 24),
        (STACKED, None, 7.5, 3),
        (STACKED, ["snow@A", "snow@B"], 7.5, 3),
        (CODES, None, 99, 5),
        (LAYOUTS["footer"][0], None, 8.25, 3),
        ("yr mo snow\n88 11 7.5\n88 12 8.25\n", None, 8.25, 2),
        ("date,snow\n30/11/88,7.5\n01/12/88,8.25\n", ["snow"], 8.25, 2),
        ("age_BP,snow\n1,7.5\n2,8.25\n", ["snow"], 8.25, 2),
        ("t,snow\n1,7.5\n2,8.25\nMean,7.9\n", ["snow"], 8.25, 2),
        ("t,snow\n1,7.5\n2,8.25\n1,2,3\n", ["snow"], 8.25, 2),
        ("t,snow,a,b\n1,Ice,1,x\n2,8.25,2,y\n3,Eqp,1,z\n", ["snow"], 8.25, 3),
        ("t,name,value\n1,snow,7.5\n1,rain,8.25\n", ["snow", "rain"], 8.25, 1),
        ("t,name,value\n1,snow,7.5\n1,rain,8.25\n", None, 8.25, 1),
        ("t,value\n1,8.25\n", ["snow"], 8.25, 1),
    ],
)
def test_each_suggestion_works_when_pasted(text, variables, value, rows, file):
    keywords, path = {}, file(text)
    for _ in range(5):
        try:
            format = hh.FileFormat(**keywords)
            if variables:
                data = observations.read_observations(path, variables, format=format)
            else:
                data = hh.read_observations(path, file_format=format)
            break
        except hh.InputError as error:
            keywords |= pasted(last := str(error))
    else:
        pytest.fail(last)
    assert keywords
    assert data.sizes["time"] == rows
    assert value in data["observation"]


def test_one_refusal_names_every_code_and_inspect_shows_them(file):
    result = CliRunner().invoke(app, ["inspect", str(file(CODES + "9 140 7 0.5\n"))])
    assert pasted(str(result.exception)) == {"missing": LAYOUTS["codes"][1]["missing"]}
    assert "Gaps: 1, the longest 4 after 5" in result.output
    assert re.search(r"snow +6 +0 +6 +53.25 +99", result.output)
    settled = ["--set", "observations.missing=[999,99,-9.99,-1]"]
    assert CliRunner().invoke(app, ["inspect", str(file(CODES)), *settled]).exit_code == 0


@pytest.mark.parametrize(
    "values", ["3 -1 4 0", "80 99 40 60", "1 -1 1 -1", "9.99 12 7 6", "2 -1 5 3"]
)
def test_ordinary_values_are_no_codes(values, file):
    text = "t,x\n" + "".join(f"{t},{v}\n" for t, v in enumerate(values.split()))
    assert hh.read_observations(file(text))["observation"].count() == 4


def test_workbooks_and_parquet(tmp_path):
    frame = pd.DataFrame({"date": pd.to_datetime(MONTHS), **SNOW})
    frame.to_parquet(tmp_path / "table")
    assert_holds(hh.read_observations(tmp_path / "table"), MONTHS, SNOW)
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Read me": ["first"]}).to_excel(book, sheet_name="About")
        frame.to_excel(book, sheet_name="Data", startrow=3, index=False)
        book.sheets["Data"]["A1"] = "Snow at the hut"
    with pytest.raises(hh.InputError) as refusal:
        hh.read_observations(path)
    format = hh.FileFormat(**pasted(str(refusal.value)))
    assert_holds(hh.read_observations(path, file_format=format), MONTHS, SNOW)


def test_a_non_breaking_space_in_a_configuration_is_named(file):
    with pytest.raises(hh.InputError, match="line 2.*non-breaking space"):
        hh.load_config(file("[filter]\nparticles =\u00a05\n"))


@settings(max_examples=400)
@given(st.data())
def test_a_random_layout_gives_the_same_numbers_or_a_refusal(tmp_path_factory, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    generator = np.random.default_rng(data.draw(st.integers(0, 99)))
    values = generator.normal(0, pick(1, 300), (pick(1, 2, 7), 2)).round(pick(0, 2, 3))
    values[1:][generator.random(values[1:].shape) < 0.2] = NAN
    times = pd.date_range("1990-11-14", periods=len(values), freq=pick("D", "40D", "7h"))
    calendar = pick(
        {"date": "%Y-%m-%dT%H:%M"},
        {"date": "%d.%m.%Y", "time": "%H:%M"},
        {"YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H"},
        {"year": "%Y", "month": "%b", "day": "%d", "hour": "%H"},
    )
    separator, decimal = pick(",.", ";,", ";.", "\t.", " .", "|.")
    absent, order = pick("NA", "-9999", "NaN", "" if separator != " " else "-"), pick(1, -1)
    cells = [
        [absent if np.isnan(v) else str(v).replace(".", decimal) for v in row] for row in values
    ]
    rows = [
        [*map(time.strftime, calendar.values()), *row]
        for time, row in zip(times, cells, strict=True)
    ]
    rows, titles = rows[::order], [*calendar, "snow", "rain"]
    prose = ["Snow", "and", "rain", "by", "date", "1990"][: pick(2, 3, len(titles))]
    lines = [pick("", "# ") + " ".join(prose)] * pick(0, 1)
    lines += [pick("", "#", "% ") + separator.join(titles)] * pick(1, 1, 1, 0)
    lines += [separator.join(["UTC"] * len(calendar) + ["cm", "mm/h"])] * pick(0, 1)
    lines += [separator.join(row) for row in rows] + pick(
        [], [""], ["End of the table"], ["Rows: 7"]
    )
    (path := tmp_path_factory.getbasetemp() / "random").write_text("\n".join(lines))
    format = hh.FileFormat(**pick({}, {"missing": -9999}, {"columns": titles, "missing": -9999}))
    for read in (
        lambda: hh.read_observations(path, file_format=format),
        lambda: observations.read_observations(path, ["snow", "rain"], format=format),
    ):
        try:
            found = read()
        except hh.InputError:
            continue
        np.testing.assert_array_equal(found["time"], times)
        np.testing.assert_array_equal(found["observation"], values)


def test_the_shared_files(shared):
    def read(name, **keywords):
        data = hh.read_observations(shared / "files" / name, file_format=hh.FileFormat(**keywords))
        return data["observation"].to_pandas()

    for name in ("prose_comment.txt", "two_line_header.txt"):
        with pytest.raises(hh.InputError, match="columns = "):
            read(name)
        assert read(name, columns=list("abcd"), time_column=3)["d"].iloc[-1] == 4.75
    for name, keywords, column, last in (
        ("no_header.csv", {"columns": list("abcdef"), "time_column": 3}, "d", ("2031.204", 39.5)),
        ("short_calendar_names.txt", {}, "EAST", ("2032-01-01", 23)),
        ("buoy_calendar.txt", {}, "TEMP", ("2031-05-09 01:00", 11.4)),
        ("newest_first.txt", {}, "TEMP", ("2031-05-09 01:00", 11.4)),
        ("ages.csv", {"time_format": "age"}, "isotope", ("-1205", -35.5)),
        ("footer.txt", {"time_column": "YYYY/MM/DD"}, "AAA/BBB", ("2031-01-08", 0.7075)),
        (
            "format_row.rdb",
            {"time_column": "datetime", "missing": ["Ice"]},
            "flow",
            ("2031-06-03", 295),
        ),
        ("logger.dat", {}, "Air_Avg", ("2031-05-09 14:00", -1.25)),
        (
            "year_by_month.txt",
            {"layout": "year-by-month", "missing": [-99.99]},
            "value",
            ("2032-03", 2.5),
        ),
        ("stations_stacked.csv", {"station_column": "site"}, "tmax@South", ("2031-01-02", 8)),
        ("stations.nc", {}, "level@SOUTH", ("2031-01-03", 0.6)),
        ("grid.nc", {}, "sst@5,10", ("2031-01-03", 10)),
        ("drifters.nc", {}, "lat@0", ("2031-01-01 06:00", 60.1)),
        ("obs_seq.out", {}, "x2", ("3600", -0.5)),
    ):
        series = read(name, **keywords)[column].dropna()
        assert (str(series.index[-1])[: len(last[0])], series.iloc[-1]) == last, name
    with pytest.raises(hh.InputError) as refusal:
        read("codes_per_column.txt")
    assert pasted(str(refusal.value))["missing"] == {
        "DIR": [999],
        "WAVE": [99],
        "SPREAD": [-9.99, -1],
    }
