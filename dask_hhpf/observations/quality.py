"""What NetCDF marks as no data beyond `_FillValue`: ranges, unwritten values and quality flags."""

import logging
import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError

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
_BAD = re.compile(r"(?<!not_)(?<!no_)(bad|fail|missing|invalid|reject|erron|wrong|worst|no_data)")

# Positions along some dimensions, as xarray's `isel` takes them.
Selection = Mapping[Hashable, slice | list[int]]


def flag_names(dataset: xr.Dataset, name: Hashable) -> list[str]:
    """The quality flags among the CF ancillary variables of `name`."""
    listed = str(dataset.variables[name].attrs.get("ancillary_variables", "")).split()
    return [
        other
        for other in listed
        if other in dataset.variables and _is_flag(dataset.variables[other], other)
    ]


def _is_flag(variable: xr.Variable, name: str) -> bool:
    return "flag_meanings" in variable.attrs or bool(
        re.search(r"qc|flag|qual", name, re.IGNORECASE)
    )


def masked(
    dataset: xr.Dataset, name: Hashable, source: str, part: Selection | None = None
) -> xr.Variable:
    """A `part` of a variable, loaded, with NaN for what is no data."""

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
    is_bad = xr.Variable(variable.dims, _out_of_range(variable))
    for key in flag_names(dataset, name):
        flags = load(key)
        if "flag_meanings" not in flags.attrs:
            if not part:
                log.warning(
                    "%s: the flags %r have no flag_meanings, so they are not applied.", source, key
                )
        elif set(flags.dims) <= set(variable.dims):
            is_bad = is_bad | xr.Variable(flags.dims, _flagged(flags))
    if not is_bad.any():
        return variable
    if not part:
        log.info(
            "%s: %d values of %r are flagged bad, out of range or unwritten.",
            source,
            is_bad.sum(),
            name,
        )
    return variable.where(~is_bad)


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


def _flagged(flags: xr.Variable) -> np.ndarray:
    """Where CF flags have a meaning such as "bad" or "missing"."""

    def listed(name: str) -> list[str] | list[int]:
        given = flags.attrs.get(name, [])
        return re.findall(r"-?\d+", given) if isinstance(given, str) else np.ravel(given).tolist()

    values = listed("flag_values")
    masks = listed("flag_masks")
    meanings = re.split(r"[\s,]+", str(flags.attrs["flag_meanings"]).strip().lower())
    cells = flags.values
    if cells.dtype.kind not in "fiu":
        cells = np.char.strip(cells.astype("U"))
        cells = np.where(np.char.isdigit(cells), cells, "nan").astype(float)
    bits = np.nan_to_num(cells).astype(np.int64)
    is_bad = np.zeros(cells.shape, bool)
    for at, meaning in enumerate(meanings):
        if not _BAD.search(meaning):
            continue
        if at < len(masks) and at < len(values):
            is_bad |= (bits & int(masks[at])) == int(values[at])
        elif at < len(masks):
            is_bad |= (bits & int(masks[at])) != 0
        elif at < len(values):
            is_bad |= cells == int(values[at])
    return is_bad
