"""Observations in a folder, a pattern or a list of files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from tests.support.grids import members, still

SENSOR = hh.Sensor(variance=1.0)
PROBLEMS = {
    "names": (
        hh.Model(variables=["a", "b"], step=lambda x: x),
        [{"time": [10.0], "b": ["<3"]}, {"time": [1.0, 2.0], "a": [1, 2], "a_variance": [2, 3]}],
    ),
    "fields": (
        still(members(x=[0.0, 1.0])),
        [{"time": [3.0, 10.0], "x": 0.5, "h": [1, 2]}, {"time": [1.0, 3.0], "x": 0.2, "h": [3, 4]}],
    ),
}


@pytest.mark.parametrize("kind", PROBLEMS)
def test_many_files_are_one(kind, tmp_path):
    model, parts = PROBLEMS[kind]
    tables = [pd.DataFrame(part) for part in parts]
    paths = [tmp_path / f"{number}.csv" for number in range(2)]
    for table, path in zip(tables, paths, strict=True):
        table.to_csv(path, index=False)
    (tmp_path / ".hidden").write_text("Not a table.")
    whole = pd.concat(tables).sort_values("time").reset_index(drop=True)
    expected = hh.assimilate(model, SENSOR, whole, filter=hh.Direct())
    for source in (tmp_path, tmp_path / "*.csv", paths, tables):
        xr.testing.assert_equal(hh.assimilate(model, SENSOR, source, filter=hh.Direct()), expected)


def test_what_cannot_be_joined_is_refused_and_an_overlap_is_told(tmp_path, caplog):
    model = PROBLEMS["names"][0]
    table = pd.DataFrame({"time": [1.0], "a": [1.0]})
    for source, message in (
        (tmp_path / "*.nc", "No file matches"),
        (tmp_path, "no files"),
        ([table, table.assign(time="2020-01-01")], "dates and others numbers"),
    ):
        with pytest.raises(hh.InputError, match=message):
            hh.assimilate(model, SENSOR, source)
    with pytest.raises(hh.InputError, match="none of the files"):
        hh.assimilate(
            model, hh.Sensor(variance=1, observe=["a", "b"]), [table, table.assign(time=2)]
        )
    assert hh.read_observations([table, table])["observation"].values.tolist() == [[1], [1]]
    assert "share 1 of their times" in caplog.text


def test_a_name_with_brackets_is_no_pattern(tmp_path):
    (tmp_path / "a[1].csv").write_text("time,a\n1,2\n")
    np.testing.assert_array_equal(hh.read_observations(tmp_path / "a[1].csv")["observation"], [[2]])
