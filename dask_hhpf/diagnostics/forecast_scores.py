"""Score a forecast, which has a spread and perhaps a truth, but no observations."""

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
    dead = int(forecast["dead"].values.max())
    attrs = {
        "health": "warning" if dead else "unknown",
        "verdict": "A forecast is only as sound as the run that it starts from, so score that too.",
        "findings": [f"{access.count(dead, 'particle')} became NaN."] if dead else [],
        "skip": skip,
    }
    return xr.Dataset({"rows": scored.sizes["time"], **found}, attrs=attrs)
