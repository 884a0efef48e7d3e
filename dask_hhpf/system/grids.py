"""Put an array from a file onto a field's grid, by its dimensions' names and its coordinates."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.system.fields import Field


class Placement(NamedTuple):
    """How an array becomes one that broadcasts against a field."""

    #: Its dimensions in the field's order, and for each the indices that reorder it.
    orders: dict[str, np.ndarray]
    #: The field's dimensions, with the length 1 for those that the array lacks.
    sizes: dict[str, int]
    #: For each field that lies so, the cells that it needs a value in.
    needed: list[np.ndarray]

    @classmethod
    def as_it_is(cls, sizes: Mapping[str, int]) -> "Placement":
        orders = {dim: np.arange(size) for dim, size in sizes.items()}
        return cls(orders, dict(sizes), [np.ones(tuple(sizes.values()), bool)])


def placement(
    name: str, sizes: Mapping[str, int], coords: Mapping[str, xr.Variable], fields: Sequence[Field]
) -> Placement:
    """On the field with the fewest dimensions that fits. Without fields, any array will do."""
    if not fields or not sizes:
        return Placement.as_it_is(sizes)
    fitting = []
    reasons = []
    for field in sorted(
        fields, key=lambda field: (not sizes.keys() <= {*field.dims}, len(field.dims))
    ):
        try:
            fitting.append(_on(field, sizes, coords))
        except InputError as reason:
            reasons.append(str(reason))
    if not fitting:
        raise InputError(
            f"{name!r} is not on the model's grid: {reasons[0]}. Regrid it, as with xarray's "
            "`interp_like`, or rename its dimensions."
        )
    best = fitting[0]
    alike = [each for each in fitting if list(each.sizes.items()) == list(best.sizes.items())]
    return best._replace(needed=[each.needed[0] for each in alike])


def _on(field: Field, sizes: Mapping[str, int], coords: Mapping[str, xr.Variable]) -> Placement:
    """Raises the reason, if it does not lie on that field's grid."""
    of_field = dict(zip(field.dims, field.shape, strict=True))
    dims = {_dimension_for(dim, coords, field): dim for dim in sizes}  # Ours, by the field's.
    if len(dims) < len(sizes) or any(of_field.get(d) != sizes[own] for d, own in dims.items()):
        raise InputError(f"it has the dimensions {dict(sizes)}, and {field.name!r} has {of_field}")
    orders = {dims[dim]: np.arange(of_field[dim]) for dim in field.dims if dim in dims}
    axes = {name: axis for axis, name in field.axes.items()}
    # Several coordinates may share dimensions, so a second round must find them all in order.
    for may_reorder, name in itertools.product((True, False), dict.fromkeys([*axes, *field.dims])):
        expected = field.coords.get(name)
        if expected is None or not {*expected.dims} <= dims.keys():
            continue
        own = [dims[str(dim)] for dim in expected.dims]
        found = _coordinate(name, axes.get(name), own, coords)
        if found is None or expected.dtype.kind not in "fiu":
            continue
        values = found.transpose(*own).values[np.ix_(*(orders[dim] for dim in own))].astype(float)
        wanted = expected.values.astype(float)
        order = matching_order(values, wanted, axes.get(name) == "lon", _tolerance(wanted))
        if order is None or not (may_reorder or all((np.diff(each) == 1).all() for each in order)):
            raise InputError(
                f"its values of {name!r}, from {values.flat[0]:.8g} to {values.flat[-1]:.8g}, are "
                f"not those of {field.name!r}, from {wanted.flat[0]:.8g} to {wanted.flat[-1]:.8g}"
            )
        for dim, indices in zip(own, order, strict=True):
            orders[dim] = orders[dim][indices]
    is_state = ~np.isnan(field.grid(np.zeros(field.size)))
    lacking = tuple(axis for axis, dim in enumerate(field.dims) if dim not in dims)
    needed = is_state.any(axis=lacking, keepdims=True)
    return Placement(orders, dict(zip(field.dims, needed.shape, strict=True)), [needed])


def _dimension_for(dim: str, coords: Mapping[str, xr.Variable], field: Field) -> str:
    """The field's, which may be `lat` for `latitude`."""
    axis = axis_of(dim, coords[dim].attrs if dim in coords else None)
    if dim in field.dims or axis not in field.axes:
        return dim
    along = field.coords[field.axes[axis]].dims
    return str(along[0]) if len(along) == 1 else dim


def _coordinate(
    name: str, axis: str | None, dims: Sequence[str], coords: Mapping[str, xr.Variable]
) -> xr.Variable | None:
    """The one along these dimensions that has that name, or else that axis."""
    along = {k: c for k, c in coords.items() if {*c.dims} == {*dims} and c.dtype.kind in "fiu"}
    on_axis = (each for key, each in along.items() if axis_of(key, each.attrs) == axis)
    return along[name] if name in along else next(on_axis, None)


def _tolerance(coordinate: np.ndarray) -> float:
    """For rounding in a file. Far from the origin, that must still be a small part of a cell."""
    steps = [np.median(np.abs(np.diff(coordinate, axis=a))) for a in range(coordinate.ndim)]
    largest = np.nanmax(np.abs(coordinate))
    return float(max(0.01 * np.nanmax([0.0, *steps]), 2e-7 * largest))


def matching_order(
    found: np.ndarray, expected: np.ndarray, is_longitude: bool, tolerance: float
) -> list[np.ndarray] | None:
    """For each dimension, the indices that take the `found` coordinates to those expected."""

    def gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.abs((first - second + 180) % 360 - 180 if is_longitude else first - second)

    for directions in itertools.product((1, -1), repeat=found.ndim):
        order = [
            np.arange(n)[::direction] for n, direction in zip(found.shape, directions, strict=True)
        ]
        if not (gaps(found[np.ix_(*order)], expected) > tolerance).any():
            return order
    if found.ndim > 1:
        return None
    turned = [(each + tolerance) % 360 if is_longitude else each for each in (found, expected)]
    indices = np.argsort(turned[0])[np.argsort(np.argsort(turned[1]))]
    return None if (gaps(found[indices], expected) > tolerance).any() else [indices]
