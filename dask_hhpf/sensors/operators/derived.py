"""The fields that a sensor's function derives from the model's, and the grids that they lie on."""

import copy
import logging
from collections.abc import Callable, Mapping

import numpy as np

from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.fields import Field, Fields
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.system import System

_SAME_PLACE = 0.1  # Of a cell.


def derived_fields(function: Callable[..., object], system: System) -> tuple[StateFunction, Fields]:
    """Each lies on the grid of the model's field of its name, or else of one of its shape.

    Among staggered grids, it is the one whose cells are centred on what they depend on.
    """
    assert system.fields

    def bound(fields: Fields) -> StateFunction:
        layouts = *system.layouts, fields
        arguments = function, "sensor.function", None, *system.probe(), system.forcing
        return StateFunction(*arguments, Role.SENSOR, layouts=layouts)

    fields = _Derived(system.fields, {})
    tried = bound(fields)
    if tried.fills_out:
        return tried, fields
    grids = {}
    for name, field in fields.by_name.items():
        alike = [other for other in system.fields.each if other.shape == field.shape]
        is_staggered = any(other.axes != field.axes for other in alike)
        if is_staggered and name not in system.fields.by_name:
            grids[name] = _centred_grid(tried, name, alike, system)
    if not grids:
        return tried, fields
    fields = _Derived(system.fields, grids)
    return bound(fields), fields


def _centred_grid(function: StateFunction, name: str, alike: list[Field], system: System) -> Field:
    """Nudge one cell in the middle of each field, and see around which place the result changes."""
    assert system.fields
    x, z = system.probe()

    def result(state: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(function.as_returned(state, z, function.sample_time, Stream(0))[name])

    usual = result(x)
    offsets = np.zeros(len(alike))
    for source in system.fields.each:
        cell = _middle_cell(source)
        nudged = x.copy()
        nudged[:, source.span.start + cell] += 1e-3 * (np.abs(x[:, source.span]).max() or 1.0)
        response = np.nan_to_num(np.abs(result(nudged) - usual)).sum(axis=0)
        if response.any():
            offsets = np.maximum(offsets, [_offset(source, cell, grid, response) for grid in alike])
    best = alike[int(np.argmax(offsets <= offsets.min() + _SAME_PLACE / 10))]
    if offsets.min() > 2.5 * _SAME_PLACE:
        logging.getLogger("dask_hhpf").warning(
            "sensor.function makes %r of cells that lie %.1g of a cell from any grid of its shape, "
            "and it is taken to lie on that of %r. Average staggered fields onto one grid first.",
            name,
            offsets.min(),
            best.name,
        )
    return best


def _middle_cell(field: Field) -> int:
    cells = np.arange(field.size) if field.cells is None else field.cells
    indices = np.array(np.unravel_index(cells, field.shape or 1))
    return int(np.sum((indices - indices.mean(axis=1, keepdims=True)) ** 2, axis=0).argmin())


def _offset(source: Field, cell: int, grid: Field, response: np.ndarray) -> float:
    """How many cells from the nudged one the `response` is centred, if it lies on `grid`."""
    furthest = 0.0
    for axis in source.axes.keys() & grid.axes.keys():
        coordinate = grid.coords[grid.axes[axis]]
        sizes = dict(zip(grid.dims, grid.shape, strict=True))
        at = coordinate.set_dims(sizes).transpose(*grid.dims)
        steps = [
            np.abs(np.diff(at.values, axis=dim)) for dim in range(at.ndim) if at.shape[dim] > 1
        ]
        spacing = max((np.nanmedian(step) for step in steps), default=0.0)
        if spacing:
            nudged_at = source.along(source.coords[source.axes[axis]])[cell]
            centre = np.nansum(response * at.values) / response.sum()
            furthest = max(furthest, abs(centre - nudged_at) / spacing)
    return furthest


class _Derived(Fields):
    """The fields that a function returns, learned from its first result, or on given `grids`."""

    def __init__(self, state: Fields, grids: Mapping[str, Field]) -> None:
        self._grids = {**grids, **state.by_name}
        self.by_name = state.by_name
        self.size = state.size
        self.axes = state.axes
        self._is_learned = False

    def pack(self, grids: object, count: int) -> np.ndarray:
        if not self._is_learned and isinstance(grids, Mapping) and grids:
            state = self.by_name
            self.by_name = {}
            self.size = 0
            for name, values in grids.items():
                alike = [f for f in state.values() if f.shape == np.shape(values)[1:]]
                if not alike:
                    raise ValueError(f"it gave {name!r} the shape {np.shape(values)}, of no field")
                field = self.by_name[name] = copy.copy(self._grids.get(name, alike[0]))
                field.name = name
                field.span = slice(self.size, self.size + field.size)
                self.size += field.size
            self._is_learned = True
        return super().pack(grids, count)
