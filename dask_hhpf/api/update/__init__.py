"""One analysis of members that something else has forecast."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from dask_hhpf.api.update import analysis
from dask_hhpf.api.update.members import InDataset, InFiles
from dask_hhpf.api.update.verdict import judged
from dask_hhpf.engine.compute import Compute
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.errors import InputError
from dask_hhpf.observations import FileFormat
from dask_hhpf.observations.sources import Source
from dask_hhpf.run.setup import require
from dask_hhpf.sections import Update
from dask_hhpf.sensors.sensor import Sensor


def update(
    members: xr.Dataset | str | Path | Sequence[str | Path],
    sensor: Sensor,
    observations: Source,
    *,
    variables: str | Sequence[str] | None = None,
    filter: Filter,
    seed: int = 0,
    file_format: FileFormat | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    scheduler: Any = "auto",
    workers: int | None = None,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """Correct an ensemble by the readings of one time, with no model.

    `members` is a Dataset with a dimension `member`, or a pattern or a list of NetCDF files, one
    for each. Only the `variables` change; by default, all fields of real numbers.

    With `out`, a folder, the workers write each file there under its own name. Without, the result
    has the new members. Either way it has what a run of one row would, such as the `innovation`,
    and the attributes `health`, `verdict` and `findings`.
    """
    require("sensor", sensor, Sensor, "Sensor(variance=1.0)")
    require("filter", filter, Filter, "LETKF(half_width=500) or EnKF()")
    named = Update(variables=variables).variables
    chosen = [named] if isinstance(named, str) else named
    source: InDataset | InFiles
    if isinstance(members, xr.Dataset):
        if out is not None:
            raise InputError("`out` is a folder for members' files. Save the result yourself.")
        source = InDataset(members, chosen)
    elif isinstance(members, (str, os.PathLike, list, tuple)):
        source = InFiles(members, chosen, out, overwrite)
    else:
        raise InputError(
            "members must be a Dataset with a dimension `member`, or a pattern or a list of "
            f"files, not {members!r:.80}."
        )

    with Compute(scheduler, workers, chunk_size) as compute:
        row, states, system = analysis.analysed(
            source, sensor, observations, filter, seed, file_format, compute
        )
        updated, cautions = source.updated(states, system, compute)
    result = judged(row, cautions)
    for finding in result.attrs["findings"]:
        logging.getLogger("dask_hhpf").warning("%s", finding)
    if clashes := {*updated.data_vars} & {*result.variables}:
        raise InputError(
            f"The result has a {min(map(str, clashes))!r} of its own. Rename that one."
        )
    return result.assign(updated.data_vars)
