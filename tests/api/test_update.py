"""One analysis of members in files or in a Dataset, against the Kalman update worked by hand."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.api.update import writing
from dask_hhpf.cli.commands import app
from dask_hhpf.system import member_files

COUNT = 7
AXES = {"lat": [-10.0, 0.0, 10.0], "lon": [0.0, 10.0, 20.0, 30.0]}
SENSOR = hh.Sensor(variance=0.25)
READINGS = pd.DataFrame(
    {"time": 3.0, "lat": [-10.0, 10.0], "lon": [0.0, 20.0], "sst": [20.5, 19.2]}
)
READ_CELLS = [0, 10]
LAND = 5
EXACT = hh.EnKF(update="square-root", inflation=1.0)
HERE = {"filter": EXACT, "scheduler": "sync"}


def ensemble():
    normal = np.random.default_rng(0).normal(size=(2, COUNT, 12))
    normal[..., LAND] = np.nan
    sst, other = normal.reshape(2, COUNT, 3, 4)
    dims = "member", *AXES
    return xr.Dataset({"sst": (dims, 20 + sst), "salt": (dims, 35 + 0.5 * sst + other)}, AXES)


def write(folder, members=None, packing=None):
    """With one time, a static field, counts, a clock, and dimensions in another order."""
    members = ensemble() if members is None else members
    folder.mkdir(exist_ok=True)
    for number in range(COUNT):
        member = members.isel(member=number).expand_dims(time=[3.0])
        member["salt"] = member["salt"].transpose("time", "lon", "lat")
        member["depth"] = list(AXES), np.full((3, 4), 4000, np.float32)
        member["steps"] = np.int32(96 + number)
        member["seconds"] = 259200.0
        member["flags"] = "lat", [0, number, 1], {"_FillValue": -1}
        member.attrs["title"] = f"member {number}"
        encoding = {"sst": {"_FillValue": -999.0}, "salt": packing or {}}
        member.to_netcdf(
            folder / f"restart_{number + 5}.nc", encoding=encoding, unlimited_dims="time"
        )
    return folder / "restart_*.nc"


def read(folder):
    files = [xr.load_dataset(folder / f"restart_{number + 5}.nc") for number in range(COUNT)]
    return xr.concat([file[["sst", "salt"]].isel(time=0) for file in files], "member")


def flat(members):
    grids = [members[name].transpose("member", *AXES).values for name in ("sst", "salt")]
    return np.hstack([grid.reshape(COUNT, -1) for grid in grids])


def assert_is_kalman(after, before, atol=1e-10):
    x = flat(before)
    covariance = np.cov(x.T)
    of_readings = covariance[np.ix_(READ_CELLS, READ_CELLS)] + 0.25 * np.eye(2)
    gain = covariance[:, READ_CELLS] @ np.linalg.inv(of_readings)
    mean = x.mean(axis=0) + gain @ (READINGS["sst"].values - x.mean(axis=0)[READ_CELLS])
    np.testing.assert_allclose(flat(after).mean(axis=0), mean, rtol=0, atol=atol)
    expected = covariance - gain @ covariance[READ_CELLS]
    np.testing.assert_allclose(np.cov(flat(after).T), expected, rtol=0, atol=4 * atol)


@pytest.mark.parametrize("method", [EXACT, hh.LETKF(half_width=1e10, inflation=1.0)])
def test_a_dataset_gets_the_kalman_update(method):
    members = ensemble()
    found = hh.update(members, SENSOR, READINGS, filter=method, scheduler="sync")
    assert_is_kalman(found, members, 1e-8)
    misses = READINGS["sst"] - flat(members).mean(axis=0)[READ_CELLS]
    np.testing.assert_allclose(found["innovation"], misses)
    assert (found.attrs["health"], found.attrs["findings"]) == ("healthy", [])
    xr.testing.assert_identical(members, ensemble())


def test_named_variables_and_readings_with_no_time():
    members = xr.Dataset({"a": ("member", [0.0, 1.0, 2.0]), "b": ("member", [5.0, 3.0, 1.0])})
    found = hh.update(members, hh.Sensor(variance=1.0), pd.DataFrame({"a": [3.0]}), **HERE)
    assert (found["a"].mean(), found["b"].mean()) == pytest.approx((2.0, 1.0))


def raw(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        variables = {
            name: (each.dtype, each.dimensions, repr(vars(each)), each[...].tobytes())
            for name, each in file.variables.items()
        }
        return variables | {"": (file.data_model, vars(file), repr(file.dimensions))}


def test_files_change_in_the_chosen_variable_alone_and_keep_its_packing(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 35.0, "_FillValue": -32768}
    pattern = write(tmp_path / "old", packing=packing)
    originals = {path.name: path.read_bytes() for path in pattern.parent.iterdir()}
    found = hh.update(pattern, SENSOR, READINGS, variables="salt", out=tmp_path / "new", **HERE)
    assert "salt" not in found
    assert {path.name for path in (tmp_path / "new").iterdir()} == originals.keys()
    for name, content in originals.items():
        assert (tmp_path / "old" / name).read_bytes() == content
        old, new = raw(tmp_path / "old" / name), raw(tmp_path / "new" / name)
        assert old.pop("salt")[:3] == new.pop("salt")[:3]
        assert old == new
    whole = hh.update(pattern, SENSOR, READINGS, **HERE)
    assert_is_kalman(whole, read(tmp_path / "old"))
    assert not {"flags", "seconds"} & {*whole.data_vars}
    written = read(tmp_path / "new")["salt"].transpose("member", *AXES)
    np.testing.assert_allclose(written, whole["salt"].transpose("member", *AXES), 0, 0.5001e-3)


def test_values_beyond_the_packing_are_clipped_and_told_of(tmp_path):
    packing = {"dtype": "int8", "scale_factor": 0.04, "add_offset": 35.0, "_FillValue": -128}
    pattern = write(tmp_path / "old", packing=packing)
    found = hh.update(pattern, SENSOR, READINGS.assign(sst=-30.0), out=tmp_path / "new", **HERE)
    told = " ".join(found.attrs["findings"])
    assert "'salt' are beyond" in told
    assert found.attrs["health"] == "warning"
    salt = read(tmp_path / "new")["salt"]
    assert salt.isnull().sum() == COUNT
    assert salt.min() == pytest.approx(35 - 127 * 0.04)


def test_readings_far_from_the_members_are_told_of():
    found = hh.update(ensemble(), SENSOR, READINGS.assign(sst=293.0), **HERE)
    assert found.attrs["health"] == "warning"


def test_readings_of_several_times_need_a_window():
    dated = READINGS.assign(time=pd.to_datetime(["2024-03-01 00:00", "2024-03-01 05:00"]))
    with pytest.raises(hh.InputError, match="sensor.window above 0.208333 days"):
        hh.update(ensemble(), SENSOR, dated, **HERE)
    found = hh.update(ensemble(), hh.Sensor(variance=0.25, window=0.25), dated, **HERE)
    assert_is_kalman(found, ensemble())
    assert_is_kalman(
        hh.update(ensemble(), SENSOR, dated.assign(time="2024-03-01"), **HERE), ensemble()
    )


def test_a_weighted_filter_gives_copies_by_weight():
    members = ensemble()
    found = hh.update(
        members, SENSOR, READINGS, filter=hh.Direct(jitter=0, rescue=False), scheduler="sync"
    )
    weights = np.exp(
        -2 * ((flat(members)[:, READ_CELLS] - READINGS["sst"].values) ** 2).sum(axis=1)
    )
    copies = (flat(found)[:, :1] == flat(members)[:, 0]).sum(axis=0)
    assert np.abs(copies - COUNT * weights / weights.sum()).max() < 1


def test_a_failure_leaves_no_member_in_the_folder(tmp_path, monkeypatch):
    pattern = write(tmp_path / "old")
    replace = writing._overwrite
    calls = []

    def failing(variable, grid):
        calls.append(variable.name)
        if len(calls) == 8:
            assert not list((tmp_path / "new").glob("restart*"))  # As a kill would leave it.
            raise OSError("No space left on device")
        return replace(variable, grid)

    monkeypatch.setattr(writing, "_overwrite", failing)
    with pytest.raises(hh.RunError, match="No space left"):
        hh.update(pattern, SENSOR, READINGS, out=tmp_path / "new", **HERE)
    assert not list((tmp_path / "new").iterdir())


def test_members_whose_files_share_a_name_keep_their_folders(tmp_path):
    for path in sorted(write(tmp_path).parent.glob("*.nc")):
        (tmp_path / path.stem).mkdir()
        path.rename(tmp_path / path.stem / "state.nc")
    hh.update(tmp_path / "restart_*" / "state.nc", SENSOR, READINGS, out=tmp_path / "new", **HERE)
    assert len(list((tmp_path / "new").glob("restart_*/state.nc"))) == COUNT


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"out": "old"}, "never changed"),
        ({"out": "old", "overwrite": True}, "never changed"),
        ({"variables": ["slat"]}, "Did you mean 'salt'"),
        ({"filter": hh.EnKF(particles=40)}, "there are 7 members"),
        ({"filter": hh.EnKF(inflation="adaptive")}, "keeps nothing"),
        ({"sensor": hh.Sensor(variance=1.0, span=1.0)}, "needs a model"),
        ({"members": "old/restart_5.nc"}, "several members"),
        ({"members": ["old/restart_5.nc", "old/absent.nc"]}, "there is no file"),
    ],
)
def test_what_cannot_be_done_is_refused(tmp_path, monkeypatch, changes, message):
    monkeypatch.chdir(tmp_path)
    given = {"members": write(tmp_path / "old"), "sensor": SENSOR, "observations": READINGS}
    with pytest.raises(hh.InputError, match=message):
        hh.update(**given | HERE | changes)


def test_a_member_that_has_blown_up_is_named(tmp_path):
    members = ensemble()
    members["sst"][3, 0, 1] = np.nan
    with pytest.raises((hh.InputError, hh.RunError), match="restart_8.nc"):
        hh.update(write(tmp_path, members), SENSOR, READINGS, **HERE)


def test_workers_read_and_write_the_files_and_give_the_same_bits(tmp_path, monkeypatch):
    pattern = write(tmp_path / "old")
    method = hh.LETKF(half_width=2000)
    hh.update(pattern, SENSOR, READINGS, filter=method, out=tmp_path / "here", scheduler="sync")
    monkeypatch.setattr(member_files, "_values_in", None)
    monkeypatch.setattr(writing, "_overwrite", None)
    where = {"scheduler": "local", "workers": 2, "chunk_size": 2}
    hh.update(pattern, SENSOR, READINGS, filter=method, out=tmp_path / "there", **where)
    xr.testing.assert_identical(read(tmp_path / "there"), read(tmp_path / "here"))


def test_the_command_needs_no_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "old")
    READINGS.to_csv("readings.csv", index=False)
    (tmp_path / "a.toml").write_text(
        "[sensor]\nvariance = 0.25\n[update]\nvariables = ['sst', 'salt']\n"
    )
    words = ["update", "a.toml", "old/*.nc", "--obs", "readings.csv", "--out", "new"]
    words += ["--set", "filter.inflation=1.0", "--set", "filter.half_width=1e10"]
    assert not app(words, standalone_mode=False)
    assert_is_kalman(read(tmp_path / "new"), ensemble(), 1e-8)
    assert pd.read_csv("new/innovations.csv")["reading_output"].tolist() == ["sst", "sst"]
    with pytest.raises(hh.InputError, match="exists"):
        app(words, standalone_mode=False)


def test_years_in_a_column_of_another_name_are_not_taken_as_one_time():
    table = READINGS.drop(columns="time").assign(year=[1850, 1851])
    with pytest.raises(hh.InputError):
        hh.update(ensemble(), SENSOR, table, **HERE)
