"""A run of fields in the form of any other, for the verdict and for plots over time.

Its `slow` is an even sample of the cells, which is read only as it is used. Its `observed` counts
through each row's readings, so a column is no sensor.
"""

import json
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from dask_hhpf.diagnostics import access
from dask_hhpf.errors import InputError

_MOST_CELLS, _MOST_READINGS = 2000, 500  # The second in each row.
_BLOCK_VALUES = 4_000_000


def fields_of(run: xr.Dataset) -> dict[str, dict[str, str]]:
    """Each field's coordinate along each axis. It is empty for any other run."""
    return json.loads(run.attrs.get("fields", "{}"))


def view(run: xr.Dataset) -> xr.Dataset:
    if not fields_of(run):
        return run
    cells, variables = _cells(run), {}
    for name, variable in run.data_vars.items():
        if variable.dims in (("time",), ("time", "parameter")):
            variables[name] = variable.variable
    for kind in ("mean", "std", *["smoothed_mean", "smoothed_std"] * ("ancestors" in run)):
        sampled = _Sampled({run[f"{name}_{kind}"].name: own for name, own in cells.items()}, run)
        variables[kind] = xr.Variable(("time", "slow"), indexing.LazilyIndexedArray(sampled))
    chosen = _readings(run)
    for name in (
        "observation",
        "observation_variance",
        "innovation",
        "innovation_std",
        "censored",
        "rejected",
    ):
        if name in run:
            values = run[name].values
            padded = np.append(
                values, np.array(np.nan if values.dtype.kind == "f" else 0, values.dtype)
            )
            variables[name] = xr.Variable(("time", "observed"), padded[chosen])
    observed = [f"reading {number + 1}" for number in range(chosen.shape[1])]
    attrs = {key: value for key, value in run.attrs.items() if key != "fields"} | {"scattered": 1}
    return xr.Dataset(
        variables,
        {"time": run["time"].values, "slow": _labels(run, cells), "observed": observed}
        | {name: run[name].values for name in ["parameter"] if name in run.coords},
        attrs,
    )


def view_of_truth(run: xr.Dataset, truth: Any) -> Any:
    """Over the same cells as `view`."""
    if truth is None or not fields_of(run):
        return truth
    truth = on_grid(run, truth)
    cells = {name: own for name, own in _cells(run).items() if name in truth}
    values = _Sampled(cells, truth).read((slice(None), slice(None)))
    return xr.DataArray(values, {"time": truth["time"].values, "slow": _labels(run, cells)})


def on_grid(run: xr.Dataset, truth: xr.Dataset) -> xr.Dataset:
    """The true fields, with their cells in the order of the run's."""
    arrays = {}
    for name, axes in fields_of(run).items():
        if name not in truth:
            continue
        own, given = run[f"{name}_mean"], truth[name]
        is_alike = set(given.dims) == set(own.dims)
        for dim in own.dims[1:] if is_alike else ():
            if dim in given.coords and dim in own.coords:
                order = _matching(own[dim].values, given[dim].values, axes.get("lon") == dim)
                is_alike &= order is not None
                if order is not None and not np.array_equal(order, np.arange(given.sizes[dim])):
                    given = given.isel({dim: order})
        if not is_alike or given.transpose(*own.dims).shape[1:] != own.shape[1:]:
            raise InputError(
                f"The true {name!r} has the dimensions {dict(given.sizes)}, and not every cell of "
                "the run's grid. Put it on that grid, with the same coordinates."
            )
        arrays[name] = given.transpose(*own.dims).variable
    return xr.Dataset(arrays, {"time": truth["time"].values})


def _matching(wanted: np.ndarray, given: np.ndarray, is_longitude: bool) -> np.ndarray | None:
    step = np.abs(np.diff(wanted)).min() if len(wanted) > 1 else 1.0
    if is_longitude:
        low = wanted.min() - step / 2
        given = low + (given - low) % 360
    order = np.argsort(given)
    nearest = order[np.searchsorted((given[order][1:] + given[order][:-1]) / 2, wanted)]
    return (
        nearest if (np.abs(given[nearest] - wanted) <= access.TIME_TOLERANCE * step).all() else None
    )


def row_blocks(rows: np.ndarray, row_size: int) -> list[np.ndarray]:
    """So many at a time as are cheap to hold."""
    length = max(_BLOCK_VALUES // max(row_size, 1), 1)
    return [rows[first : first + length] for first in range(0, len(rows), length)]


def _cells(run: xr.Dataset) -> dict[str, np.ndarray]:
    cells, names = {}, fields_of(run)
    for name in names:
        own = (
            np.flatnonzero(np.isfinite(run[f"{name}_mean"][:1].values))
            if run.sizes["time"]
            else np.zeros(1, int)
        )
        # At random, since an even stride may keep to one column of the grid.
        order = np.random.default_rng(0).permutation(len(own))
        cells[name] = np.sort(own[order[: _MOST_CELLS // len(names) + 1]])
    return cells


def _labels(run: xr.Dataset, cells: dict[str, np.ndarray]) -> list[str]:
    labels = []
    for name, own in cells.items():
        places = np.transpose(np.unravel_index(own, run[f"{name}_mean"].shape[1:] or 1))
        labels += [f"{name}{place}" for place in places.tolist()]
    return labels


def _readings(run: xr.Dataset) -> np.ndarray:
    """Indices (time, observed), or -1. A long row is thinned, but keeps its worst reading."""
    counts, miss = run["readings"].values, run["innovation"].values
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(miss / run["innovation_std"].values))
    width = int(np.clip(counts.max(initial=1), 1, _MOST_READINGS))
    chosen, firsts = np.full((len(counts), width), -1), np.cumsum(counts) - counts
    for own, first, count in zip(chosen, firsts, counts, strict=True):
        own[:count] = first + np.arange(min(count, width)) * max(count, width) // width
        if count > width:
            worst = first + sizes[first : first + count].argmax()
            own[np.abs(own - worst).argmin()] = worst
    return chosen


class _Sampled(BackendArray):
    """Some `cells` of each of some variables, side by side."""

    def __init__(self, cells: dict[Any, np.ndarray], data: xr.Dataset) -> None:
        self._cells, self._data = cells, data
        self.shape, self.dtype = (
            (data.sizes["time"], sum(map(len, cells.values()))),
            np.dtype(float),
        )

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self.read
        )

    def read(self, key: tuple[Any, ...]) -> np.ndarray:
        rows, parts = np.arange(self.shape[0])[key[0]], []
        for name, cells in self._cells.items():
            array = self._data[name].variable
            blocks = row_blocks(np.atleast_1d(rows), array.size // max(len(array), 1))
            read = [array[block].values.reshape(len(block), -1)[:, cells] for block in blocks]
            parts.append(np.vstack(read or [np.empty((0, len(cells)))], dtype=float))
        values = np.hstack(parts)[:, key[1]]
        return values if np.ndim(rows) else values[0]
