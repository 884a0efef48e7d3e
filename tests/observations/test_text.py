"""Text tables as people save them give the clean file's values, or a message with the cause."""

import gzip
import logging
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dask_hhpf.errors import InputError
from dask_hhpf.observations import FileFormat, limits, read_observations, read_truth

VARIABLES = ["x1", "x2", "x3"]
CLEAN = "time,x1,x3\n0.5,1.25,1200.5\n1,,-3\n2.5,,\n"
VALUES = [[1.25, 1200.5], [np.nan, -3], [np.nan, np.nan]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SPACES = "time  x1  x3\n 0.5 1.25 1200.5\n 1 NA -3\n 2.5 NA NA\n"
LONG = "time,variable,value\n0.5,x3,1200.5\n1,x3,-3\n0.5,X1,1.25\n2.5,x1,\n"

SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Température °C\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "windows lines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": SPACES,
    "spaces with units": SPACES.replace("x1", "x1 (m)"),
    "decimal commas": "sep=;\n" + SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1200", "1.200"),
    "thousands spaces": SEMICOLONS.replace("1200", "1\u00a0200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "quoted decimal commas": 'time,x1,x3\n"0,5","1,25","1200,5"\n1,,-3\n"2,5",,\n',
    "fortran and minus sign": CLEAN.replace("1200.5", "1.2005D+03").replace("-", "\u2212"),
    "title": "Readings of x1\nVariable,x1\nRows,3\n\n" + CLEAN,
    "comments": "# time x1 x3 were logged\n" + CLEAN.replace("-3\n", "-3 # low\n# 2,7,7\n"),
    "old header in a comment": "# time,x3,x1\n" + CLEAN,
    "commented header": "# Station 4\n# " + SPACES,
    "commented header with label": "% Columns: " + CLEAN,
    "commented long header": "#" + LONG,
    "units row": CLEAN.replace("x3\n", "x3\ndays since 2000-01-01,m2,1/s\n"),
    "dimensionless units row": CLEAN.replace("x3\n", "x3\n-,-,-\n"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "joined files": CLEAN.replace("2.5,,", "time,x1,x3\n2.5,,"),
    "case and order": " X3 ,Time [s],X1\n1200.5,0.5,1.25\n-3,1,\n#N/A,2.5,\n",
    "time under another name": CLEAN.replace("time", "Zeit"),
    "time last": "x1,x3,t\n1.25,1200.5,0.5\n,-3,1\n,,2.5\n",
    "unnamed time": CLEAN.replace("time", ""),
    "index": ",time,x1,x3\n0,0.5,1.25,1200.5\n4,1,,-3\n5,2.5,,\n",
    "index twice": ",Unnamed: 0,Zeit,x1,x3\n0,0,0.5,1.25,1200.5\n1,1,1,,-3\n2,2,2.5,,\n",
    "row numbers": "#,time,x1,x3\n1,0.5,1.25,1200.5\n2,1,,-3\n3,2.5,,\n",
    "R": '"time" "x1" "x3"\n"1" 0.5 1.25 1200.5\n"2" 1 NA -3\n"3" 2.5 NA NA\n',
    "missing words": "time,x1,x3\n0.5,1.25,1200.5\n1,N/A,-3\n2.5,null,--\n",
    "long": LONG,
}


@pytest.fixture
def read(tmp_path):
    def read(content, variables=VARIABLES, observe=None, **format):
        path = tmp_path / "data.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_observations(path, variables, observe=observe, format=FileFormat(**format))

    return read


@pytest.mark.parametrize("name", SAME)
def test_saved_forms_give_the_clean_values(read, name):
    data = read(SAME[name])
    assert list(data.data_vars) == ["observation"]
    assert list(data.observed.values) == ["x1", "x3"]
    assert_array_equal(data.time.values, np.array([0.5, 1, 2.5]), strict=True)
    assert_array_equal(data.observation.values, np.array(VALUES), strict=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", ": the file is empty"),
        ("time,x1\n", ", line 1: .*no data rows"),
        ("1,2\n2,3\n", ", line 1: no header"),
        ("1,2\ntime,x1\n2,3\n", ", line 1: this looks like data"),
        ("x1,x2\n1,2\n", ", line 1: there is no time column"),
        (",x1\n0,5\n1,6\n", ", line 1: .*time_column = 1"),
        ("step,t,x1\n1,0.5,2\n", ', line 1: .*time_column = "t"'),
        ("# note\ntime,x_1\n1,2\n", ", line 2: column 'x_1' matches no .*Did you mean 'x1'"),
        ("time,x1,X1\n1,2,3\n", ", line 1: columns 2 .* and 3 .* are duplicates"),
        ("time,x1,\n1,2,3\n", ", line 1: column 3 has values but no name"),
        ("time,x1\n1,2\n\n0,3\n2,1\n", ", line 4: time 0 goes backward from 1 on line 2"),
        ("time,x1\n4,1\n3,1\n2,2\n5,3\n", ", line 5: time 5 goes forward from 2 on line 4"),
        pytest.param(
            "# t x1 x2\n" + "".join(f"{t} 1 2\n" for t in range(30)) + "# t x2 x1\n30 2 1\n",
            ", line 32: this header differs",
            id="joined files with other columns",
        ),
        ("time,x1\n,2\n", ", line 2: the time is missing"),
        ("time,x1\n1,2\nTotal,2\n", ", line 3: the time 'Total'"),
        ("time,x1\nabout 1.5,about 2.5\n2,2\n", ", line 2: the time 'about 1.5'"),
        ("time,x1\n1,2,5\n2,3,5\n", ", line 2: .*has 2 cells.*this row has 3"),
        ("time x1 x2\n1 2 3\n2 4\n", ", line 3: .*this row has 2"),
        ('time,x1\n1,2\n2,"3\n3,4\n', ", line 3: a quoted cell"),
        ("x1,time\n1,1\n#DIV/0!,2\n", ", line 3: '#DIV/0!' in column 'x1' is not a number"),
        ("site,time,x1\nA,1,2\n#4,2,3\n", ", line 3: .*may be a comment or a row"),
        ("time,x1\n1,1_0\n", ", line 2: '1_0'"),
        ("time,x1\n1,(2.5)\n", ", line 2: .*put the minus sign first"),
        ("time,x1\n1,1e999\n", ", line 2: '1e999' .* not finite"),
        ("time;x1\n1;1,234\n", ", line 2: '1,234' may .*observations.decimal"),
        ("time;x1\n1;1.234\n", ", line 2: '1.234' may .*observations.decimal"),
        ("time\tx1\n1\t963\n2\t1.120\n", ", line 3: '1.120' may"),
        ("time;x1\n1;1,5\n2;2.5\n", ", line 3: '2.5' .* does not fit the decimal mark ','"),
        ("time,x1\n1,2\n2,-999\n", r", line 3: -999 .*observations.missing = \[-999\]"),
        ("time,variable,value\n1,x1,1000\n1,x2,3\n2,x2,999\n", ", line 4: 999 .*a code"),
        ("time,x1,x1_variance\n1,2,0\n", ", line 2: the variance 0 .* not positive"),
        ("time,x1,x2_variance\n1,2,1\n", ", line 1: .*no column 'x2'"),
        (LONG + "3,x7,1\n", ", line 6: 'x7' matches no variable"),
        (LONG + "0,x3,1\n", ", line 6: time 0 of 'x3' goes backward from 1 on line 3"),
        (LONG + "2,x1,1\n", ", line 6: time 2 of 'x1' goes backward"),
        (LONG + "3,,1\n", ", line 6: the value has no variable"),
        ("time,variable,reading\n1,x1,2\n", ", line 1: .*none called 'value'"),
        (b"time,x1\n1,\0\0\n", ", line 2: the file holds binary data"),
        (b"PK\x03\x04rest", " is a spreadsheet workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], " cannot be read"),
    ],
)
def test_a_message_names_file_line_and_cause(read, content, message):
    with pytest.raises(InputError, match="data.txt" + message):
        read(content)


@pytest.mark.parametrize(
    ("content", "format", "expected"),
    [
        ("time;x1\n1;1,234\n", {"decimal": ","}, 1.234),
        ("time;x1\n1;1,234\n", {"decimal": "."}, 1234),
        ("time,x1\n1,-999.0\n", {"missing": -999}, np.nan),
        ("time,x1\n1,-999\n", {"missing": []}, -999),
        ("time,x1\n1,999\n2,1010\n", {}, 999),
        ("time,x1\n1,Broken\n", {"missing": ["broken"]}, np.nan),
        ('time,Note,x1\n1,"two\n# lines, here",7\n', {"ignore": ["note"]}, 7),
        (",x1\n0,5\n1,6\n", {"time_column": 1}, 5),
        ("step,t,x1\n1,0.5,2\n", {"time_column": "T", "ignore": "step"}, 2),
        ("time,x1\n1,4\n".encode("cp037"), {"encoding": "cp037"}, 4),
    ],
)
def test_the_named_cure_works(read, content, format, expected):
    assert_array_equal(read(content, **format).observation[0], [expected])


@pytest.mark.parametrize(("name", "page"), [("débit", "cp850"), ("расход", "cp1251")])
def test_names_decide_the_code_page(read, name, page):
    data = read(f"time,{name}\n1,2\n".encode(page), [name])
    assert data.observation.sel(observed=name).item() == 2


def test_variables_may_differ_in_case_alone(read):
    assert_array_equal(read("time,x,X\n1,2,3\n", ["X", "x"]).observation, [[3, 2]])
    with pytest.raises(InputError, match="'AB' may be 'ab' or 'Ab'"):
        read("time,AB\n1,2\n", ["ab", "Ab"])


def test_observe_reads_exactly_what_it_lists(read, caplog):
    with caplog.at_level(logging.INFO, "dask_hhpf"):
        data = read("time,x3,note,x2,x1\n1,3,dry,oops,1\n", observe=["x3", "x1"])
    assert_array_equal(data.observation, [[1, 3]])
    assert "left aside: 'note', 'x2'" in caplog.text
    long = read(LONG + "3,weather,dry\n", observe=["x3"])
    assert_array_equal(long.observation, [[1200.5], [-3], [np.nan], [np.nan]])
    with pytest.raises(InputError, match="'x2' is listed in sensor.observe but is not here"):
        read(CLEAN, observe=["x2"])


@pytest.mark.parametrize(
    "content",
    [
        "time,x1,X2_Variance,x2\n1,5,0.25,6\n2,7,,8\n",
        "Variance,value,variable,time\n,5,x1,1\n0.25,6,x2,1\n,8,x2,2\n,7,x1,2\n",
    ],
)
def test_variances(read, content):
    data = read(content)
    assert_array_equal(data.observation, [[5, 6], [7, 8]])
    assert_array_equal(data.observation_variance, [[np.nan, 0.25], [np.nan, np.nan]])


def test_truth_leaves_other_columns_aside(tmp_path):
    path = tmp_path / "truth.csv"
    path.write_text("time,z1,x2,x2_variance\n1,a,2,-1\n")
    truth = read_truth(path, VARIABLES)
    assert truth.dims == ("time", "slow")
    assert truth.sel(time=1, slow="x2") == 2
    with pytest.raises(InputError, match="no variable of the model"):
        read_truth(path, ["y"])


def test_text_too_large_for_memory_is_refused_with_the_estimate(read, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**6)
    # 10,002 lines x (2 x 100 + 300) bytes, and 40,008 characters x 4 bytes.
    with pytest.raises(InputError, match="10,002 lines of 2 columns needs about 4.9 MiB"):
        read("time,x1\n" + "1,2\n" * 10_000)


FINITE = st.floats(allow_nan=False, allow_infinity=False)  # NetCDF's fill value is always missing.


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    values=st.lists(st.none() | FINITE.filter(lambda x: not 9.9e36 < abs(x) < 1e37), min_size=1),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_numbers_are_read_to_the_last_bit(tmp_path_factory, values, marks, encoding):
    separator, decimal = marks
    rows = [("time", "x2"), *((at + 0.5, "NA" if v is None else v) for at, v in enumerate(values))]
    text = "\n".join(f"{time}{separator}{value}" for time, value in rows).replace(".", decimal)
    path = tmp_path_factory.getbasetemp() / "numbers"
    path.write_text(text, encoding)
    data = read_observations(path, VARIABLES, format=FileFormat(missing=[]))
    assert_array_equal(data.observation[:, 0], np.array(values, dtype=float))


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.tuples(st.integers(0, 60), st.text(',;\t "#\n.-:1ex', max_size=3)), max_size=4))
def test_damage_gives_a_result_or_a_message(tmp_path_factory, edits):
    path = tmp_path_factory.getbasetemp() / "damaged"
    for text in (CLEAN, LONG, SPACES, "date,time,x1\n13/01/2024,06:00,1\n14/01/2024,07:00,2\n"):
        for at, insert in edits:
            text = text[:at] + insert + text[at + 1 :]
        path.write_text(text)
        try:
            with mock.patch.object(logging.getLogger("dask_hhpf"), "warning") as warning:
                times = read_observations(path, VARIABLES).time.values
        except InputError:
            continue
        assert np.all(times[1:] >= times[:-1])
        told_of_repeats = "at the same time" in str(warning.call_args_list)
        assert told_of_repeats == np.any(times[1:] == times[:-1])
