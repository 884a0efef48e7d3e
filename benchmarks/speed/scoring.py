"""The twin on which every method's time and error are compared, and the points they make."""

from typing import Any

import numpy as np
import xarray as xr

import dask_hhpf as hh
from benchmarks.speed import ours

ROWS, SKIPPED_ROWS = 320, 64
GOAL = 0.52


def scored_twin() -> xr.Dataset:
    """Made with seed 1. Filter settings were chosen on the twins of seeds 101 to 103."""
    return ours.twin(hh.models.lorenz96_two_scale(), ROWS)


def rmse(mean: Any, twin: xr.Dataset) -> float:
    """The time mean of the root mean square error over the slow variables."""
    errors = (np.asarray(mean) - twin["truth"].values)[SKIPPED_ROWS:]
    return float(np.sqrt((errors**2).mean(axis=1)).mean())


def point(
    library: str, dynamics: str, method: str, particles: int, seconds: Any, error: float
) -> dict[str, Any]:
    return {
        "library": library,
        "dynamics": dynamics,
        "method": method,
        "particles": particles,
        "seconds": float(np.median(seconds)),
        "rmse": error,
    }


def our_point(contender: ours.WholeRun, seconds: Any) -> dict[str, Any]:
    dynamics, filter = contender.settings["dynamics"], contender.settings["filter"]
    error = rmse(contender.run["mean"], contender.observations)
    return point("dask-hhpf", dynamics.kind, filter.method, filter.particles, seconds, error)
