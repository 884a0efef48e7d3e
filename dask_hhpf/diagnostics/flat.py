"""A run of fields in the form of any other, for the verdict and for plots over time.

Its `slow` is an even sample of the cells, which is read only as it is used. If the readings have
places, its `observed` counts through each row's, so a column is no sensor.
"""

import json
from typing import TypeAlias, cast

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from dask_hhpf.diagnostics import access
from dask_hhpf.errors import InputError

# A DataArray (time, slow), or for a run of fields a Dataset of them.
Truth: TypeAlias = xr.DataArray | xr.Dataset

_MOST_CELLS = 2000
_MOST_READINGS = 500  # In each row.
_BLOCK_VALUES = 4_000_000
_KEPT_DIMENSIONS = ("time",), ("time", "parameter"), ("time", "observed"), ("time", "after_pass")
_OF_READINGS = (
    "observation",
    "observation_variance",
    "observation_span",
    "innovation",
    "innovation_std",
    "censored",
    "rejected",
)


def fields_of(run: xr.Dataset) -> dict[str, dict[str, str]]:
    """Each field's coordinate along each axis. It is empty for any other run."""
    return json.loads(run.attrs.get("fields", "{}"))


def view(run: xr.Dataset) -> xr.Dataset:
    """A run of fields with the dimensions `slow` and `observed`; any other run as it is."""
    if not fields_of(run):
        return run
    cells = _cells(run)
    variables = {
        name: array.variable
        for name, array in run.data_vars.items()
        if array.dims in _KEPT_DIMENSIONS
    }
    kinds = ["mean", "std"]
    if "ancestors" in run:
        kinds += ["smoothed_mean", "smoothed_std"]
    for kind in kinds:
        sampled = _Sampled({f"{field}_{kind}": indices for field, indices in cells.items()}, run)
        variables[kind] = xr.Variable(("time", "slow"), indexing.LazilyIndexedArray(sampled))
    coords = {"time": run["time"].values, "slow": _labels(run, cells)}
    if "parameter" in run.coords:
        coords["parameter"] = run["parameter"].values
    attrs = {key: value for key, value in run.attrs.items() if key != "fields"} | {"gridded": 1}
    if "reading" not in run.dims:
        return xr.Dataset(variables, coords | {"observed": run["observed"].values}, attrs)
    chosen = _readings(run)
    for name in _OF_READINGS:
        if name in run:
            values = run[name].values
            # The index -1, for no reading, picks this.
            padding = np.array(np.nan if values.dtype.kind == "f" else 0, values.dtype)
            variables[name] = xr.Variable(("time", "observed"), np.append(values, padding)[chosen])
    observed = [f"reading {number + 1}" for number in range(chosen.shape[1])]
    return xr.Dataset(variables, coords | {"observed": observed}, attrs | {"scattered": 1})


def view_of_truth(run: xr.Dataset, truth: Truth | None) -> xr.DataArray | None:
    """Over the same cells as `view`."""
    if truth is None or not fields_of(run):
        return cast(xr.DataArray | None, truth)
    truth = on_grid(run, truth)
    cells = {name: indices for name, indices in _cells(run).items() if name in truth}
    values = _Sampled(cells, truth).read((slice(None), slice(None)))
    return xr.DataArray(values, {"time": truth["time"].values, "slow": _labels(run, cells)})


def on_grid(run: xr.Dataset, truth: Truth) -> xr.Dataset:
    """The true fields, with their cells in the order of the run's."""
    arrays = {}
    for name, axes in fields_of(run).items():
        if name not in truth:
            continue
        estimate = run[f"{name}_mean"]
        given = truth[name]
        is_alike = set(given.dims) == set(estimate.dims)
        if is_alike:
            for dim in estimate.dims[1:]:
                if dim not in given.coords or dim not in estimate.coords:
                    continue
                order = _matching(estimate[dim].values, given[dim].values, axes.get("lon") == dim)
                if order is None:
                    is_alike = False
                elif not np.array_equal(order, np.arange(given.sizes[dim])):
                    given = given.isel({dim: order})
        if not is_alike or given.transpose(*estimate.dims).shape[1:] != estimate.shape[1:]:
            raise InputError(
                f"The true {name!r} has the dimensions {dict(given.sizes)}, and not every cell of "
                "the run's grid. Put it on that grid, with the same coordinates."
            )
        arrays[name] = given.transpose(*estimate.dims).variable
    return xr.Dataset(arrays, {"time": truth["time"].values})


def _matching(wanted: np.ndarray, given: np.ndarray, is_longitude: bool) -> np.ndarray | None:
    """The position among `given` of each wanted coordinate, or None if one is not there."""
    step = np.abs(np.diff(wanted)).min() if len(wanted) > 1 else 1.0
    if is_longitude:
        low = wanted.min() - step / 2
        given = low + (given - low) % 360
    order = np.argsort(given)
    nearest = order[np.searchsorted((given[order][1:] + given[order][:-1]) / 2, wanted)]
    is_close = np.abs(given[nearest] - wanted) <= access.TIME_TOLERANCE * step
    return nearest if is_close.all() else None


def row_blocks(rows: np.ndarray, row_size: int) -> list[np.ndarray]:
    """So many at a time as are cheap to hold."""
    length = max(_BLOCK_VALUES // max(row_size, 1), 1)
    return [rows[first : first + length] for first in range(0, len(rows), length)]


def _cells(run: xr.Dataset) -> dict[str, np.ndarray]:
    """For each field, the flat indices of a sample of the cells that have a value."""
    names = fields_of(run)
    cells = {}
    for name in names:
        if run.sizes["time"]:
            valid = np.flatnonzero(np.isfinite(run[f"{name}_mean"][:1].values))
        else:
            valid = np.zeros(1, int)
        # At random, since an even stride may keep to one column of the grid.
        order = np.random.default_rng(0).permutation(len(valid))
        cells[name] = np.sort(valid[order[: _MOST_CELLS // len(names) + 1]])
    return cells


def _labels(run: xr.Dataset, cells: dict[str, np.ndarray]) -> list[str]:
    labels = []
    for name, indices in cells.items():
        shape = run[f"{name}_mean"].shape[1:]
        places = np.transpose(np.unravel_index(indices, shape if shape else (1,)))
        labels += [f"{name}{place}" for place in places.tolist()]
    return labels


def _readings(run: xr.Dataset) -> np.ndarray:
    """Indices (time, observed), or -1. A long row is thinned, but keeps its worst reading."""
    counts = run["readings"].values
    miss = run["innovation"].values
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(miss / run["innovation_std"].values))
    width = int(np.clip(counts.max(initial=1), 1, _MOST_READINGS))
    chosen = np.full((len(counts), width), -1)
    firsts = np.cumsum(counts) - counts
    for indices, first, count in zip(chosen, firsts, counts, strict=True):
        indices[:count] = first + np.arange(min(count, width)) * max(count, width) // width
        if count > width:
            worst = first + sizes[first : first + count].argmax()
            indices[np.abs(indices - worst).argmin()] = worst
    return chosen


class _Sampled(BackendArray):
    """Some `cells` of each of some variables, side by side."""

    def __init__(self, cells: dict[str, np.ndarray], data: xr.Dataset) -> None:
        self._cells = cells
        self._data = data
        self.shape = (data.sizes["time"], sum(map(len, cells.values())))
        self.dtype = np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self.read
        )

    def read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        rows = np.arange(self.shape[0])[key[0]]
        parts = []
        for name, cells in self._cells.items():
            array = self._data[name].variable
            blocks = row_blocks(np.atleast_1d(rows), array.size // max(len(array), 1))
            read = [array[block].values.reshape(len(block), -1)[:, cells] for block in blocks]
            if not read:
                read = [np.empty((0, len(cells)))]
            parts.append(np.vstack(read, dtype=float))
        values = np.hstack(parts)[:, key[1]]
        return values if np.ndim(rows) else values[0]
