"""Read a file of observations with no model, to see what a run would get."""

from typing import Any

import xarray as xr

from dask_hhpf.observations import FileFormat, read_everything


def read_observations(source: Any, *, file_format: FileFormat | None = None) -> xr.Dataset:
    """`observation(time, observed)` for every column of numbers in a file, Dataset or DataFrame.

    It has `observation_variance`, `observation_span`, `censored` and `time_bounds` too if the
    source gives them, and can be passed to `assimilate`.
    """
    data, doubt = read_everything(source, file_format or FileFormat())
    if doubt:
        raise doubt
    return data
