"""Write a member's file again, with new values in some variables and all else as it was.

Each is first a hidden draft. Only when all the drafts are whole do they get their names.
"""

import os
import shutil
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError, RunError
from dask_hhpf.observations.frames import NETCDF_LOCK
from dask_hhpf.system.fields import Field

if TYPE_CHECKING:
    from netCDF4 import Variable


class Rewrite(NamedTuple):
    original: Path
    target: Path

    @property
    def draft(self) -> Path:
        return self.target.with_name(f".{self.target.name}.unfinished")


def targets(originals: Sequence[Path], folder: Path, overwrite: bool) -> list[Path]:
    """Refuses now what could not be written later.

    Members whose files share a name keep the folders that tell them apart.
    """
    folder = folder.absolute()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is no folder. Give `out` one for the members' files.")
    real = [path.resolve() for path in originals]
    path, times = Counter(real).most_common(1)[0]
    if times > 1:
        raise InputError(f"members has {path} twice. Give each once.")
    if len({path.name for path in originals}) == len(originals):
        found = [folder / path.name for path in originals]
    else:
        whole = [Path(os.path.abspath(path)) for path in originals]
        found = [folder / path.relative_to(os.path.commonpath(whole)) for path in whole]
    for target in found:
        if target.resolve() in real:
            raise InputError(f"{target} is a member, which is never changed. Give another `out`.")
        if target.exists() and not overwrite:
            raise InputError(f"{target} exists. Give another `out`, or --overwrite.")
    return found


def write_drafts(
    states: np.ndarray, rewrites: Sequence[Rewrite], fields: Sequence[Field]
) -> np.ndarray:
    """`states` has a row for each. Gives how many values of each field had to be clipped."""
    from netCDF4 import Dataset

    clipped = np.zeros(len(fields), int)
    for state, rewrite in zip(states, rewrites, strict=True):
        try:
            rewrite.draft.parent.mkdir(parents=True, exist_ok=True)
            rewrite.draft.unlink(missing_ok=True)
            shutil.copyfile(rewrite.original, rewrite.draft)
            with NETCDF_LOCK, Dataset(rewrite.draft, "r+") as file:
                file.set_auto_maskandscale(False)
                for index, field in enumerate(fields):
                    grid = xr.Variable(field.dims, field.grid(state[field.span]))
                    clipped[index] += _overwrite(file[field.name], grid)
            with rewrite.draft.open("r+b") as written:
                os.fsync(written.fileno())
        except (OSError, RuntimeError) as error:
            raise RunError(f"{rewrite.target} cannot be written: {error}") from None
    return clipped


def settle(rewrites: Sequence[Rewrite], are_whole: bool) -> None:
    """Give the drafts their names, or else delete them."""
    for rewrite in rewrites:
        if are_whole:
            rewrite.draft.replace(rewrite.target)
            continue
        with suppress(OSError):
            rewrite.draft.unlink()


def _overwrite(variable: "Variable", grid: xr.Variable) -> int:
    """Cells that are NaN keep what they have. Gives how many of the others were clipped."""
    stored = np.array(variable[...])
    is_unsigned = str(getattr(variable, "_Unsigned", "")).lower() == "true"
    numbers = stored.view(stored.dtype.str.replace("i", "u")) if is_unsigned else stored
    values = grid.set_dims(dict(zip(variable.dimensions, stored.shape, strict=True))).values
    is_state = ~np.isnan(values)
    offset = float(getattr(variable, "add_offset", 0.0))
    packed = (values[is_state] - offset) / float(getattr(variable, "scale_factor", 1.0))
    least, most = _limits(variable, numbers.dtype)
    wanted = packed if numbers.dtype.kind == "f" else np.rint(packed)
    held = wanted.clip(least, most)
    for blank in _given(variable, numbers.dtype, "_FillValue", "missing_value"):
        # It would be read as missing, so it takes the next value on the side that has one.
        is_up = (blank == least) | ((packed >= blank) & (blank < most))
        step = np.spacing(np.abs(numbers.dtype.type(blank))) if numbers.dtype.kind == "f" else 1
        held = np.where(
            held.astype(numbers.dtype) == blank, blank + np.where(is_up, step, -step), held
        )
    numbers[is_state] = held
    variable[...] = stored
    return int(np.count_nonzero((wanted < least) | (wanted > most)))


def _limits(variable: "Variable", dtype: np.dtype) -> tuple[float, float]:
    """Of the stored numbers. Other tools take any beyond a valid range as missing."""
    of_type = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    ends = _given(variable, dtype, "valid_range")
    least = max([float(of_type.min), *ends[:1], *_given(variable, dtype, "valid_min")])
    most = min([float(of_type.max), *ends[1:], *_given(variable, dtype, "valid_max")])
    return least, most


def _given(variable: "Variable", dtype: np.dtype, *attributes: str) -> list[float]:
    """The attributes' numbers, as stored ones. A packed variable's may be in its own units."""
    found: list[float] = []
    for name in set(attributes).intersection(variable.ncattrs()):
        values = np.ravel(variable.getncattr(name))
        if values.dtype.kind == "f" and dtype.kind != "f" and name.startswith("valid"):
            offset = getattr(variable, "add_offset", 0.0)
            values = np.rint((values - offset) / getattr(variable, "scale_factor", 1.0))
        elif values.dtype.kind == "i" and dtype.kind == "u":
            values = values.astype(dtype)
        if values.dtype.kind in "fiu":
            found += values[np.isfinite(values)].astype(float).tolist()
    return found
