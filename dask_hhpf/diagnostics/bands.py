"""The 95% band of one variable over time."""

import json

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access

_LEVELS = (0.025, 0.975)
_LEAST_POOLED = 200  # Sampled members, over all rows, to judge a shape by.


def band(run: xr.Dataset, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian's, where that describes the variable; otherwise its sample's quantiles.

    The sample is small, so its quantiles are rough, but they keep within what the variable can be.
    """
    selected = run.isel(slow=[column])
    mean = access.values(selected, "mean")[:, 0]
    std = access.values(selected, "std")[:, 0]
    lowest, highest = _bounds(run, access.names(run, "slow")[column])
    low = mean - 1.96 * std
    high = mean + 1.96 * std
    if "sample" in run:
        sample = selected["sample"].values[:, :, 0].astype(float)
        weights = np.where(np.isfinite(sample), run["sample_weight"].values, 0.0)
        is_count = (sample == sample.round())[weights > 0].all()
        crosses = (low < lowest).any() or (high > highest).any()
        if is_count or crosses or _is_lopsided(sample, weights, low, high):
            low, high = _quantiles(sample, weights)
    return low.clip(lowest, highest), high.clip(lowest, highest)


def _bounds(run: xr.Dataset, name: str) -> tuple[float, float]:
    """A cell, whose name is like `sst[3, 4]`, has its field's."""
    recorded = json.loads(run.attrs.get("bounds", "{}"))
    lowest, highest = recorded.get(name) or recorded.get(name.partition("[")[0], (None, None))
    return -np.inf if lowest is None else lowest, np.inf if highest is None else highest


def _is_lopsided(
    sample: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray
) -> bool:
    """Whether one of the Gaussian's tails is all but empty of members."""
    counted = (weights > 0) & (high > low)[:, None]
    if counted.sum() < _LEAST_POOLED:
        return False
    beyond = sample < low[:, None], sample > high[:, None]
    return any(np.mean(side[counted]) < _LEVELS[0] / 5 for side in beyond)


def _quantiles(sample: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(sample, axis=1)
    sample = np.take_along_axis(sample, order, axis=1)
    below = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
    rows = np.arange(len(sample))
    low, high = (sample[rows, (below < level * below[:, -1:]).sum(axis=1)] for level in _LEVELS)
    return low, high
