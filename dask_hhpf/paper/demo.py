"""The paper's main experiment from end to end, with its filter beside the localized one."""

import logging
import os
import sys
import webbrowser
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

import dask_hhpf as hh
from dask_hhpf.engine.compute import Compute
from dask_hhpf.paper.experiments import NOISE_INFLATION, quietly

SPIN_UP_ROWS = 64
log = logging.getLogger("dask_hhpf")


def run_demo(folder: Path, overwrite: bool) -> str:
    """Unless told to overwrite, a second demo goes to a numbered folder inside the first."""
    names = "twin.zarr", "paper.zarr", "run.zarr", "report.html"
    if not overwrite:
        folder = _free_folder(folder, names)
    twin_path, paper_path, run_path, report_path = (folder / name for name in names)
    filters = {
        "The paper's filter": (
            hh.Optimal(noise_inflation=NOISE_INFLATION, rescue=False),
            paper_path,
        ),
        "The localized filter": (hh.Local(), run_path),
    }

    model = hh.models.lorenz96_two_scale()
    sensor = hh.Sensor(variance=1.0)
    twin = hh.simulate(model, sensor, duration=20.0, seed=1, out=twin_path, overwrite=overwrite)
    scores = {}
    with Compute("local", workers=2) as compute:
        client = compute.connected()
        for label, (method, path) in filters.items():
            log.info("%s, with %d particles:", label, method.particles)
            with quietly():  # The verdicts follow, side by side.
                run = hh.assimilate(
                    model,
                    sensor,
                    twin,
                    filter=method,
                    seed=1,
                    out=path,
                    overwrite=overwrite,
                    scheduler=client,
                    workers=2,
                    progress=True,
                )
            scores[label] = hh.score(run, twin, skip=SPIN_UP_ROWS)
    hh.report(run_path, twin, out=report_path, skip=SPIN_UP_ROWS, overwrite=overwrite)
    _show(report_path)
    verdicts = [f"{label}: {score.attrs['verdict']}" for label, score in scores.items()]
    return "\n".join(
        [
            *_side_by_side(scores, [paper_path, run_path]),
            "",
            *verdicts,
            f"\nReport on the localized filter: {report_path}",
        ]
    )


def _free_folder(folder: Path, names: Sequence[str]) -> Path:
    """The first of `folder`, `folder/2`, `folder/3`... that holds none of `names`."""
    candidate = folder
    number = 1
    while any((candidate / name).exists() for name in names):
        number += 1
        candidate = folder / str(number)
    return candidate


def _side_by_side(scores: dict[str, xr.Dataset], stores: list[Path]) -> list[str]:
    runs = scores.values()
    table = {
        "": list(scores),
        "RMSE of the filter": [f"{run['rmse'].item():.3f}" for run in runs],
        "RMSE of the observations": [f"{run['observation_rmse'].item():.3f}" for run in runs],
        "Spread": [f"{run['spread'].item():.3f}" for run in runs],
        "Truth in the 95% band": [f"{run['coverage'].sel(level=0.95).item():.0%}" for run in runs],
        "Health": [run.attrs["health"] for run in runs],
        "Store": [str(store) for store in stores],
    }
    width = max(len(left) for left, _ in table.values())
    return [f"{name:<26}{left:<{width}}   {right}" for name, (left, right) in table.items()]


def _show(page: Path) -> None:
    """Open the page for a person at a desktop. Elsewhere a text browser would take over."""
    has_screen = (
        sys.platform != "linux" or "DISPLAY" in os.environ or "WAYLAND_DISPLAY" in os.environ
    )
    if "BROWSER" in os.environ or (has_screen and sys.stdout.isatty()):
        webbrowser.open(page.resolve().as_uri())
