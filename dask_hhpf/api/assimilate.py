"""Filter a series of observations."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from dask_hhpf.api.assimilation import Assimilation
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.observations import FileFormat
from dask_hhpf.run import series
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.model import Model


class OfWholeSeries(Assimilation):
    """Knowing every row, it refuses a bad one before a cluster is started or a store is made."""

    def __init__(self, model: Model, sensor: Sensor, observations: Any, **keywords: Any) -> None:
        self._observations = observations
        super().__init__(model, sensor, **keywords)

    def _whole_series(self) -> series.Series:
        return series.read(
            self._operator, self._observations, self._format, uses_bounds=self._uses_bounds
        )


def assimilate(
    model: Model,
    sensor: Sensor,
    observations: Any,
    *,
    dynamics: Dynamics | None = None,
    filter: Filter | None = None,
    seed: int = 0,
    lag: int = 0,
    track: Mapping[str, tuple[float, float]] | None = None,
    file_format: FileFormat | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: int = 200,
    particles_every: int = 0,
    report_fast: bool = False,
    scheduler: Any = "auto",
    workers: int | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Estimate the slow variables at each row of `observations`: a file, Dataset or DataFrame.

    The defaults are `Homogenized()` dynamics and the `Optimal()` filter, or `Direct()` for a sensor
    that it cannot use. Fields get `LETKF()`, or `Local()` if the errors are not Gaussian.

    With `out`, rows and checkpoints go to that Zarr store as the run goes, and the result is read
    from it lazily. Without, the result and the final particles are kept in memory. The numbers
    depend on `seed`, and never on `scheduler`, `workers` or `chunk_size`.

    With a `lag`, each row is also smoothed, given so many later rows. `track` names numbers of the
    model to estimate too, each with its range, as in {"model.forcing": (5, 15)}.
    """
    with OfWholeSeries(
        model,
        sensor,
        observations,
        dynamics=dynamics,
        filter=filter,
        seed=seed,
        lag=lag,
        track=track,
        file_format=file_format,
        out=out,
        resume=resume,
        overwrite=overwrite,
        checkpoint_every=checkpoint_every,
        particles_every=particles_every,
        report_fast=report_fast,
        scheduler=scheduler,
        workers=workers,
        chunk_size=chunk_size,
        progress=progress,
    ) as live:
        return live.result()
