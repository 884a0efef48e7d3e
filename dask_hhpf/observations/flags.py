"""Which quality flags belong to which variables, and what each accepts.

CF links a flag by `ancillary_variables`. GHRSST, Argo and Copernicus go by names instead, so their
flags are given such links when a dataset is opened.
"""

import logging
import re
from collections.abc import Hashable, Iterable
from fnmatch import fnmatchcase

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.observations.format import FileFormat, toml_value
from dask_hhpf.observations.names import fold

log = logging.getLogger("dask_hhpf")

_ACCEPTED = "dask_hhpf_accepted"  # An attribute of a flag: the values that pass.
_BAD = re.compile(r"(?<!not_)(?<!no_)(bad|fail|missing|invalid|reject|erron|wrong|worst|no_data)")
_LIKE_A_FLAG = re.compile(r"qc|flag|qual", re.IGNORECASE)
_ONLY_IN_DATASETS = "Flags apply in datasets and DART's files: in a table, blank the bad values."

_GHRSST_LEVEL = "quality_level"
_GHRSST_ACCEPTS = 3, 4, 5
_ARGO_TABLE = "argo reference table 2"
_ARGO_ACCEPTS = 0, 1, 2, 5, 6, 7, 8  # All but probably bad, bad and missing.
_OF_WHOLE_READINGS = _GHRSST_LEVEL, "position_qc", "juld_qc", "time_qc"


def flag_names(dataset: xr.Dataset, name: Hashable) -> list[str]:
    """The quality flags among the CF ancillary variables of `name`."""
    listed = str(dataset.variables[name].attrs.get("ancillary_variables", "")).split()
    return [other for other in listed if other in dataset.variables and _is_flag(dataset, other)]


def _is_flag(dataset: xr.Dataset, name: Hashable) -> bool:
    return has_rule(dataset.variables[name]) or bool(_LIKE_A_FLAG.search(str(name)))


def has_rule(flags: xr.Variable) -> bool:
    return "flag_meanings" in flags.attrs or _ACCEPTED in flags.attrs


def accepted_by(format: FileFormat, name: str) -> tuple[float, ...] | None:
    """What `observations.accept` says of this flag. Its own name counts before a pattern."""
    settings = {fold(pattern): values for pattern, values in format.accept.items()}
    matches = (values for pattern, values in settings.items() if fnmatchcase(fold(name), pattern))
    return settings.get(fold(name), next(matches, None))


def require_known(format: FileFormat, flags: Iterable[str], label: str) -> None:
    flags = list(flags)
    for pattern in format.accept:
        if not any(fnmatchcase(fold(name), fold(pattern)) for name in flags):
            cure = nearest(pattern, flags) if flags else _ONLY_IN_DATASETS
            raise InputError(
                f"{label} has no flag {pattern!r}, which observations.accept names. {cure}"
            )


def with_flags_linked(dataset: xr.Dataset, format: FileFormat) -> xr.Dataset:
    """Each variable lists all the flags that apply to it, and each flag has its rule."""
    names = [str(name) for name in dataset.variables]
    if not format.accept and not any(_is_flag(dataset, name) for name in names):
        return dataset
    dataset = dataset.copy()
    ignored = set(map(fold, format.ignore))
    for name in names:
        if (accepted := _accepted(dataset.variables[name], name, format)) is not None:
            dataset.variables[name].attrs[_ACCEPTED] = accepted
    flags = [name for name in names if _is_flag(dataset, name) and fold(name) not in ignored]
    own = {name: _own_flags(dataset, name, flags) for name in names}
    shared = _shared_flags(dataset, own, flags, format)
    for name in map(str, dataset.data_vars):
        variable = dataset.variables[name]
        if has_rule(variable):
            continue
        fitting = [flag for flag in shared if set(dataset[flag].dims) <= set(variable.dims)]
        if fitting or own[name] or "ancillary_variables" in variable.attrs:
            variable.attrs["ancillary_variables"] = " ".join(dict.fromkeys([*own[name], *fitting]))
    return dataset


def _accepted(flags: xr.Variable, name: str, format: FileFormat) -> tuple[float, ...] | None:
    if (accepted := accepted_by(format, name)) is not None:
        return accepted
    if fold(name) == _GHRSST_LEVEL and np.array_equal(_listed(flags, "flag_values"), range(6)):
        return _GHRSST_ACCEPTS
    if fold(str(flags.attrs.get("conventions"))) == _ARGO_TABLE:
        return _ARGO_ACCEPTS
    return None


def _own_flags(dataset: xr.Dataset, name: str, flags: list[str]) -> list[str]:
    """Those that it lists, and the one that is named after it."""
    listed = flag_names(dataset, name)
    return [flag for flag in flags if flag in listed or fold(flag) == f"{fold(name)}_qc"]


def _shared_flags(
    dataset: xr.Dataset, own: dict[str, list[str]], flags: list[str], format: FileFormat
) -> list[str]:
    """Those of a time or a place, and any other with no owner that the user has named."""
    owned = {flag for each in own.values() for flag in each}
    shared = [
        flag
        for flag in flags
        if fold(flag) in _OF_WHOLE_READINGS
        or (flag not in owned and fold(flag) in map(fold, format.accept))
    ]
    for name, of_coordinate in own.items():
        if axis_of(name, dataset.variables[name].attrs) not in ("lon", "lat", "z"):
            continue
        if fold(name).endswith("_adjusted"):  # It places the other adjusted variables alone.
            for other in own:
                if fold(other).endswith("_adjusted"):
                    own[other] = [*own[other], *of_coordinate]
        else:
            shared += of_coordinate
    return [flag for flag in shared if has_rule(dataset.variables[flag])]


def warn_of_what_is_unused(
    dataset: xr.Dataset, read: list[str], format: FileFormat, label: str
) -> None:
    """Of flags that may concern the variables which are `read`, and of Argo's corrections."""
    ignored = set(map(fold, format.ignore))
    linked = {flag for name in dataset.variables for flag in flag_names(dataset, name)}
    mine = {flag for name in read for flag in flag_names(dataset, name)}
    shapes = [set(dataset[name].dims) for name in read]
    unused = [
        name
        for name in map(str, dataset.data_vars)
        if _is_flag(dataset, name) and name not in read and fold(name) not in ignored
        if set(dataset[name].dims) in shapes
        if name not in linked or (name in mine and not has_rule(dataset.variables[name]))
    ]
    if unused:
        log.warning(
            "%s: %s may flag bad readings, and is not applied. List the good values, as in "
            "observations.accept = %s, or else put it in observations.ignore.",
            label,
            " or ".join(map(repr, unused[:4])),
            toml_value({unused[0]: [0]}),
        )
    for name in read:
        adjusted = f"{name}_ADJUSTED"
        is_there = adjusted in dataset and fold(adjusted) not in ignored
        if is_there and dataset[adjusted].notnull().any():
            log.warning(
                "%s: %r is read as it was measured, though the file has it corrected too. For "
                "that, set observations.rename = %s; if not, put %r in observations.ignore.",
                label,
                name,
                toml_value({adjusted: name, name: f"raw_{name}"}),
                adjusted,
            )


def rejected(flags: xr.Variable) -> np.ndarray:
    """Where it has a value that is not accepted, or else a meaning such as "bad" or "missing"."""
    cells = flags.values
    if cells.dtype.kind not in "fiu":
        texts = np.char.strip(cells.astype("S")).astype("U")
        cells = np.where(np.char.isdigit(texts), texts, "nan").astype(float)
    if _ACCEPTED in flags.attrs:
        return ~np.isin(cells, flags.attrs[_ACCEPTED])
    values = _listed(flags, "flag_values")
    masks = _listed(flags, "flag_masks")
    meanings = re.split(r"[\s,]+", str(flags.attrs["flag_meanings"]).strip().lower())
    bits = np.nan_to_num(cells).astype(np.int64)
    is_bad = np.zeros(cells.shape, bool)
    for at, meaning in enumerate(meanings):
        if not _BAD.search(meaning):
            continue
        if at < len(masks) and at < len(values):
            is_bad |= (bits & masks[at]) == values[at]
        elif at < len(masks):
            is_bad |= (bits & masks[at]) != 0
        elif at < len(values):
            is_bad |= cells == values[at]
    return is_bad


def _listed(flags: xr.Variable, attribute: str) -> list[int]:
    given = flags.attrs.get(attribute, [])
    words = re.findall(r"-?\d+", given) if isinstance(given, str) else np.ravel(given).tolist()
    return [int(word) for word in words]
