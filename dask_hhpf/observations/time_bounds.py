"""CF's bounds of a time: a reading is the mean between them, and is made at the later one."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.names import fold
from dask_hhpf.observations.numbers import Numbers
from dask_hhpf.observations.table import Table
from dask_hhpf.observations.times import read_times

log = logging.getLogger("dask_hhpf")

_METHOD = re.compile(r"((?:\w+:\s*)+)(\w+)")


def bounds_of(
    dataset: xr.Dataset, time: xr.Variable, format: FileFormat
) -> tuple[xr.Variable, xr.Variable] | None:
    """The earlier and the later bound, encoded as the `time` is."""
    name = time.attrs.get("bounds", time.encoding.get("bounds"))
    if not isinstance(name, str) or name not in dataset.variables:
        return None
    if fold(name) in map(fold, format.ignore):
        return None
    bounds = dataset.variables[name]
    sides = [dim for dim in bounds.dims if dim not in time.dims]
    if len(sides) != 1 or bounds.sizes[sides[0]] != 2 or bounds.ndim != time.ndim + 1:
        return None
    values = np.sort(bounds.transpose(*time.dims, ...).values, axis=-1)
    if not (values[..., 0] < values[..., 1]).all():
        return None
    attrs = bounds.attrs if "units" in bounds.attrs else time.attrs
    return xr.Variable(time.dims, values[..., 0], attrs), xr.Variable(
        time.dims, values[..., 1], attrs
    )


def is_mean(variable: xr.Variable, time: xr.Variable) -> bool:
    """Unless its `cell_methods` say that it is something else over time, such as a sum."""
    methods = re.sub(r"\(.*?\)", "", str(variable.attrs.get("cell_methods", "")))
    times = {"time", *map(str, time.dims)}
    of_time = [
        method for axes, method in _METHOD.findall(methods) if times & {*re.findall(r"\w+", axes)}
    ]
    return all(method == "mean" for method in of_time)


def bounding_times(table: Table, format: FileFormat) -> tuple[np.ndarray, np.ndarray]:
    """Those of each line, read as its time is."""
    assert table.bounds is not None

    def read(cells: np.ndarray) -> np.ndarray:
        alone = replace(table, names=table.names[:1], columns=[cells])
        return read_times(alone, [0], Numbers(alone, format, [0], None), format)

    return read(table.bounds.earlier), read(table.bounds.later)


class TimeBounds(NamedTuple):
    """How a run takes them."""

    in_model_time: Callable[[np.ndarray], np.ndarray]
    may_be_mean: Callable[[str], bool]  # Of an output.
    are_used: bool

    def apply_to(self, name: str, source: str) -> bool:
        """For the readings of that output, which have bounds."""
        if not self.may_be_mean(name):
            return False
        if self.are_used:
            log.info("%s: %r is read as means between the bounds of its times.", source, name)
        else:
            log.warning(
                "%s: the times of %r have bounds, but the run began with no spans, and takes each "
                "reading as of an instant. If they are means, start a run whose sensor.span is the "
                "longest of them; if not, list the bounds in observations.ignore.",
                source,
                name,
            )
        return self.are_used

    def spans(self, table: Table, format: FileFormat) -> tuple[np.ndarray, np.ndarray]:
        """When each line's span ends, and how long it is."""
        earlier, later = bounding_times(table, format)
        return later, self.in_model_time(later) - self.in_model_time(earlier)
