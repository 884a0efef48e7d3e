"""Stores that are written at once: twins, forecasts and closures."""

import os
import tempfile
from pathlib import Path

import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.store.arrays import Array, Document, plain
from dask_hhpf.store.files import explained
from dask_hhpf.store.folder import LocalFiles
from dask_hhpf.store.location import locate
from dask_hhpf.store.lock import acquire
from dask_hhpf.store.marker import write_root
from dask_hhpf.store.ownership import check_vacant, claim

_CHUNK_BYTES = 2**24


def check_writable(location: str | Path, *, overwrite: bool) -> None:
    """Raise now what writing a store there would raise later. Nothing is left behind."""
    files = locate(location)
    with explained(files, "write to", InputError):
        check_vacant(files, overwrite=overwrite)
        if isinstance(files, LocalFiles) and not os.path.exists(files.location):
            ancestor = next(path for path in Path(files.location).parents if path.exists())
            tempfile.TemporaryFile(dir=ancestor).close()
        else:
            acquire(files).release()


def write_dataset(dataset: xr.Dataset, location: str | Path, *, overwrite: bool, kind: str) -> None:
    """Write a dataset as a store of ours. Readers see all of it or nothing."""
    files = locate(location)
    # Loaded before anything is deleted: it may be read lazily from the store that it replaces.
    dataset = dataset.compute()
    attributes = root_attributes(dataset)
    arrays = {name: whole_array(name, variable) for name, variable in dataset.variables.items()}
    documents = {array.path: array.document() for array in arrays.values()}
    with explained(files, "write to", InputError):
        lock = claim(files, documents, overwrite=overwrite)
    try:
        with explained(files, "write to"):
            for name, array in arrays.items():
                files.put(array.contents(dataset.variables[name].values))
            lock.confirm()
            write_root(files, kind, documents, attributes, documents)
    finally:
        lock.release()


def whole_array(name: object, variable: xr.Variable) -> Array:
    """The layout of an array that never grows."""
    length = variable.shape[0] if variable.shape else 1
    fitting = _CHUNK_BYTES * length // max(1, variable.nbytes)
    return Array.like(str(name), variable, min(length, fitting))


def root_attributes(dataset: xr.Dataset) -> Document:
    """The dataset's attributes, with the CF note of which other arrays are coordinates."""
    labels = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    attributes = plain(dataset.attrs)
    if labels:
        attributes["coordinates"] = labels
    return attributes
