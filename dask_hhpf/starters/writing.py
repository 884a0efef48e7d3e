"""Write a starter's files, with observations simulated from its own model."""

import shutil
import tempfile
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.store.text import require_free

KINDS = "pendulum", "epidemic", "river", "slow-fast", "ocean"


def write_starter(kind: str, folder: Path, overwrite: bool) -> list[str]:
    """The files' names: the last two are the observations and the truth."""
    if kind not in KINDS:
        raise InputError(f"There is no kind {kind!r}. {nearest(kind, KINDS)}")
    if kind == "ocean":
        data = ["members.nc", "tracks.csv", "truth.nc"]
        write_data = _write_ocean
    elif kind == "river":
        data = ["weather.csv", "observations.csv", "truth.csv"]
        write_data = _write_river
    else:
        data = ["observations.csv", "truth.csv"]
        write_data = _write_series
    names = ["model.py", "config.toml", *data]
    for name in names:
        require_free(folder / name, overwrite)
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch)
        for name, source in (("model.py", f"{kind}.py.txt"), ("config.toml", f"{kind}.toml")):
            (draft / name).write_bytes(files(__package__).joinpath(source).read_bytes())
        write_data(draft)
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            shutil.copyfile(draft / name, folder / name)
    return names


def _write_series(folder: Path) -> None:
    setup = hh.load_config(folder / "config.toml")
    twin = hh.simulate(setup.model, setup.sensor, dynamics=setup.dynamics, seed=1, **setup.twin)
    for name, file in (("observation", "observations.csv"), ("truth", "truth.csv")):
        twin[name].to_pandas().to_csv(folder / file, float_format="%.6g")


def _write_river(folder: Path) -> None:
    """Made-up showers on two days in five, and evaporation that follows the seasons."""
    generator = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", "2025-01-31")
    rain = generator.gamma(0.8, 7.0, len(days)) * (generator.random(len(days)) < 0.4)
    evaporation = 1.8 - 1.5 * np.cos(2 * np.pi * days.day_of_year / 365)
    weather = pd.DataFrame({"time": days, "rain": rain, "evaporation": evaporation})
    weather.to_csv(folder / "weather.csv", index=False, float_format="%.2f")
    _write_series(folder)


def _write_ocean(folder: Path) -> None:
    """An ensemble of smooth random fields, and a truth that a satellite's tracks sample."""
    grid = {"lat": np.arange(-60.0, 61, 4), "lon": np.arange(0.0, 360, 4)}
    sea = xr.Dataset({"sst": (("lat", "lon"), np.zeros((31, 90)), {"units": "K"})}, grid)
    sea["sst"][14:24, 2:10] = np.nan
    smooth = hh.Model(
        variables=sea,
        step=lambda fields: fields,
        noise_covariance=1.0,
        noise_length=1500,
        prior_covariance=0.0,
    )
    walk = hh.simulate(smooth, hh.Sensor(variance=1.0), duration=42, places=1)["sst"]
    members = walk.diff("time").rename(time="member").drop_vars("member").assign_attrs(units="K")
    members[:1].to_netcdf(folder / "members.nc")  # The truth starts from one that the filter lacks.

    minutes = np.arange(5, 30 * 1440, 5)
    orbits = minutes / 112
    tracks = pd.DataFrame(
        {
            "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(minutes, "min"),
            "lon": (360 * orbits - minutes / 4) % 360 - 180,
            "lat": 58 * np.sin(2 * np.pi * orbits),
            "sst": 0.0,
        }
    )
    setup = hh.load_config(folder / "config.toml")
    twin = hh.simulate(setup.model, setup.sensor, places=tracks, seed=1)
    columns = {name: twin[f"reading_{name}"].values for name in ("time", "lon", "lat")}
    pd.DataFrame(columns | {"sst": twin["observation"].values}).to_csv(
        folder / "tracks.csv", index=False, float_format="%.3f"
    )
    twin[["sst"]].drop_attrs(deep=False).to_netcdf(folder / "truth.nc")
    members[1:].to_netcdf(folder / "members.nc")
