"""Write the report of a run, given as a Dataset or a store."""

from pathlib import Path
from typing import Any

import xarray as xr

from dask_hhpf import store
from dask_hhpf.observations import FileFormat
from dask_hhpf.run.results import as_run_or_forecast, as_truth
from dask_hhpf.store.text import write_text


def report(
    run: xr.Dataset | str | Path,
    truth: Any = None,
    *,
    out: str | Path,
    skip: int = 0,
    file_format: FileFormat | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML page of a run, forecast or fit, in place of an earlier one."""
    from dask_hhpf.diagnostics.rendering import render, render_fit, render_forecast

    if isinstance(run, (str, Path)) and store.exists(run, "fit"):
        run = store.open_run(run).load()
    if isinstance(run, xr.Dataset) and run.attrs.get("kind") == "fit":
        page = render_fit(run)
    else:
        run = as_run_or_forecast(run)
        page = (render if "innovation" in run else render_forecast)(
            run, as_truth(run, truth, file_format), skip=skip
        )
    return write_text(out, page, overwrite=overwrite or _is_report(Path(out)))


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b'<meta name="generator" content="dask-hhpf">' in file.read(1000)
