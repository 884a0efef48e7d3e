"""Write the report of a run, given as a Dataset or a store."""

from pathlib import Path
from typing import Any

import xarray as xr

from dask_hhpf import store
from dask_hhpf.observations import FileFormat
from dask_hhpf.run.later_readings import truth_and_readings
from dask_hhpf.run.results import as_run_or_forecast
from dask_hhpf.store.text import write_text


def report(
    run: xr.Dataset | str | Path,
    truth: Any = None,
    *,
    out: str | Path,
    observations: Any = None,
    skip: int = 0,
    file_format: FileFormat | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML page of a run, forecast, hindcast, fit or set of paths.

    It replaces an earlier one. A forecast is shown beside any later `observations`.
    """
    from dask_hhpf.diagnostics import rendering

    pages = {
        "fit": rendering.render_fit,
        "hindcast": rendering.render_hindcast,
        "paths": rendering.render_paths,
    }
    if isinstance(run, (str, Path)) and any(store.exists(run, kind) for kind in pages):
        run = store.open_run(run).load()
    if isinstance(run, xr.Dataset) and run.attrs.get("kind") in pages:
        page = pages[run.attrs["kind"]](run)
    else:
        run, truth = truth_and_readings(as_run_or_forecast(run), truth, observations, file_format)
        render = rendering.render if "innovation" in run else rendering.render_forecast
        page = render(run, truth, skip=skip)
    return write_text(out, page, overwrite=overwrite or _is_report(Path(out)))


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b'<meta name="generator" content="dask-hhpf">' in file.read(1000)
