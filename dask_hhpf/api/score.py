"""Score a run or a forecast, given as a Dataset or a store."""

from pathlib import Path
from typing import Any

import xarray as xr

from dask_hhpf.diagnostics import field_scores, forecast_scores, scores
from dask_hhpf.observations import FileFormat
from dask_hhpf.run.later_readings import truth_and_readings
from dask_hhpf.run.results import as_run_or_forecast


def score(
    run: xr.Dataset | str | Path,
    truth: Any = None,
    *,
    observations: Any = None,
    skip: int = 0,
    file_format: FileFormat | None = None,
) -> xr.Dataset:
    """Accuracy and calibration after the first `skip` rows, with a verdict in the attributes.

    `truth` is a twin or anything that observations can be. Without it, the scores are those of the
    innovations. `run` may also be a forecast, which is compared with any later `observations`.
    """
    run, truth = truth_and_readings(as_run_or_forecast(run), truth, observations, file_format)
    if "innovation" not in run:
        return forecast_scores.score(run, truth, skip=skip)
    return (field_scores if "fields" in run.attrs else scores).score(run, truth, skip=skip)
