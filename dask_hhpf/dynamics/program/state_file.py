"""A member's state in a program's NetCDF files. Their labels say what lies where."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_hhpf.system.fields import Field, Fields
from dask_hhpf.system.grids import matching_order

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

Labelled = tuple[Sequence[str], np.ndarray]  # An array's dimensions, and its values.


class MemberFailed(Exception):
    """The message says how, and ends with the program's last lines."""


def write_state(file: "Dataset", names: Sequence[str], state: np.ndarray) -> None:
    if isinstance(names, Fields):
        _write_fields(file, names, state)
        return
    file.createDimension("slow", len(state))
    variable = file.createVariable("state", "f8", ("slow",))
    variable.names = " ".join(names)
    variable[:] = state


def _write_fields(file: "Dataset", fields: Fields, state: np.ndarray) -> None:
    """Each coordinate, and each field in its shape."""
    arrays: dict[Any, Any] = {
        name: (coordinate.dims, coordinate.values) for name, coordinate in fields.coords.items()
    }
    arrays |= {name: each[:2] for name, each in fields.variables("", state)}
    write_arrays(file, arrays)


def write_arrays(file: "Dataset", arrays: Mapping[str, Labelled]) -> None:
    for name, (dims, values) in arrays.items():
        for dim, size in zip(dims, np.shape(values), strict=True):
            if dim not in file.dimensions:
                file.createDimension(dim, size)
        file.createVariable(name, "f8", dims)[...] = values


def read_state(file: "Dataset", names: Sequence[str]) -> np.ndarray:
    """In the model's order, whatever order the file's labels say that it has."""
    if isinstance(names, Fields):
        return names.pack({field.name: _grid(file, field)[None] for field in names.each}, 1)[0]
    variable = file["state"]
    state = _values(variable).ravel()
    listed = str(variable.names).split() if "names" in variable.ncattrs() else []
    if len(listed) == len(state) and sorted(listed) == sorted(names):
        return state[[listed.index(name) for name in names]] if listed != list(names) else state
    return state


def _values(variable: "Variable") -> np.ndarray:
    return np.ma.filled(variable[:].astype(np.float64), np.nan)


def _grid(file: "Dataset", field: Field) -> np.ndarray:
    values, dims = _in_order(file[field.name], field.dims)
    if dims != field.dims or values.shape != field.shape:
        return values
    # Several coordinates may share dimensions, so each is compared after the others' reordering.
    orders = {dim: np.arange(size) for dim, size in zip(dims, field.shape, strict=True)}
    for axis, name in field.axes.items():
        expected = field.coords[name]
        if name not in file.variables:
            continue
        found, found_dims = _in_order(file[name], expected.dims)
        if found_dims != expected.dims:
            continue
        found = found[np.ix_(*(orders[dim] for dim in expected.dims))]
        wanted = expected.values.astype(float)
        tolerance = 1e-5 * np.nanmax(np.abs(wanted)) + 1e-6 * np.nanmax(np.abs(found))
        order = matching_order(found, wanted, axis == "lon", tolerance)
        if order is None and _are_indices(found):
            continue
        if order is None:
            raise MemberFailed(
                f"wrote `{field.name}` on other values of `{name}` than it was given"
            )
        for dim, indices in zip(expected.dims, order, strict=True):
            orders[dim] = orders[dim][indices]
    return values[np.ix_(*orders.values())] if orders else values


def _are_indices(coordinate: np.ndarray) -> bool:
    """Whether it only counts the cells, from 0 or from 1."""
    counted = np.arange(coordinate.size)
    return any(np.array_equal(coordinate, counted + first) for first in (0, 1))


def _in_order(variable: "Variable", wanted: tuple[Any, ...]) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Without any further dimension of length 1, such as a time, and transposed to those `wanted`.

    Dimensions with other names are taken as they come.
    """
    values = _values(variable)
    dims = variable.dimensions
    if len(dims) > len(wanted):
        kept = [i for i, dim in enumerate(dims) if dim in wanted or values.shape[i] != 1]
        values = values.reshape([values.shape[index] for index in kept])
        dims = tuple(dims[index] for index in kept)
    if sorted(dims) != sorted(wanted):
        return values, dims
    return values.transpose([dims.index(dim) for dim in wanted]), wanted
