"""What a hindcast's scores say, and those as a table."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access

_COLUMNS = {
    "readings": "Readings",
    "rmse": "RMSE",
    "persistence_rmse": "Persistence",
    "nse": "NSE",
    "crps": "CRPS",
    "coverage": "In 90% band",
}
_MOST_OUTPUTS = 12
_LEAST_READINGS = 30  # To judge by.
_WORSE = 1.1  # Than persistence, beyond chance.
_LEAST_COVERAGE = 0.75


def table(hindcast: xr.Dataset) -> list[list[str]]:
    """The headings, then a line for each lead of the first few outputs."""
    lines = [["Output", "Lead", *_COLUMNS.values()]]
    for column, name in enumerate(access.names(hindcast, "observed")[:_MOST_OUTPUTS]):
        for row, lead in enumerate(hindcast["lead"].values):
            cells = [_text(key, hindcast[key].values[row, column]) for key in _COLUMNS]
            lines.append([name, f"{lead:g}", *cells])
    return lines


def _text(key: str, value: float) -> str:
    if np.isnan(value):
        return "n/a"
    return format(value, {"readings": ",d", "coverage": ".1%", "nse": ".3f"}.get(key, ".4g"))


def findings(hindcast: xr.Dataset) -> Iterator[str]:
    """Each fault once, where it is worst."""
    is_judged = hindcast["readings"] >= _LEAST_READINGS

    def worst(badness: xr.DataArray) -> tuple[xr.Dataset, str]:
        filled = badness.where(is_judged).fillna(-np.inf)
        row, column = np.unravel_index(filled.values.argmax(), filled.shape)
        one = hindcast.isel(lead=int(row), observed=int(column))
        return one, f"{one['observed'].item()} at lead {one['lead'].item():g}"

    with np.errstate(all="ignore"):
        ratio = hindcast["rmse"] / hindcast["persistence_rmse"]
    if (is_judged & (ratio > _WORSE)).any():
        one, where = worst(ratio)
        yield (
            f"The forecast of {where} is worse than repeating the last reading, with an RMSE of "
            f"{one['rmse'].item():.3g} against {one['persistence_rmse'].item():.3g}. Check the "
            "model and the dating of its inputs, or estimate its parameters with `fit`."
        )
    if (is_judged & (hindcast["coverage"] < _LEAST_COVERAGE)).any():
        one, where = worst(-hindcast["coverage"])
        yield (
            f"The 90% band of {where} holds {one['coverage'].item():.0%} of the readings. The "
            "model has too little noise, or a bias: estimate its noise and parameters with `fit`."
        )
