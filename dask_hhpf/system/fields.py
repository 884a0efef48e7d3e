"""Fields on grids, and where their cells lie in the flat state that filters work on."""

import json
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, overload

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.observations.vertical import Vertical
from dask_hhpf.system.covariance import numbers
from dask_hhpf.system.layout import Layout

_PLACING = ("lon", "lat", "x", "y", "z")
_OF_VALUES_ALONE = "valid_min", "valid_max"


class Field:
    """One field, whose `cells` that are not NaN fill the columns `span` of the state."""

    def __init__(self, name: str, array: xr.DataArray, first: int, setting: str) -> None:
        if array.ndim > 3 or array.dtype.kind not in "fiub":
            raise InputError(
                f"{setting}: {name!r} has the dimensions {array.dims} and type {array.dtype}. A "
                "field holds numbers in up to three dimensions: select one time, or drop it."
            )
        self.name = name
        self.dims = tuple(map(str, array.dims))
        self.shape = array.shape
        self.attrs = {k: v for k, v in array.attrs.items() if isinstance(v, (str, int, float))}
        self.coords = {
            str(key): xr.Variable(c.dims, c.values, c.attrs)
            for key, c in array.coords.items()
            if c.ndim
        }
        is_state = ~np.isnan(array.values.ravel())
        self.cells = None if is_state.all() else np.flatnonzero(is_state)
        self.size = int(is_state.sum())
        if not self.size:
            raise InputError(f"{setting}: every cell of {name!r} is NaN. Give it some, or drop it.")
        self.span = slice(first, first + self.size)
        self.axes = self._axes(setting)  # The coordinate along each axis.

    def _axes(self, setting: str) -> dict[str, str]:
        """Latitude and longitude place their dimensions even if those have coordinates too."""
        numeric = {k: c for k, c in self.coords.items() if c.dtype.kind in "fiu"}
        found = {name: axis_of(name, c.attrs) for name, c in numeric.items()}
        axes = {axis: name for name, axis in found.items() if axis in ("lon", "lat")}
        axes = axes if len(axes) == 2 else {}
        for dim in self.dims:
            if any(dim in self.coords[name].dims for name in axes.values()):
                continue
            along = [
                k for k, axis in found.items() if numeric[k].dims == (dim,) and axis in _PLACING
            ]
            if dim not in self.coords and not along:
                self.coords[dim] = xr.Variable(dim, np.arange(self.shape[self.dims.index(dim)]))
            elif dim not in numeric and not along:
                raise InputError(f"{setting}: the coordinate {dim!r} is not numbers. Make it so.")
            for name in along if along and dim not in numeric else [dim]:
                axis = found.get(name) or axis_of(name)
                axes[name.lower() if axis in axes else axis] = name
        for name in axes.values():
            if not np.isfinite(self.along(self.coords[name])).all():
                raise InputError(f"{setting}: the coordinate {name!r} has a NaN. Fill it in.")
        return axes

    @property
    def vertical(self) -> Vertical:
        """Of a field that has the axis z."""
        name = self.axes["z"]
        return Vertical.of(name, self.coords[name].attrs, self.coords[name].values)

    def along(self, variable: xr.Variable) -> np.ndarray:
        """Its value at each cell of the state."""
        spread = variable.set_dims(dict(zip(self.dims, self.shape, strict=True)))
        return self.flat(spread.transpose(*self.dims).values[None])[0]

    def flat(self, grids: np.ndarray) -> np.ndarray:
        """From (rows, *grid) to (rows, cells of the state)."""
        rows = grids.reshape(len(grids), math.prod(self.shape))
        return rows if self.cells is None else rows[:, self.cells]

    def grid(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `flat`, with NaN in the other cells."""
        if self.cells is not None:
            whole = np.full((*rows.shape[:-1], math.prod(self.shape)), np.nan, rows.dtype)
            whole[..., self.cells] = rows
            rows = whole
        return rows.reshape((*rows.shape[:-1], *self.shape))

    def is_like(self, other: "Field") -> bool:
        if (self.dims, self.shape, self.axes) != (other.dims, other.shape, other.axes):
            return False
        if self.size != other.size:
            return False
        return all(
            np.array_equal(self.along(self.coords[name]), other.along(other.coords[name]))
            for name in self.axes.values()
        )

    def aligned(self, array: xr.DataArray, setting: str, *leading: str) -> np.ndarray:
        """The values of an array on this grid, with the dimensions `leading` first."""
        is_alike = set(array.dims) == {*leading, *self.dims}
        array = array.transpose(*leading, *self.dims) if is_alike else array
        is_alike = is_alike and array.shape[len(leading) :] == self.shape
        for name in self.axes.values() if is_alike else ():
            expected = self.coords[name].values
            tolerance = 1e-6 * np.nanmax(np.abs(expected))
            if name in array.coords and not np.allclose(
                array[name].values, expected, 1e-6, tolerance, equal_nan=True
            ):
                is_alike = False
        if not is_alike:
            raise InputError(
                f"{setting}: {self.name!r} is not on the model's grid, "
                f"{dict(zip(self.dims, self.shape, strict=True))} and its coordinates. Regrid it."
            )
        return array.values


class Fields(Layout):
    """The fields of one state. As a sequence, it names the cells on demand."""

    is_gridded = True

    def __init__(self, arrays: Mapping[Any, xr.DataArray], setting: str) -> None:
        self.by_name: dict[str, Field] = {}
        self.size = 0
        for name, array in arrays.items():
            self.by_name[str(name)] = field = Field(str(name), array, self.size, setting)
            self.size += field.size
        if not self.size:
            raise InputError(f"{setting} has no fields. Give it a data variable for each.")
        self.axes = list({axis: None for field in self.each for axis in field.axes})

    @property
    def each(self) -> list[Field]:
        return list(self.by_name.values())

    @property
    def coords(self) -> dict[str, xr.Variable]:
        return {name: c for field in self.each for name, c in field.coords.items()}

    @overload
    def __getitem__(self, index: int) -> str: ...

    @overload
    def __getitem__(self, index: slice) -> list[str]: ...

    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return [self[column] for column in range(self.size)[index]]
        index = range(self.size)[index]
        field = next(field for field in self.each if index < field.span.stop)
        cell = index - field.span.start
        place = np.unravel_index(
            cell if field.cells is None else field.cells[cell], field.shape or 1
        )
        return f"{field.name}{list(map(int, place))}" if field.shape else field.name

    def unpack(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return {field.name: field.grid(states[..., field.span]) for field in self.each}

    def pack(self, grids: object, count: int) -> np.ndarray:
        """From a mapping of arrays (count, *grid) to (count, size)."""
        if not isinstance(grids, Mapping) or not self.by_name.keys() <= grids.keys():
            raise TypeError(f"it must return a mapping with the fields {list(self.by_name)}")
        parts = []
        for field in self.each:
            if (values := np.asarray(grids[field.name])).shape != (count, *field.shape):
                raise ValueError(
                    f"it gave {field.name!r} the shape {values.shape}, not {(count, *field.shape)}"
                )
            parts.append(field.flat(values))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def per_cell(self, given: object, setting: str, unset: float) -> object:
        """A setting that may be given by field, as numbers or arrays on their grids."""
        if not isinstance(given, Mapping):
            return given
        for name in map(str, given):
            self.require(name, setting)
        values = np.full(self.size, unset)
        for field in (field for field in self.each if field.name in given):
            cells = given[field.name]
            if isinstance(cells, xr.DataArray):
                cells = field.aligned(cells, setting)
            if np.shape(cells) == field.shape:
                cells = field.flat(np.asarray(cells)[None])[0]
            elif np.ndim(cells):
                raise InputError(
                    f"{setting}: give {field.name!r} a number or {field.shape} of them."
                )
            values[field.span] = cells if np.isinf(unset) else numbers(cells, setting)
        return values

    def is_like(self, other: "Fields") -> bool:
        """Whether each column of the flat state is the same cell in both."""
        if list(self.by_name) != list(other.by_name):
            return False
        pairs = zip(self.each, other.each, strict=True)
        return all(mine.is_like(theirs) for mine, theirs in pairs)

    def require(self, name: str, setting: str) -> Field:
        if name not in self.by_name:
            raise InputError(
                f"{setting}: there is no field {name!r}. {nearest(name, self.by_name)}"
            )
        return self.by_name[name]

    def columns(self, names: Sequence[str], setting: str) -> list[int]:
        spans = [self.require(name, setting).span for name in names]
        return [cell for span in spans for cell in range(span.start, span.stop)]

    def selection(self, wanted: Sequence[str] | xr.Dataset, setting: str) -> np.ndarray:
        masks = wanted if isinstance(wanted, xr.Dataset) else dict.fromkeys(wanted, 1)
        return np.flatnonzero(np.asarray(self.per_cell(masks, setting, 0.0)))

    def variables(
        self, suffix: str, states: np.ndarray, *leading: str
    ) -> Iterator[tuple[str, tuple[tuple[str, ...], np.ndarray, Mapping[Hashable, object]]]]:
        """Each field of `states`, (*leading, size), as a variable of a Dataset."""
        for field in self.each:
            values = field.grid(states[..., field.span])
            attrs = _of_a_spread(field.attrs) if suffix.endswith("_std") else field.attrs
            yield field.name + suffix, ((*leading, *field.dims), values, attrs)

    def variable_names(self, kind: str) -> list[str]:
        return [name + _suffix(kind) for name in self.by_name]

    def as_variables(self, kind: str, states: np.ndarray) -> dict[str, np.ndarray]:
        return {name + _suffix(kind): grid for name, grid in self.unpack(states).items()}

    def dataset(self, kinds: Mapping[str, np.ndarray], *leading: str) -> xr.Dataset:
        variables = {
            name: variable
            for kind, states in kinds.items()
            for name, variable in self.variables(_suffix(kind), states, *leading)
        }
        return xr.Dataset(variables, self.coords, {"fields": json.dumps(self.description())})

    def labelled(self, particles: xr.Dataset) -> xr.Dataset:
        """Beside the flat state, each field on its grid."""
        slow = particles["slow_state"].data
        variables = {}
        for field in self.each:
            grid = slow[:, field.span].map_blocks(
                field.grid,
                chunks=(slow.chunks[0], *field.shape),
                drop_axis=1,
                new_axis=list(range(1, 1 + len(field.shape))),
                meta=np.empty([0] * (1 + len(field.shape)), slow.dtype),
            )
            variables[field.name] = ("particle", *field.dims), grid, field.attrs
        return particles.assign(variables).assign_coords(self.coords)

    def state_in(self, result: xr.Dataset, kind: str, row: int) -> np.ndarray:
        grids = {name: result[name + _suffix(kind)].isel(time=[row]) for name in self.by_name}
        return self.pack(grids, 1)[0]

    def description(self) -> dict[str, dict[str, str]]:
        """Each field's coordinate along each axis."""
        return {field.name: field.axes for field in self.each}


def _of_a_spread(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """A field's attributes, without those that would have other programs mask or mistake it."""
    kept = {key: value for key, value in attrs.items() if key not in _OF_VALUES_ALONE}
    if "standard_name" in attrs:
        kept["standard_name"] = f"{str(attrs['standard_name']).partition(' ')[0]} standard_error"
    if "long_name" in attrs:
        kept["long_name"] = f"standard deviation of {attrs['long_name']}"
    return kept


def _suffix(kind: str) -> str:
    """A true field goes by its bare name."""
    return "" if kind == "truth" else f"_{kind}"
