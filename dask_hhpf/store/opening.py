"""Read-only access to a store. It takes no lock, so it works while a run is writing."""

from dataclasses import replace
from pathlib import Path

import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.store.arrays import Array
from dask_hhpf.store.commit import load
from dask_hhpf.store.files import Files, explained
from dask_hhpf.store.location import locate
from dask_hhpf.store.marker import ARRAYS, find_root, members, read_document, require_root
from dask_hhpf.store.particles import Checkpoint, group_path


def exists(location: str | Path, kind: str = "run") -> bool:
    """Whether a store of that kind is there. One in a newer format raises InputError."""
    files = locate(location)
    with explained(files, "read", InputError):
        root = find_root(files)
    return root is not None and root["attributes"]["kind"] == kind


def open_run(location: str | Path) -> xr.Dataset:
    """The committed rows, read lazily. Our other stores open too: see `attrs["kind"]`."""
    files = locate(location)
    with explained(files, "read", InputError):
        root = require_root(files)
        documents = members(root)
        arrays = {
            name: Array.from_document(name, documents[name])
            for name in root["attributes"][ARRAYS]
            if name in documents
        }
        require_rows(files, arrays)
        dataset = xr.open_zarr(
            files.for_zarr(), chunks=None, consolidated=bool(documents), zarr_format=3
        )
    for variable in dataset.variables.values():
        if variable.dtype.kind == "M":  # Saved as NetCDF, few programs could read nanoseconds.
            variable.encoding = {}
    dataset.encoding["source"] = files.location
    return dataset


def latest_checkpoint(location: str | Path) -> Checkpoint | None:
    """The newest committed checkpoint. A live run deletes it once it has a newer one."""
    files = locate(location)
    with explained(files, "read", InputError):
        commit, _ = load(files)
    return commit.checkpoint


def kept_checkpoints(location: str | Path) -> dict[int, Checkpoint]:
    """Every committed group of particles, by the rows before it."""
    files = locate(location)
    kept = {}
    with explained(files, "read", InputError):
        commit, _ = load(files)
        for rows, time in commit.groups.items():
            group = read_document(files, f"{group_path(rows)}/zarr.json")
            if commit.checkpoint is not None and group is not None:
                size = group["attributes"]["chunk_size"]
                kept[rows] = replace(commit.checkpoint, rows=rows, time=time, chunk_size=size)
    return kept


def require_rows(files: Files, arrays: dict[str, Array]) -> None:
    """Refuse a store that has lost a chunk, which Zarr would silently read as fill values."""
    for name, array in arrays.items():
        lost = set(array.chunk_keys()) - set(files.walk(name))
        if lost:
            raise InputError(
                f"The chunk {min(lost)} of {files.location} is missing. Restore it from a copy, "
                "or run again with --overwrite."
            )
