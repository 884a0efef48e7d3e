"""Turn a user's weights or masks on the fields' grids into a sparse matrix over their cells."""

import hashlib
import logging
import os

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.sensors.areas import cell_volumes
from dask_hhpf.system.fields import Field, Fields
from dask_hhpf.system.priors import open_source
from dask_hhpf.system.space import GridSpace

_SETTING = "sensor.matrix"
_SUM_OF_A_MEAN = 1e-5  # How far from 1 weights that were stored in single precision may add up.
_SAME_PLACE = 1e-3  # Of the least spacing.


def weights_of(
    given: object, fields: Fields, space: GridSpace | None
) -> tuple[list[str], sparse.csr_array]:
    """The outputs' names, and their weights, (outputs, cells of the fields)."""
    data = _dataset(given)
    names = _names(data)
    for name in map(str, data.data_vars):
        if "observed" in data[name].dims and name not in fields.by_name:
            hint = nearest(name, fields.by_name)
            raise InputError(f"{_SETTING}: there is no field {name!r} to weigh. {hint}")
    if not any(name in data.data_vars for name in fields.by_name):
        raise InputError(f"{_SETTING} has no weights. Name them after one of {[*fields.by_name]}.")

    blocks = []
    on_land = np.zeros((len(fields.each), len(names)))
    is_signed_on_land = np.zeros(len(names), bool)
    is_masked = np.zeros(len(names), bool)
    for index, field in enumerate(fields.each):
        if field.name not in data.data_vars:
            blocks.append(sparse.csr_array((len(names), field.size)))
            continue
        array = _on_grid(data[field.name], field)
        whole, is_mask = _sparse(array)
        block = whole if field.cells is None else whole[:, field.cells]
        if is_mask:
            block = _means(block, field, space)
            is_masked |= np.diff(block.indptr) > 0
        else:
            _warn_of_sums(block, names, field)
        if not is_mask and field.cells is not None:
            land = whole[:, np.setdiff1d(np.arange(whole.shape[1]), field.cells)]
            on_land[index] = abs(land).sum(axis=1)
            is_signed_on_land |= (land < 0).sum(axis=1) > 0
        blocks.append(block)
    if on_land.any():
        blocks = _without_land(blocks, on_land, ~(is_signed_on_land | is_masked), names)
    weights = sparse.csr_array(sparse.hstack(blocks, format="csr"))
    weights.sort_indices()
    return names, weights


def file_digest(path: str) -> str | None:
    """A hash of what a file of weights holds, or None if it cannot be read."""
    try:
        data = _dataset(path)
    except InputError:
        return None  # Using it gives the better message.
    digest = hashlib.sha256()
    for name in sorted(data.variables, key=str):
        variable = data.variables[name]
        values = variable.values
        digest.update(f"{name} {variable.dims} {values.dtype.kind == 'b'}".encode())
        digest.update(
            values.tobytes() if values.dtype.kind in "biuf" else str([*values.flat]).encode()
        )
    return digest.hexdigest()[:16]


def _dataset(given: object) -> xr.Dataset:
    if isinstance(given, (str, os.PathLike)):
        given = open_source(os.fspath(given), _SETTING)
    if isinstance(given, xr.DataArray):
        if given.name is None or given.name in given.coords:
            raise InputError(f'{_SETTING} needs the name of its field, as by .rename("sst").')
        given = given.to_dataset()
    if not isinstance(given, xr.Dataset):
        raise InputError(
            f"With fields, {_SETTING} is a Dataset of weights on their grids, or a NetCDF or Zarr "
            "file of one. Give it a dimension `observed` that names the outputs."
        )
    is_one_output = "observed" in given.coords and not given["observed"].ndim
    return given.expand_dims("observed") if is_one_output else given


def _names(data: xr.Dataset) -> list[str]:
    if "observed" not in data.coords or not data.sizes.get("observed"):
        raise InputError(
            f"{_SETTING} needs a dimension `observed` whose coordinate names the outputs. For one "
            'output, use .expand_dims(observed=["name"]).'
        )
    labels = data["observed"].values.tolist()
    names = [label.decode() if isinstance(label, bytes) else str(label) for label in labels]
    if len({name.lower() for name in names}) < len(names):
        raise InputError(f"{_SETTING} repeats a name along `observed`. Give each output its own.")
    return names


def _on_grid(array: xr.DataArray, field: Field) -> xr.DataArray:
    """With the dimensions (observed, *grid), and the cells in the field's order."""

    def refusal(cause: str, cure: str) -> InputError:
        return InputError(f"{_SETTING}: {field.name!r} is not on the model's grid: {cause}. {cure}")

    dims = "observed", *field.dims
    if set(array.dims) != set(dims):
        cure = "Rename them, or add those that it lacks with .broadcast_like or .expand_dims."
        raise refusal(f"it has the dimensions {array.dims}, and not {dims}", cure)
    regrid = "Regrid it, or fill out a part of that grid with .reindex_like(field, fill_value=0)."
    axis_by_name = {name: axis for axis, name in field.axes.items()}
    for dim, size in zip(field.dims, field.shape, strict=True):
        if array.sizes[dim] != size:
            raise refusal(f"it has {array.sizes[dim]:,} of {dim!r}, and not {size:,}", regrid)
        labels = [name for name in axis_by_name if field.coords[name].dims == (dim,)]
        if len(labels) != 1:  # The dimension of a curvilinear grid or a mesh may have numbers.
            labels = [dim]
        (name,) = labels
        if name in array.coords and name in field.coords and array[name].dims == (dim,):
            is_longitude = axis_by_name.get(name) == "lon"
            order = _order(field.coords[name].values, array[name].values, is_longitude)
            if order is None:
                raise refusal(f"its {name!r} has other values", regrid)
            if (order != np.arange(size)).any():
                array = array.isel({dim: order})
    for name, axis in axis_by_name.items():
        if name not in array.coords:
            continue
        expected = field.along(field.coords[name])
        is_alike = set(array[name].dims) <= set(field.dims) and array[name].dtype.kind in "fiu"
        if not is_alike or not _is_same(expected, field.along(array[name].variable), axis == "lon"):
            raise refusal(f"its {name!r} has other values", regrid)
    return array.transpose(*dims)


def _order(wanted: np.ndarray, given: np.ndarray, is_longitude: bool) -> np.ndarray | None:
    """Where each of the wanted labels is among the given, if those are the same in any order."""
    if wanted.dtype.kind not in "fiu" or given.dtype.kind not in "fiu":
        is_same = np.array_equal(np.sort(wanted.astype(str)), np.sort(given.astype(str)))
        order = np.argsort(given.astype(str))[np.argsort(np.argsort(wanted.astype(str)))]
        return order if is_same else None
    if _is_same(wanted, given, is_longitude):
        return np.arange(len(wanted))
    if is_longitude:
        west = wanted.min() - 1e-3
        wanted = (wanted - west) % 360
        given = (given - west) % 360
    order = np.argsort(given)[np.argsort(np.argsort(wanted))]
    return order if _is_same(wanted, given[order], is_longitude) else None


def _is_same(wanted: np.ndarray, given: np.ndarray, is_longitude: bool) -> bool:
    """To the rounding of single precision, or else of a small part of a cell."""
    gaps = given.astype(float) - wanted
    if is_longitude:
        gaps = (gaps + 180) % 360 - 180
    steps = np.diff(np.unique(wanted).astype(float))
    rounding = 2e-7 * (360 if is_longitude else np.abs(wanted).max())
    tolerance = max(rounding, _SAME_PLACE * steps.min()) if len(steps) else rounding
    return bool((np.abs(gaps) <= tolerance).all())


def _sparse(array: xr.DataArray) -> tuple[sparse.csr_array, bool]:
    """Over the whole grid, and whether it is a mask. Only one output at a time is held densely."""
    is_mask = array.dtype.kind == "b"
    if array.dtype.kind == "O":  # Booleans with NaN among them.
        is_mask = pd.api.types.infer_dtype(array.values.ravel()) in ("boolean", "empty")
    if not is_mask and array.dtype.kind not in "fiu":
        raise InputError(
            f"{_SETTING}: {array.name!r} has the type {array.dtype}. Give numbers or booleans."
        )
    columns = []
    weights = []
    for grid in array.variable:
        values = np.asarray(grid.values, float).ravel()
        if np.isinf(values).any():
            raise InputError(f"{_SETTING}: {array.name!r} has an infinite weight. Correct it.")
        columns.append(np.flatnonzero(np.abs(values) > 0))
        weights.append(values[columns[-1]])
    starts = np.cumsum([0, *map(len, columns)])
    shape = len(array), array.size // len(array)
    indices = np.concatenate(columns).astype(np.int32), starts.astype(np.int32)
    return sparse.csr_array((np.concatenate(weights), *indices), shape), is_mask


def _means(mask: sparse.csr_array, field: Field, space: GridSpace | None) -> sparse.csr_array:
    sizes = np.ones(field.size) if space is None else cell_volumes(field, space, _SETTING)
    weights = sparse.csr_array((sizes[mask.indices], mask.indices, mask.indptr), mask.shape)
    weights.data /= weights.sum(axis=1).repeat(np.diff(weights.indptr))
    return weights


def _warn_of_sums(block: sparse.csr_array, names: list[str], field: Field) -> None:
    """Most programs write a mask as numbers, and xarray turns one into those when it pads it."""
    counts = np.diff(block.indptr)
    is_sum = (counts > 1) & ((block == 1).sum(axis=1) == counts)
    if is_sum.any():
        output = is_sum.argmax()
        logging.getLogger("dask_hhpf").warning(
            "sensor.matrix gives %r only the weights 0 and 1, so it is the sum of %d cells of %r. "
            "If their mean is meant, give booleans, as by `mask == 1`.",
            *(names[output], counts[output], field.name),
        )


def _without_land(
    blocks: list[sparse.csr_array], on_land: np.ndarray, may_be_mean: np.ndarray, names: list[str]
) -> list[sparse.csr_array]:
    """`on_land` has the weight that was dropped, (fields, outputs). In a mean, the sea takes it.

    Each field keeps its share of a mean, unless it has no weight at sea.
    """
    at_sea = np.array([block.sum(axis=1) for block in blocks])
    is_signed = np.any([(block < 0).sum(axis=1) for block in blocks], axis=0)
    totals = (at_sea + on_land).sum(axis=0)
    is_affected = on_land.any(axis=0)
    is_mean = is_affected & may_be_mean & ~is_signed & (np.abs(totals - 1) <= _SUM_OF_A_MEAN)
    shares = np.where(at_sea > 0, at_sea + on_land, 0.0)
    scales = np.ones(at_sea.shape)
    np.divide(
        shares * totals, at_sea * shares.sum(axis=0), out=scales, where=is_mean & (shares > 0)
    )
    outcomes = {
        "Those weights were a mean, so the cells at sea make up for it.": is_mean,
        "The other weights stay as they are.": is_affected & ~is_mean,
    }
    for outcome, is_so in outcomes.items():
        if is_so.any():
            logging.getLogger("dask_hhpf").warning(
                "sensor.matrix has weight on land for %d of its outputs, such as %r. That weight "
                "is dropped. %s",
                *(is_so.sum(), names[is_so.argmax()], outcome),
            )
    for block, scale in zip(blocks, scales, strict=True):
        block.data *= scale.repeat(np.diff(block.indptr))
    return blocks
