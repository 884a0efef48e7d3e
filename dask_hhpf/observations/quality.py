"""What NetCDF marks as no data beyond `_FillValue`: ranges, unwritten values and quality flags."""

import logging
import re
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError

log = logging.getLogger("dask_hhpf")

# What the library leaves where nothing was written. Bytes have none.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FILLS |= {"i8": -9223372036854775806, "u8": 18446744073709551614}
_DEFAULT_FILL = 9.969209968386869e36
_BAD = re.compile(r"(?<!not_)(?<!no_)(bad|fail|missing|invalid|reject|erron|wrong|worst|no_data)")


def flag_names(dataset: xr.Dataset, name: Any) -> list[str]:
    listed = str(dataset.variables[name].attrs.get("ancillary_variables", "")).split()
    return [
        own for own in listed if own in dataset.variables and _is_flag(dataset.variables[own], own)
    ]


def _is_flag(variable: xr.Variable, name: str) -> bool:
    return "flag_meanings" in variable.attrs or bool(
        re.search(r"qc|flag|qual", name, re.IGNORECASE)
    )


def masked(
    dataset: xr.Dataset, name: Any, source: str, part: dict[Any, Any] | None = None
) -> xr.Variable:
    """A `part` of a variable, loaded, with NaN for what is no data."""

    def load(key: Any) -> xr.Variable:
        try:
            return dataset.variables[key].isel(part or {}, missing_dims="ignore").compute()
        except Exception as error:  # Each storage library and codec has exceptions of its own.
            raise InputError(
                f"{source}: {key!r} cannot be read ({error}). Save it again."
            ) from error

    variable = load(name)
    if variable.dtype.kind not in "fiu":
        return variable
    is_bad = xr.Variable(variable.dims, _out_of_range(variable))
    for key in flag_names(dataset, name):
        if "flag_meanings" not in (flags := load(key)).attrs:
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
    attrs, encoding, values = variable.attrs, variable.encoding, variable.values
    stored = np.dtype(encoding.get("dtype", values.dtype))
    packed = (values.astype(float) - encoding.get("add_offset", 0)) / encoding.get(
        "scale_factor", 1
    )
    packed = packed.round() if stored.kind in "iu" else packed
    is_bad = values == np.float32(_DEFAULT_FILL)
    if "dtype" in encoding and encoding.get("_FillValue") is None:
        is_bad |= packed == float(_DEFAULT_FILLS.get(stored.str[1:], np.nan))
    span: Any = np.ravel(attrs.get("valid_range", [None, None]))
    span = span if len(span) == 2 else [None, None]
    for side, limit in (
        (-1, attrs.get("valid_min", span[0])),
        (1, attrs.get("valid_max", span[1])),
    ):
        if limit is None or (limit := np.asarray(limit)).dtype.kind not in "fiu":
            continue
        if encoding.get("_Unsigned") == "true" and limit.dtype.kind == "i" and limit < 0:
            limit = limit.astype(int) + 256**stored.itemsize
        if limit.dtype.kind == "f" and (stored.kind in "iu" or "scale_factor" not in encoding):
            is_bad |= (
                side * (values - limit.astype(values.dtype if values.dtype.kind == "f" else float))
                > 0
            )
        else:
            is_bad |= side * (packed - limit) > 0
    return is_bad


def _flagged(flags: xr.Variable) -> np.ndarray:
    def listed(name: str) -> list[Any]:
        own = flags.attrs.get(name, [])
        return re.findall(r"-?\d+", own) if isinstance(own, str) else np.ravel(own).tolist()

    values, masks, cells = listed("flag_values"), listed("flag_masks"), flags.values
    if cells.dtype.kind not in "fiu":
        cells = np.char.strip(cells.astype("U"))
        cells = np.where(np.char.isdigit(cells), cells, "nan").astype(float)
    is_bad, bits = np.zeros(cells.shape, bool), np.nan_to_num(cells).astype(np.int64)
    for at, meaning in enumerate(
        re.split(r"[\s,]+", str(flags.attrs["flag_meanings"]).strip().lower())
    ):
        if _BAD.search(meaning) and at < len(masks):
            own = bits & int(masks[at])
            is_bad |= own == int(values[at]) if at < len(values) else own != 0
        elif _BAD.search(meaning) and at < len(values):
            is_bad |= cells == int(values[at])
    return is_bad
