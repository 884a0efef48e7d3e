"""Score a forecast, which has a spread, and perhaps a truth or later readings."""

from typing import cast

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access, field_scores, flat, scores


def score(forecast: xr.Dataset, truth: flat.Truth | None = None, *, skip: int = 0) -> xr.Dataset:
    scored = access.after(forecast, skip)
    if flat.fields_of(scored):
        on_grid = None if truth is None else flat.on_grid(scored, truth)
        found = field_scores.state_scores(scored, on_grid)
    elif truth is not None:
        found = scores.truth_scores(scored, access.aligned_truth(scored, cast(xr.DataArray, truth)))
    else:
        std = access.values(scored, "std")
        found = {"spread": scores.time_mean_rms(std, np.ones(std.shape, bool))}
    if "observation" in scored:
        found |= _reading_scores(scored)
    dead = int(forecast["dead"].values.max())
    attrs = {
        "health": "warning" if dead else "unknown",
        "verdict": "A forecast is only as sound as the run that it starts from, so score that too.",
        "findings": [f"{access.count(dead, 'particle')} became NaN."] if dead else [],
        "skip": skip,
    }
    return xr.Dataset({"rows": scored.sizes["time"], **found}, attrs=attrs)


def _reading_scores(forecast: xr.Dataset) -> scores.Scores:
    """Over the readings that came. A band lies between two quantiles that mirror each other."""
    read = access.values(forecast, "observation")
    is_read = ~np.isnan(read)
    squares = np.where(is_read, (read - access.values(forecast, "predicted_mean")) ** 2, 0.0)
    levels = forecast["quantile"].values
    quantiles = np.moveaxis(access.values(forecast, "predicted_quantiles"), 1, 0)
    is_judged = is_read & ~np.isnan(quantiles[0])
    coverage = {}
    for low, high in np.argwhere(np.isclose(levels[:, None] + levels, 1) & (levels > 0.5)):
        is_inside = (quantiles[low] <= read) & (read <= quantiles[high])
        coverage[round(levels[high] - levels[low], 10)] = is_inside[is_judged].sum()
    bands = sorted(coverage)
    with np.errstate(invalid="ignore"):
        by_output = np.sqrt(squares.sum(axis=0) / is_read.sum(axis=0))
        shares = np.array([coverage[band] for band in bands], float) / is_judged.sum()
        overall = np.sqrt(squares.sum() / is_read.sum())
    return {
        "readings": int(is_read.sum()),
        "reading_rmse": float(overall),
        "output_rmse": xr.DataArray(by_output, {"observed": access.names(forecast, "observed")}),
        "reading_coverage": xr.DataArray(shares, {"band": bands}),
    }
