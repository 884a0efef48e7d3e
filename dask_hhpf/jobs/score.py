"""Score a run, given as a Dataset or a store."""

from pathlib import Path
from typing import Any

import xarray as xr

from dask_hhpf.diagnostics import field_scores, scores
from dask_hhpf.experiment.results import as_run, as_truth
from dask_hhpf.observations import FileFormat


def score(
    run: xr.Dataset | str | Path,
    truth: Any = None,
    *,
    skip: int = 0,
    file_format: FileFormat | None = None,
) -> xr.Dataset:
    """Accuracy and calibration after the first `skip` rows, with a verdict in the attributes.

    `truth` is a twin or anything that observations can be. Without it, the scores are those of the
    innovations.
    """
    run = as_run(run)
    return (field_scores if "fields" in run.attrs else scores).score(
        run, as_truth(run, truth, file_format), skip=skip
    )
