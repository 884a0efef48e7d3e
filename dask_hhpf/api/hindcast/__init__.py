"""How well a model would have forecast the readings that came."""

import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.api.assimilate import OfWholeSeries
from dask_hhpf.api.hindcast.forecasts import Hindcasts, schedule_for
from dask_hhpf.api.hindcast.skill import skill
from dask_hhpf.api.score import score
from dask_hhpf.diagnostics import hindcasts
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.errors import InputError
from dask_hhpf.observations import FileFormat
from dask_hhpf.run import provenance
from dask_hhpf.sections import Hindcast
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.model import Model


class _Pass(OfWholeSeries):
    """The one run, which forecasts as it goes."""

    def __init__(self, request: Hindcast, *arguments: Any, **keywords: Any) -> None:
        self._request = request
        self._leads = np.unique(np.array(request.leads, float))
        super().__init__(*arguments, **keywords)

    def _start(self, row_seconds: float) -> None:
        request = self._request
        self._rows = [row.loaded() for row in self._journal.expected]
        self._schedule = schedule_for(self._rows, self._leads, request.every, request.skip)
        self._problem.extensions += (Hindcasts(self._rows, self._schedule),)
        ahead = sum(max(targets) - origin for origin, targets in self._schedule.items())
        super()._start(row_seconds * (1 + ahead / len(self._rows)))

    def skill(self) -> xr.Dataset:
        run = self.result()
        journal = self._journal
        reported = [row for result in journal.pending for row in result.by_row()]
        times = np.array(journal.times)
        result = skill(
            reported, self._rows, times, self._schedule, self._leads, self._problem.observer
        )
        findings = list(hindcasts.findings(result))
        for finding in findings:
            logging.getLogger("dask_hhpf").warning("%s", finding)
        findings += [f"In the run: {finding}" for finding in score(run).attrs["findings"]]
        settings = json.loads(run.attrs["configuration"])
        settings["hindcast"] = provenance.plain(dict(self._request))
        return result.assign_attrs(
            kind="hindcast",
            forecasts=len(self._schedule),
            findings=findings,
            configuration=json.dumps(settings),
            versions=provenance.versions(),
        )


def hindcast(
    model: Model,
    sensor: Sensor,
    observations: Any,
    *,
    leads: Sequence[float] | np.ndarray | float,
    every: int = 1,
    skip: int = 0,
    dynamics: Dynamics | None = None,
    filter: Filter | None = None,
    seed: int = 0,
    track: Mapping[str, tuple[float, float]] | None = None,
    file_format: FileFormat | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    scheduler: Any = "auto",
    workers: int | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Filter the observations once, forecast from `every` so many rows, and score by lead.

    `leads` are in model time, and the first `skip` rows start no forecast. Each forecast is
    compared with the readings that came so much later. The result has `rmse`, `persistence_rmse`,
    `bias`, `nse`, `crps`, the 90% band's `coverage` and the number of `readings`, over
    (lead, observed). The forecasts use the model's inputs as they are, and so know them exactly.
    """
    request = Hindcast(leads=np.ravel(leads).tolist(), every=every, skip=skip)
    if not request.leads:
        raise InputError("Say how far ahead to forecast: set hindcast.leads, or give --leads.")
    if isinstance(filter, Filter):
        filter.require_sequential("`hindcast`")
    if out is not None:
        store.check_writable(out, overwrite=overwrite)
    with _Pass(
        request,
        model,
        sensor,
        observations,
        dynamics=dynamics,
        filter=filter,
        seed=seed,
        track=track,
        file_format=file_format,
        scheduler=scheduler,
        workers=workers,
        chunk_size=chunk_size,
        progress=progress,
    ) as run:
        result = run.skill()
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="hindcast")
    return result
