"""An ensemble that is kept as one file for each member."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.frames import NETCDF_LOCK
from dask_hhpf.system.fields import Fields


def is_pattern(text: str) -> bool:
    return glob.has_magic(text) and "://" not in text and not os.path.exists(text)


def names_member_files(given: object) -> bool:
    if isinstance(given, (str, os.PathLike)):
        return is_pattern(os.fspath(given))
    if not isinstance(given, (list, tuple)) or not given:
        return False
    return all(isinstance(item, (str, os.PathLike)) for item in given)


def member_paths(given: object, setting: str) -> list[str]:
    """From a list, or a pattern."""
    if isinstance(given, (list, tuple)):
        return [os.fspath(path) for path in given]
    paths = matching_paths(str(given), Path.cwd())
    if not paths:
        raise InputError(f"{setting}: no file matches {given}. Correct the pattern.")
    return paths


def matching_paths(pattern: str, folder: Path) -> list[str]:
    """Absolute, and in the order of their numbers: 2 before 10."""
    found = sorted(glob.glob(pattern, root_dir=folder), key=_natural_order)
    return [os.path.abspath(folder / path) for path in found]


def _natural_order(path: str) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", path)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path


def stacked_members(paths: Sequence[str], wanted: Sequence[str], setting: str) -> xr.Dataset:
    """The files' variables over a new dimension `member`: those `wanted` that they have, if any."""
    first = member_in(paths[0], wanted, setting)
    tables = {
        str(name): np.empty((len(paths), *array.shape), np.result_type(array.dtype, np.float32))
        for name, array in first.data_vars.items()
    }
    for index, path in enumerate(paths):
        for name, values in _values_in(path, first, paths[0], setting).items():
            tables[name][index] = values
    return xr.Dataset(
        {
            name: (("member", *first[name].dims), table, first[name].attrs)
            for name, table in tables.items()
        },
        first.coords,
    )


class FileMembers:
    """Members that stay in their files until a worker needs them. The `first` one is at hand."""

    def __init__(self, paths: Sequence[str], first: xr.Dataset, setting: str) -> None:
        self.paths = paths
        self.first = first
        self._setting = setting

    def states(self, fields: Fields, first: int, count: int) -> np.ndarray:
        """Of the slots from `first` on. Beyond the last file they begin again."""
        states = np.empty((count, fields.size))
        for row in range(count):
            path = self.paths[(first + row) % len(self.paths)]
            grids = _values_in(path, self.first, self.paths[0], self._setting)
            states[row] = fields.pack({name: grid[None] for name, grid in grids.items()}, 1)[0]
        return states


def _values_in(path: str, first: xr.Dataset, its_path: str, setting: str) -> dict[str, np.ndarray]:
    """Of the variables that the `first` member has, with their dimensions in its order."""
    names = [str(name) for name in first.data_vars]
    member = member_in(path, names, setting)
    for name in names:
        if difference := _difference(member, first[name]):
            raise InputError(
                f"{setting}: {name!r} {difference} in {path}, unlike in {its_path}. Every member "
                "needs the same variables on the same grid."
            )
        if np.isinf(member[name].values).any():
            raise InputError(f"{setting}: {name!r} is infinite in {path}. Leave that member out.")
    return {name: member[name].transpose(*first[name].dims).values for name in names}


def member_in(path: str, wanted: Sequence[str], setting: str) -> xr.Dataset:
    """Without a time of length one, and without bounds, grid mappings and text."""
    try:
        with NETCDF_LOCK, xr.open_dataset(path, decode_coords="all", decode_times=False) as file:
            names = [name for name in wanted if name in file.data_vars]
            names = names or [str(k) for k, v in file.data_vars.items() if v.dtype.kind in "fiu"]
            member = file[names].load()
    except Exception as error:  # Each storage library has exceptions of its own.
        raise InputError(
            f"{setting}: {path} cannot be read ({type(error).__name__}). Give a NetCDF file for "
            "each member."
        ) from error
    if not names:
        raise InputError(f"{setting}: {path} has no variable of numbers. Give a member's file.")
    for dim, size in member.sizes.items():
        units = str(member[dim].attrs.get("units", ""))
        is_time = str(dim).lower().startswith("time") or " since " in units
        if (is_time or dim == "member") and size > 1:
            raise InputError(
                f"{setting}: {path} has {size} values of `{dim}`. Keep one in each member's file."
            )
        if is_time or dim == "member":
            member = member.isel({dim: 0}, drop=True)
    return _with_names(member)


def _with_names(member: xr.Dataset) -> xr.Dataset:
    """A program's own file lists its variables in an attribute of `state`."""
    if "state" not in member or member["state"].ndim != 1:
        return member
    state = member["state"]
    listed = str(state.attrs.get("names", "")).split()
    return member.assign_coords({state.dims[0]: listed}) if len(listed) == state.size else member


def _difference(member: xr.Dataset, expected: xr.DataArray) -> str | None:
    if expected.name not in member:
        return "is missing"
    found = member[expected.name]
    if found.sizes != expected.sizes:
        return f"has the dimensions {dict(found.sizes)}"
    found = found.transpose(*expected.dims)
    for name, coordinate in expected.coords.items():
        if coordinate.ndim and name in found.coords and not _is_close(found[name], coordinate):
            return f"has other values of `{name}`"
    if (found.isnull().values != expected.isnull().values).any():
        return "is blank in other cells"
    return None


def _is_close(found: xr.DataArray, expected: xr.DataArray) -> bool:
    if found.shape != expected.shape or expected.dtype.kind != "f":
        return np.array_equal(found.values, expected.values)
    tolerance = 1e-6 * np.nanmax(np.abs(expected.values))
    return np.allclose(found.values, expected.values, 0, tolerance, equal_nan=True)
