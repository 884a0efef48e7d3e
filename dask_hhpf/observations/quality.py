"""What NetCDF marks as no data beyond `_FillValue`: ranges, unwritten values and quality flags."""

import logging
from collections import Counter
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.flags import flag_names, has_rule, rejected

log = logging.getLogger("dask_hhpf")

# What the library leaves where nothing was written. Bytes have none.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
_DEFAULT_FILL = 9.969209968386869e36

# Positions along some dimensions, as xarray's `isel` takes them.
Selection = Mapping[Hashable, slice | list[int]]


class Removed(Counter[str]):
    """How many values of one variable each rule has removed."""

    def report(self, source: str, name: Hashable, when: str = "") -> None:
        if counts := [f"{count:,} {rule}" for rule, count in self.items() if count]:
            log.info("%s: values of %r are left out%s: %s.", source, name, when, ", ".join(counts))


def masked(
    dataset: xr.Dataset,
    name: Hashable,
    source: str,
    part: Selection | None = None,
    removed: Removed | None = None,
) -> xr.Variable:
    """A `part` of a variable, loaded, with NaN for what is no data.

    That is counted in `removed`, or if the whole is loaded, reported.
    """

    def load(key: Hashable) -> xr.Variable:
        try:
            return dataset.variables[key].isel(part, missing_dims="ignore").compute()
        except Exception as error:  # Each storage library and codec has exceptions of its own.
            raise InputError(
                f"{source}: {key!r} cannot be read ({error}). Save it again."
            ) from error

    variable = load(name)
    if variable.dtype.kind not in "fiu":
        return variable
    rules = {"out of range or unwritten": xr.Variable(variable.dims, _out_of_range(variable))}
    for key in flag_names(dataset, name):
        flags = dataset.variables[key]
        if has_rule(flags) and set(flags.dims) <= set(dataset.variables[name].dims):
            flags = load(key)
            rules[f"by {key!r}"] = xr.Variable(flags.dims, rejected(flags))
    removed = Removed() if removed is None else removed
    for rule, is_bad in rules.items():
        if is_bad.any():
            removed[rule] += int((variable.notnull() & is_bad).sum())
            variable = variable.where(~is_bad)
    if not part:
        removed.report(source, name)
    return variable


def _out_of_range(variable: xr.Variable) -> np.ndarray:
    """Limits are in the stored numbers, unless only they are real numbers."""
    encoding = variable.encoding
    values = variable.values
    stored = np.dtype(encoding.get("dtype", values.dtype))
    offset = encoding.get("add_offset", 0)
    scale = encoding.get("scale_factor", 1)
    packed = (values.astype(float) - offset) / scale
    if stored.kind in "iu":
        packed = packed.round()
    is_bad = values == np.float32(_DEFAULT_FILL)
    if "dtype" in encoding and encoding.get("_FillValue") is None:
        is_bad |= packed == float(_DEFAULT_FILLS.get(stored.str[1:], np.nan))
    valid_range = np.ravel(variable.attrs.get("valid_range", []))
    lowest, highest = valid_range if len(valid_range) == 2 else (None, None)
    lowest = variable.attrs.get("valid_min", lowest)
    highest = variable.attrs.get("valid_max", highest)
    for side, given in ((-1, lowest), (1, highest)):
        limit = np.asarray(given)
        if limit.dtype.kind not in "fiu":  # Absent, or not a number.
            continue
        if encoding.get("_Unsigned") == "true" and limit.dtype.kind == "i" and limit < 0:
            limit = limit.astype(int) + 256**stored.itemsize
        if limit.dtype.kind == "f" and (stored.kind in "iu" or "scale_factor" not in encoding):
            precision = values.dtype if values.dtype.kind == "f" else float
            is_bad |= side * (values - limit.astype(precision)) > 0
        else:
            is_bad |= side * (packed - limit) > 0
    return is_bad
