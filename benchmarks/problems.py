"""The field's standard problems without noise, as DAPPER sets them up under these names."""

import functools
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import dask_hhpf as hh


class Problem(NamedTuple):
    model: hh.Model
    sensor: hh.Sensor
    interval: float
    rows: int

    def twin(self, seed: int) -> Any:
        span = {"duration": self.rows * self.interval, "interval": self.interval}
        return hh.simulate(self.model, self.sensor, seed=seed, **span)

    def rmse(self, filter: hh.Filter, seed: int) -> float:
        """After the first fifth of the rows."""
        twin = self.twin(seed)
        run = hh.assimilate(self.model, self.sensor, twin, filter=filter, scheduler="sync")
        error = (run["mean"] - twin["truth"]).values[self.rows // 5 :]
        return float(np.sqrt((error**2).mean(axis=1)).mean())


def _ring(size: int, first: int, every: int, interval: float, rows: int, **sensor: Any) -> Problem:
    model = hh.models.lorenz96(K=size, prior_mean=np.eye(size)[0], prior_covariance=0.001)
    observe = [f"x{index + 1}" for index in range(first, size, every)]
    return Problem(model, hh.Sensor(observe=observe, **sensor), interval, rows)


_BUTTERFLY = {"prior_mean": [1.509, -1.531, 25.46], "prior_covariance": 2, "noise_covariance": 0}
PROBLEMS = {
    "sakov2012": Problem(hh.models.lorenz63(**_BUTTERFLY), hh.Sensor(variance=2.0), 0.25, 1000),
    "bocquet2010": _ring(10, 0, 2, 0.05, 1300, variance=1.5),
    "sakov2008": _ring(40, 0, 1, 0.05, 1500, variance=1.0),
    "todter2015": _ring(80, 0, 2, 0.1, 800, variance=1.0, error="laplace"),
    "frei2013bridging": _ring(40, 1, 2, 0.4, 400, variance=0.5),
    "sakov2008, every 0.6": _ring(40, 0, 1, 0.6, 500, variance=1.0),
    "spantini2019": _ring(40, 0, 2, 0.4, 500, variance=0.5),
}


def one_extra_reading(choice: str, seed: int, rows: int = 600) -> float:
    """Lorenz and Emanuel's ocean: the RMSE over sites 1 to 20, of which one is read in each row."""
    model, names = hh.models.lorenz96(), [f"x{site}" for site in range(1, 41)]
    sensor, ocean = hh.Sensor(variance=0.04), hh.Sensor(variance=0.04, observe=names[:20])
    twin, generator = (
        hh.simulate(model, sensor, duration=0.05 * rows, seed=seed),
        np.random.default_rng(seed),
    )
    filter = hh.LETKF(particles=20, half_width=7, inflation="adaptive")
    with hh.Assimilation(model, sensor, filter=filter, scheduler="sync") as live:
        for row in range(rows):
            site = names[generator.integers(20)]
            if choice == "target":
                found = hh.target(live, ocean, after=0.05, variables=names[:20], scheduler="sync")
                site = found["chosen"].item()
            live.update(twin.isel(time=[row]).sel(observed=[site, *names[20:]]))
        error = (live.result()["mean"] - twin["truth"]).values[rows // 3 :, :20]
    return float(np.sqrt((error**2).mean(axis=1)).mean())


@functools.cache
def _gyre_climate() -> xr.Dataset:
    sensor = hh.Sensor(variance=4.0)
    span = {"duration": 2e4, "interval": 250}
    free = hh.simulate(hh.models.double_gyre(), sensor, places=1, seed=1, **span)
    return free[["psi"]].rename(time="member").drop_vars("member")


def gyre_twin(rows: int, seed: int = 0) -> tuple[hh.Model, hh.Sensor, xr.Dataset]:
    """Sakov and Oke's ocean, with 300 readings a row. Members and truth come from one long run.

    That run is chaotic, so they differ from one processor to the next. `seed` is at most 4.
    """
    sensor = hh.Sensor(variance=4.0)
    states = _gyre_climate()
    truth, model = (
        hh.models.double_gyre(prior=states.isel(member=own))
        for own in ([79 - seed], slice(25, 75, 2))
    )
    return (
        model,
        sensor,
        hh.simulate(truth, sensor, duration=5 * rows, interval=5, places=300, seed=2 + seed),
    )
