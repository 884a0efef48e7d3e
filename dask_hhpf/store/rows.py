"""The arrays that grow as a run goes: by row, and for fields also by reading."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from dask_hhpf.store.arrays import Array, Document, stored
from dask_hhpf.store.files import Files

# A commit rewrites each array's last chunk, so chunks are small; a file per few rows would flood
# a shared file system, so they are not tiny.
_CHUNK_BYTES = 2**20
_FEWEST_ROWS, _MOST_ROWS = 8, 512
_LARGE_ROW_BYTES, _READINGS = 2**17, 2**15
GROWING = ("time", "reading")


def rows_per_chunk(variable: xr.Variable) -> int:
    row_bytes = max(1, math.prod(variable.shape[1:]) * variable.dtype.itemsize)
    if variable.dims[0] == "reading":
        return _READINGS
    if row_bytes >= _LARGE_ROW_BYTES:
        return 1
    return min(max(_CHUNK_BYTES // row_bytes, _FEWEST_ROWS), _MOST_ROWS)


def length_of(columns: Mapping[str, np.ndarray]) -> int:
    return len(columns.get("time", next(iter(columns.values()), ())))


class Rows:
    """Writes rows into chunks. Readers see them only once a commit has made the shapes longer."""

    def __init__(self, files: Files, arrays: Mapping[str, Array], along: str) -> None:
        self._files = files
        self._arrays = {name: array for name, array in arrays.items() if along in array.dims}
        self._written = max((array.shape[0] for array in self._arrays.values()), default=0)
        self._last_chunk: dict[str, tuple[int, np.ndarray]] = {}

    def documents(self, rows: int) -> Document:
        """Each array's metadata when the store has this many rows."""
        return {
            name: replace(array, shape=(rows, *array.shape[1:])).document()
            for name, array in self._arrays.items()
        }

    def own(self, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: values for name, values in columns.items() if name in self._arrays}

    def checked(
        self, columns: Mapping[str, np.ndarray], written: Collection[str] = ()
    ) -> dict[str, np.ndarray]:
        """The columns in their stored types; empty if they have no rows. Some may be `written`."""
        if not any(len(values) for values in columns.values()):
            return {}
        if odd := (columns.keys() | set(written)) ^ self._arrays.keys():
            raise ValueError(f"Columns missing or unknown: {sorted(odd)}")
        checked = {}
        for name, array in ((name, self._arrays[name]) for name in columns):
            values, shape = np.asarray(columns[name]), (length_of(columns), *array.shape[1:])
            if values.shape != shape:
                raise ValueError(f"Column {name!r} has shape {values.shape}, not {shape}.")
            if (values.dtype.kind == "M") != ("calendar" in array.attributes):
                raise ValueError(f"Column {name!r} mixes calendar times and plain numbers.")
            with np.errstate(over="ignore"):  # a diverged state is stored as inf in float32
                checked[name] = stored(values).astype(array.dtype, copy=False)
        return checked

    def write(self, first: int, columns: Mapping[str, np.ndarray]) -> None:
        contents = {}
        for name, values in columns.items():
            array = self._arrays[name]
            size, stop = array.chunk_length, first + len(values)
            for index in range(first // size, math.ceil(stop / size)) if values.size else ():
                chunk, offset = self._chunk(array, index), index * size
                low, high = max(first, offset), min(stop, offset + size)
                chunk[low - offset : high - offset] = values[low - first : high - first]
                contents[array.key(index)] = array.encode(chunk)
        self._files.put(contents)
        self._written = max(self._written, first + length_of(columns))

    def _chunk(self, array: Array, index: int) -> np.ndarray:
        held, chunk = self._last_chunk.get(array.path, (-1, np.empty(0)))
        if held != index:
            # Later rows are kept too: a reader who opened the store before may still want them.
            on_disk = index * array.chunk_length < self._written
            chunk = (
                array.read_chunk(self._files, index) if on_disk else array.blank(array.chunk_length)
            )
            self._last_chunk[array.path] = index, chunk
        return chunk
