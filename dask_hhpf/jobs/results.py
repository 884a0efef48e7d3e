"""Score and report a run, given as a Dataset or a store."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from dask_hhpf.diagnostics import scores
from dask_hhpf.errors import InputError
from dask_hhpf.io import store
from dask_hhpf.io.observations import FileFormat, read_truth
from dask_hhpf.io.text import write_text


def as_run(run: xr.Dataset | str | Path) -> xr.Dataset:
    if isinstance(run, (str, Path)):
        location, run = run, store.open_run(run)
        if run.attrs["kind"] != "run":
            raise InputError(f"{location} holds a {run.attrs['kind']}. Give the store of a run.")
    if not isinstance(run, xr.Dataset) or not {"mean", "innovation"} <= set(run.data_vars):
        raise InputError("That is not a run. Give the result of `assimilate`, or its store's path.")
    return run


def as_truth(run: xr.Dataset, truth: Any, file_format: FileFormat | None) -> xr.DataArray | None:
    """A truth file that is ambiguous on its own is read as the run's observations were."""
    if truth is None:
        return None
    stored = json.loads(run.attrs.get("configuration", "{}")).get("observations", {})
    names = run["slow"].values.tolist()
    if file_format is None and stored:
        try:
            return read_truth(truth, names)
        except InputError:
            file_format = FileFormat(**stored)
    return read_truth(truth, names, format=file_format)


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
    return scores.score(run, as_truth(run, truth, file_format), skip=skip)


def report(
    run: xr.Dataset | str | Path,
    truth: Any = None,
    *,
    out: str | Path,
    skip: int = 0,
    file_format: FileFormat | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML page. An earlier report at `out` is replaced."""
    from dask_hhpf.diagnostics.report import render

    run = as_run(run)
    page = render(run, as_truth(run, truth, file_format), skip=skip)
    return write_text(out, page, overwrite=overwrite or _is_report(Path(out)))


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b'<meta name="generator" content="dask-hhpf">' in file.read(1000)
