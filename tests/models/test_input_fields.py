"""Inputs that are fields over time: what a function gets, and how little of them is read."""

import pickle
import shutil
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import dask_hhpf as hh

SENSOR = hh.Sensor(variance=1.0)
GRID = {"lat": [-10.0, 0.0, 10.0], "lon": [0.0, 90.0, 180.0, 270.0]}
LAND = np.arange(12).reshape(3, 4) == 6
SEA = xr.Dataset({"water": (("lat", "lon"), np.where(LAND, np.nan, 0.0))}, GRID)
TIMES = np.arange(17) / 4
VALUES = np.where(LAND, np.nan, np.random.default_rng(0).exponential(size=(len(TIMES), 3, 4)))
RAIN = xr.DataArray(VALUES, {"time": TIMES} | GRID, name="rain")
FALLEN = {
    "hold": np.cumsum(VALUES[:-1], axis=0)[3::4] / 4,
    "before": np.cumsum(VALUES[1:], axis=0)[3::4] / 4,
    "linear": np.cumsum(VALUES[1:] + VALUES[:-1], axis=0)[3::4] / 8,
}


def filling(f, *, rain):
    return {"water": 0 * f["water"] + rain}


def basin(inputs=RAIN, **settings):
    usual = {"variables": SEA, "drift": filling, "prior_covariance": 0.0, "macro_step": 1.0}
    return hh.Model(**usual | {"inputs": inputs} | settings)


def run_of(model, times=(1.0, 2.0, 3.0, 4.0), sensor=SENSOR, **keywords):
    readings = pd.DataFrame({"time": times, "lat": 0.0, "lon": 0.0, "water": 0.0})
    usual = {"filter": hh.Direct(particles=4, jitter=0), "scheduler": "sync"}
    return hh.assimilate(model, sensor, readings, **usual | keywords)


def assert_filled(run, kind="linear", rtol=1e-12):
    np.testing.assert_allclose(run["water_mean"], FALLEN[kind], rtol=rtol)


@pytest.fixture
def _read_lazily(monkeypatch):
    """Treat a small file as a large one."""
    monkeypatch.setattr("dask_hhpf.observations.frames._WHOLE_BYTES", 0)
    monkeypatch.setattr("dask_hhpf.observations.frames._READ_BYTES", 200)


@pytest.mark.parametrize("kind", FALLEN)
@pytest.mark.parametrize("step", [1.0, 0.25, 0.1])
def test_every_cell_holds_all_its_rain_whatever_the_step(kind, step):
    run = run_of(basin(interpolation=kind, macro_step=step))
    assert_filled(run, kind)
    assert "input" not in run.attrs["cautions"]


FORMS = {
    "Dataset": RAIN.to_dataset().assign(heat=("time", TIMES)),
    "unnamed": RAIN.rename(None),
    "dict": {"rain": RAIN.rename("tp"), "heat": xr.DataArray([1.0, 2.0], {"time": [0, 9]})},
    "transposed": RAIN.transpose("lon", "time", "lat"),
    "reversed": RAIN[:, ::-1],
    "west": RAIN.assign_coords(lon=[0.0, 90.0, -180.0, -90.0]).sortby("lon"),
    "renamed": RAIN.rename(lat="latitude", lon="longitude", time="valid_time"),
    "one level": RAIN.expand_dims(height=[10.0]),
    "Dask": RAIN.chunk(time=3),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_field_may_come_in_any_form_and_order(form):
    assert_filled(run_of(basin(FORMS[form])))


@pytest.mark.usefixtures("_read_lazily")
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT", "zarr", "undecoded"])
def test_a_packed_file_with_dates_is_read(form, tmp_path):
    days = pd.Timestamp("2024-02-27") + pd.to_timedelta(TIMES, "D")
    dated = RAIN.assign_coords(time=days).rename("tp").to_dataset()
    packing = {"tp": {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -32767}}
    inputs = path = tmp_path / "rain"
    if form == "zarr":
        dated.to_zarr(path, encoding=packing, consolidated=False)
    else:
        dated.to_netcdf(path, format=form.replace("undecoded", "NETCDF4"), encoding=packing)
    if form == "undecoded":
        inputs = xr.load_dataset(path, decode_cf=False)
    renaming = {"rename": {"tp": "rain"}}
    model = basin(inputs, start="2024-02-27", time_unit="days", input_format=renaming)
    np.testing.assert_allclose(run_of(model, days[4::4])["water_mean"], FALLEN["linear"], atol=2e-3)


def test_a_field_broadcasts_over_the_axes_that_it_lacks():
    deep = SEA.expand_dims(depth=[0.0, 5.0]).transpose("lat", "depth", "lon")
    model = basin(RAIN.astype("float32"), variables=deep)
    truth = hh.simulate(model, SENSOR, duration=4, interval=1)["water"]
    np.testing.assert_allclose(truth.sel(depth=5), FALLEN["linear"], rtol=1e-6)
    zonal = run_of(basin(RAIN.isel(lon=0, drop=True)))["water_mean"]
    np.testing.assert_allclose(zonal.sel(lon=90), FALLEN["linear"][:, :, 0])


def test_a_model_without_fields_gets_the_array():
    gauges = xr.DataArray(VALUES[:, 0], {"time": TIMES}, ("time", "gauge"), name="rain")
    model = basin(gauges, variables=4, drift=None, step=lambda x, *, rain: x + rain)
    twin = hh.simulate(model, SENSOR, duration=4)
    np.testing.assert_allclose(twin["truth"], FALLEN["linear"][:, 0])


def test_labels_still_name_the_series_in_an_unnamed_array():
    table = xr.DataArray(VALUES[:, 0, :2], {"time": TIMES, "kind": ["heat", "rain"]})
    model = basin(table, variables=1, drift=None, step=lambda x, *, rain: x + rain)
    twin = hh.simulate(model, SENSOR, duration=4)
    np.testing.assert_allclose(twin["truth"][:, 0], FALLEN["linear"][:, 0, 1])


def with_value(value, **where):
    rain = RAIN.copy()
    rain.loc[where] = value
    return rain


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (RAIN.assign_coords(lat=[-9.0, 1.0, 11.0]), "values of 'lat', from -9 to 11.*Regrid"),
        (RAIN[:, :2], "has the dimensions .*Regrid"),
        (RAIN.rename(lat="j", lon="i"), "rename its dimensions"),
        (RAIN[:9], "from t = 0 to 2.*Extend the inputs"),
        (with_value(np.nan, time=0, lat=10), "lacks values at time 0: 4 of the 11"),
        (with_value(np.nan, time=3.25, lat=10, lon=0), "lacks values at time 3.25: 1 of"),
        (with_value(-9999, time=2.5, lat=10, lon=0), "is -9999 at time 2.5"),
        ({"time": TIMES, "rain": VALUES}, "as a DataArray"),
    ],
)
def test_a_field_that_would_give_wrong_numbers_is_refused(inputs, message):
    with pytest.raises((hh.InputError, hh.RunError), match=message):
        run_of(basin(inputs))


def test_what_is_missing_after_the_run_does_not_matter_and_a_gap_is_named():
    run_of(basin(with_value(np.nan, time=2.25)), [1.0, 2.0])
    cautions = run_of(basin(RAIN.drop_sel(time=[1.25, 1.5]))).attrs["cautions"]
    assert "no 'rain' between times 1 and 1.75" in cautions


def test_a_threshold_that_the_mean_would_miss_is_named():
    def drift(f, *, rain):
        return filling(f, rain=np.maximum(rain - 1, 0))

    model = basin(drift=drift, interpolation="hold")
    assert "macro_step = 0.25" in run_of(model).attrs["cautions"]
    assert not hh.check(model).passed
    assert hh.check(basin(prior_covariance=1.0)).passed


def test_a_sensor_takes_a_field():
    sensor = hh.Sensor(variance=1.0, function=lambda f, *, rain: {"water": f["water"] + 9 * rain})
    run = run_of(basin(interpolation="before"), sensor=sensor)
    expected = FALLEN["before"][:, 1, 0] + 9 * VALUES[4::4, 1, 0]
    np.testing.assert_allclose(-run["innovation"], expected)


def test_a_compiled_function_falls_back_or_is_refused(caplog):
    assert_filled(run_of(basin(drift=hh.compiled(filling))))
    assert "runs in NumPy and is not compiled, since it takes 'rain'" in caplog.text
    with pytest.raises(hh.InputError, match="written for one particle"):
        basin(drift=hh.compiled(lambda x, out, *, rain: None))


def test_a_closure_refuses_a_field_only_in_the_fast_scales_effect():
    gauges = xr.DataArray(VALUES[:, 0, :2], {"time": TIMES}, ("time", "gauge"), name="rain")
    fast = {"fast_variables": 2, "fast_drift": lambda x, z: -z, "epsilon": 0.1}
    model = basin(gauges, variables=2, drift=lambda x, z, *, rain: z * (rain > 20) - x, **fast)
    with pytest.raises(hh.InputError, match="closure cannot learn"):
        hh.check(model, dynamics=hh.Closure())


def test_a_program_finds_the_mean_field_in_its_file():
    code = """import shutil, netCDF4
shutil.copy("input.nc", "output.nc")
with netCDF4.Dataset("output.nc", "a") as file:
    assert file["rain"].dimensions == ("lat", "lon")
    file["water"][:] += file["rain"][:] * file.heat"""
    inputs = FORMS["transposed"].to_dataset().assign(heat=("time", 0 * TIMES + 2))
    model = basin(inputs, drift=None, program=[sys.executable, "-c", code])
    twin = hh.simulate(model, SENSOR, duration=1)
    np.testing.assert_allclose(twin["water"], 2 * FALLEN["linear"][:1])


def test_a_program_goes_without_an_array_that_it_cannot_be_given(caplog):
    elsewhere = RAIN.rename(lat="y", lon="x").isel(x=[0, 1])
    inputs = xr.Dataset({"snow": elsewhere, "water": RAIN, "rain": RAIN})
    model = basin(inputs, drift=None, program=["cp", "{input}", "{output}"])
    assert list(model.system.driving.arrays) == ["rain"]
    assert "not given the input 'snow'" in caplog.text
    assert "not given the input 'water'" in caplog.text


def test_only_the_times_that_are_needed_are_read_and_few_are_kept():
    read = []

    def frame(block_id=None):
        read.append(block_id[0])
        return np.ones((1, 3, 4))

    lazy = da.map_blocks(frame, chunks=((1,) * 5000, 3, 4), meta=np.empty((0, 0, 0)))
    model = basin(xr.DataArray(lazy, {"time": np.arange(5000.0)} | GRID, name="rain"))
    run = run_of(model, np.arange(1.0, 101))
    assert run["water_mean"][-1, 0, 0] == pytest.approx(100)
    assert max(read) == 100
    assert len(read) < 130
    assert len(model.system.forcing.arrays["rain"].frames._blocks) < 20


@pytest.mark.usefixtures("_read_lazily")
def test_a_resume_takes_extended_forcing_and_refuses_changed_forcing(tmp_path):
    path = tmp_path / "rain.nc"
    out = tmp_path / "run.zarr"
    RAIN[:8].to_netcdf(path)  # Its last value holds until the second row.
    early = basin(path, interpolation="hold")
    run_of(early, [1.0, 2.0], out=out)

    with_value(0.5, time=1.25, lat=10, lon=0).to_netcdf(path)
    with pytest.raises(hh.InputError, match="another 'rain' on the way to time 2"):
        run_of(basin(path, interpolation="hold"), out=out, resume=True)
    (2 * RAIN).to_netcdf(path)
    with pytest.raises(hh.InputError, match="than when the model was made"):
        run_of(early, [1.0, 2.0])
    FORMS["reversed"].to_netcdf(path)
    assert_filled(run_of(basin(path, interpolation="hold"), out=out, resume=True), "hold")


def test_forecasts_and_fits_take_fields():
    model = basin()
    run = run_of(model, [1.0, 2.0])
    wetter = hh.forecast(run, 2, model=model, inputs=3 * RAIN[8:], scheduler="sync")
    fallen = FALLEN["linear"]
    np.testing.assert_allclose(wetter["water_mean"], fallen[1] + 3 * (fallen[2:] - fallen[1]))

    model = basin(
        drift=lambda f, *, rain, share: filling(f, rain=share * rain), parameters={"share": 1.0}
    )
    readings = pd.DataFrame({"time": [1, 2, 3], "lat": 0, "lon": 0, "water": fallen[:3, 1, 0] / 2})
    method = hh.Direct(particles=2, jitter=0)
    fitted = hh.fit(
        model,
        hh.Sensor(variance=1e-2),
        readings,
        between={"model.share": (0, 2)},
        filter=method,
        scheduler="sync",
    )
    assert fitted["estimate"].item() == pytest.approx(0.5, abs=fitted["standard_error"].item())


@pytest.mark.usefixtures("_read_lazily")
def test_workers_read_the_file_themselves_or_say_that_they_cannot(tmp_path):
    path = tmp_path / "rain.nc"
    members = xr.concat([RAIN, 2 * RAIN, RAIN**2], "member")
    members.to_netcdf(path)
    model = basin(path, noise_covariance=0.1)
    assert members[1, 9].values.tobytes() not in pickle.dumps(model.system)
    method = hh.Direct(particles=24, jitter=0)
    alone = run_of(model, filter=method)
    assert alone["resampled"].any()
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        for each in model, basin(members.chunk(time=2), noise_covariance=0.1):
            shared = run_of(each, filter=method, scheduler=client, chunk_size=5)
            for name in ("water_mean", "input_digest", "effective_members"):
                np.testing.assert_array_equal(shared[name], alone[name])
        readings = pd.DataFrame({"time": [1.0, 4.0], "lat": 0.0, "lon": 0.0, "water": 0.0})
        with hh.Assimilation(model, SENSOR, filter=method, scheduler=client) as live:
            live.update(readings[:1])
            path.unlink()
            with pytest.raises((hh.InputError, hh.RunError), match="every worker must find it"):
                live.update(readings[1:])


def test_the_command_line_runs_a_moved_folder_on(tmp_path):
    first = tmp_path / "first"
    first.mkdir()
    SEA.to_netcdf(first / "sea.nc")
    RAIN.to_netcdf(first / "rain.nc")
    xr.concat([RAIN, 3 * RAIN], "member").to_netcdf(first / "ensemble.nc")
    (first / "model.py").write_text(
        "def drift(f, *, rain): return {'water': 0 * f['water'] + rain}"
    )
    (first / "ships.csv").write_text("time,lat,lon,water\n1,0,0,0\n2,0,0,0\n")
    (first / "config.toml").write_text("""
        sensor.variance = 1.0
        filter = { method = "direct", particles = 4, jitter = 0 }
        [model]
        drift = "model.py:drift"
        variables = "sea.nc"
        inputs = "rain.nc"
        prior_covariance = 0.0
        macro_step = 1.0
    """)

    def command(line, folder):
        subprocess.run([sys.executable, "-m", "dask_hhpf", *line.split()], cwd=folder, check=True)

    command("run config.toml --obs ships.csv --out run.zarr", first)
    moved = shutil.move(first, tmp_path / "moved")
    command("forecast run.zarr --lead 2 --inputs ensemble.nc --out ahead.zarr", moved)
    ahead = xr.open_zarr(tmp_path / "moved" / "ahead.zarr", consolidated=False)
    np.testing.assert_allclose(ahead["water_std"], FALLEN["linear"][2:] - FALLEN["linear"][1])
