"""Quality flags that go by names, as GHRSST, Argo and DART have them."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from tests.support.grids import members, still

PIXELS = "time", "nj", "ni"
ARGO = {"conventions": "Argo reference table 2"}


def run_on(source, name, depths=None, **settings):
    axes = {"lat": [-30.0, 30.0], "lon": [0.0, 90.0]} | ({"depth": depths} if depths else {})
    prior = members(name=name, **axes)
    prior[name].attrs = {}
    model = hh.Model(
        prior=prior, step=lambda f, *, dt: f, macro_step=1e5, start="2021-03-01", time_unit="days"
    )
    return hh.assimilate(
        model,
        hh.Sensor(variance=1.0),
        source,
        filter=hh.EnKF(particles=12),
        file_format=hh.FileFormat(**settings),
        scheduler="sync",
    )


def used(run):
    return sorted(run["observation"].dropna("reading").values.tolist())


@pytest.fixture
def swath(tmp_path):
    levels = {"flag_values": np.arange(6, dtype="i1"), "flag_meanings": "a b c d e f"}
    xr.Dataset(
        {
            "sst": (PIXELS, [[[10.0, 11, 12], [13, 14, 15]]]),
            "quality_level": (PIXELS, np.arange(6, dtype="i1").reshape(1, 2, 3), levels),
            "l2p_flags": (PIXELS, [[[0, 0, 0], [0, 2, 0]]], {"flag_meanings": "microwave land"}),
            "sst_dtime": (PIXELS, np.array([[[0, 0, 0], [90, 600, 5400]]], "i2")),
        },
        {
            "time": pd.to_datetime(["2021-03-02"]),
            "lat": (PIXELS[1:], np.full((2, 3), 5.0)),
            "lon": (PIXELS[1:], np.arange(6.0).reshape(2, 3)),
        },
    ).to_netcdf(tmp_path / "swath.nc")
    return tmp_path / "swath.nc"


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [13, 14, 15]),
        ({"accept": {"quality_level": 5}}, [15]),
        ({"accept": {"l2p_flags": [0]}}, [13, 15]),
        ({"ignore": "quality_level"}, [10, 11, 12, 13, 14, 15]),
    ],
)
def test_a_swath_keeps_the_accepted_pixels(swath, settings, expected):
    assert used(run_on(swath, "sst", **settings)) == expected


def test_each_rule_is_counted_and_an_unused_flag_is_named(swath, caplog):
    with caplog.at_level(logging.INFO, "dask_hhpf"):
        run_on(swath, "sst")
        assert "'l2p_flags' may flag bad readings" in caplog.text
        caplog.clear()
        run_on(swath, "sst", accept={"l2p_flags": [0]})
    assert "3 by 'quality_level', 1 by 'l2p_flags'" in caplog.text
    assert "may flag" not in caplog.text


def test_each_pixel_has_its_own_time(swath):
    seconds = run_on(swath, "sst")["reading_time"] - np.datetime64("2021-03-02")
    assert (seconds / np.timedelta64(1, "s")).values.tolist() == [90, 600, 5400]
    assert run_on(swath, "sst", ignore="sst_dtime").sizes["time"] == 1


def test_a_misspelt_flag_is_refused_but_a_truth_needs_none(swath):
    with pytest.raises(hh.InputError, match="no flag 'quality'.*quality_level"):
        run_on(swath, "sst", accept={"quality": [5]})
    table = pd.DataFrame({"time": [1.0], "x": [1.0]})
    accepting = hh.FileFormat(accept={"x_qc": [1]})
    with pytest.raises(hh.InputError, match="blank the bad values"):
        hh.read_observations(table, file_format=accepting)
    run = hh.assimilate(hh.Model(variables=["x"], step=lambda x: x), hh.Sensor(variance=1), table)
    assert hh.score(run, table, file_format=accepting)["truth_rows"] == 1


@pytest.fixture
def profiles():
    levels = "N_PROF", "N_LEVELS"

    def flags(*rows):
        return levels, np.array([list(row) for row in rows], "S1"), ARGO

    days = {"units": "days since 1950-01-01"}
    return xr.Dataset(
        {
            "JULD": ("N_PROF", [26000.0, 26010], days | {"axis": "T"}),
            "JULD_LOCATION": ("N_PROF", [26000.5, 26010.5], days),
            "LATITUDE": ("N_PROF", [1.0, 2]),
            "LONGITUDE": ("N_PROF", [3.0, 4]),
            "POSITION_QC": ("N_PROF", np.array(["1", "4"], "S1"), ARGO),
            "PRES": (levels, [[5.0, 10, 15, 20]] * 2, {"axis": "Z"}),
            "PRES_QC": flags("1114", "1111"),
            "TEMP": (levels, [[1.0, 2, 3, 4], [5, 6, 7, 8]]),
            "TEMP_QC": flags("1321", "1111"),
            "TEMP_ADJUSTED": (levels, [[1.5, 2.5, 3.5, 4.5], [5, 6, 7, 8]]),
            "TEMP_ADJUSTED_QC": flags("4111", "1111"),
            "HISTORY_STEP": (("N_HISTORY", "N_PROF"), np.empty((0, 2))),
        }
    )


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [1, 3]),
        ({"accept": {"*_QC": [1]}}, [1]),
        ({"rename": {"TEMP_ADJUSTED": "TEMP", "TEMP": "raw_TEMP"}}, [2.5, 3.5]),
    ],
)
def test_a_float_is_judged_by_its_value_depth_and_position(profiles, settings, expected, caplog):
    before = profiles.copy(deep=True)
    assert used(run_on(profiles, "TEMP", [0.0, 50.0], **settings)) == expected
    assert ("corrected too" in caplog.text) == ("rename" not in settings)
    xr.testing.assert_identical(profiles, before)


def test_a_float_is_shown_without_a_model(profiles):
    shown = hh.read_observations(profiles)["observation"]
    first = shown.sel(observed=[f"TEMP@{level}" for level in range(4)])[0]
    np.testing.assert_array_equal(first, [1, np.nan, 3, np.nan])


def test_a_renamed_flag_stays_linked():
    meanings = {"flag_values": [0, 1], "flag_meanings": "good bad"}
    data = xr.Dataset(
        {"h": ("time", [1.0, 2], {"ancillary_variables": "q"}), "q": ("time", [0, 1], meanings)},
        {"time": [0.0, 1]},
    )
    read = hh.read_observations(data, file_format=hh.FileFormat(rename={"q": "state"}))
    np.testing.assert_array_equal(read["observation"].sel(observed="h"), [1, np.nan])


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [1, 2]),
        ({"accept": {"NCEP QC index": [0]}}, [1]),
        ({"ignore": "NCEP QC index"}, [1, 2, 3]),
    ],
)
def test_darts_incoming_quality(tmp_path, settings, expected):
    head = ["obs_sequence", "obs_type_definitions", "1", "9 h", "num_copies: 1 num_qc: 1"]
    head += ["num_obs: 3 max_num_obs: 3", "observations", "NCEP QC index", "first: 1 last: 3"]
    lines = [
        f"OBS {value}\n{value}\n{quality}\n-1 -1 -1\nobdef\nloc1d\n0.5\nkind\n9\n1 0\n1.0"
        for value, quality in ((1, 0), (2, 3), (3, 4))
    ]
    (tmp_path / "obs_seq").write_text("\n".join([*head, *lines]))
    run = hh.assimilate(
        still(members(x=[0.0, 1.0])),
        hh.Sensor(variance=1.0),
        tmp_path / "obs_seq",
        file_format=hh.FileFormat(**settings),
    )
    assert used(run) == expected
