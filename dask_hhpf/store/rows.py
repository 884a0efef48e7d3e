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
_FEWEST_ROWS = 8
_MOST_ROWS = 512
_LARGE_ROW_BYTES = 2**17  # From this size on, each row is a chunk.
_READINGS_PER_CHUNK = 2**15
GROWING = ("time", "reading")


def rows_per_chunk(variable: xr.Variable) -> int:
    row_bytes = max(1, math.prod(variable.shape[1:]) * variable.dtype.itemsize)
    if variable.dims[0] == "reading":
        return _READINGS_PER_CHUNK
    if row_bytes >= _LARGE_ROW_BYTES:
        return 1
    return min(max(_CHUNK_BYTES // row_bytes, _FEWEST_ROWS), _MOST_ROWS)


def length_of(columns: Mapping[str, np.ndarray]) -> int:
    """How many entries the columns have: as many as `time`, or else as the first of them."""
    if "time" in columns:
        return len(columns["time"])
    return len(next(iter(columns.values()), ()))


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

    def select(self, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Those of the columns that grow along our dimension."""
        return {name: values for name, values in columns.items() if name in self._arrays}

    def checked(
        self, columns: Mapping[str, np.ndarray], written: Collection[str] = ()
    ) -> dict[str, np.ndarray]:
        """The columns in their stored types; empty if they have no rows. Some may be `written`."""
        if not any(len(values) for values in columns.values()):
            return {}
        mismatched = (columns.keys() | set(written)) ^ self._arrays.keys()
        if mismatched:
            raise ValueError(f"Columns missing or unknown: {sorted(mismatched)}")
        checked = {}
        for name, column in columns.items():
            array = self._arrays[name]
            values = np.asarray(column)
            shape = (length_of(columns), *array.shape[1:])
            if values.shape != shape:
                raise ValueError(f"Column {name!r} has shape {values.shape}, not {shape}.")
            if (values.dtype.kind == "M") != ("calendar" in array.attributes):
                raise ValueError(f"Column {name!r} mixes calendar times and plain numbers.")
            with np.errstate(over="ignore"):  # a diverged state is stored as inf in float32
                checked[name] = stored(values).astype(array.dtype, copy=False)
        return checked

    def write(self, first: int, columns: Mapping[str, np.ndarray]) -> None:
        """Put the columns into their chunks, from row `first` on."""
        contents = {}
        for name, values in columns.items():
            if not values.size:
                continue
            array = self._arrays[name]
            size = array.chunk_length
            stop = first + len(values)
            for index in range(first // size, math.ceil(stop / size)):
                chunk = self._chunk(array, index)
                offset = index * size
                low = max(first, offset)
                high = min(stop, offset + size)
                chunk[low - offset : high - offset] = values[low - first : high - first]
                contents[array.key(index)] = array.encode(chunk)
        self._files.put(contents)
        self._written = max(self._written, first + length_of(columns))

    def _chunk(self, array: Array, index: int) -> np.ndarray:
        """A chunk to write into. Each array's latest stays in memory for the next commit."""
        if array.path in self._last_chunk:
            last_index, chunk = self._last_chunk[array.path]
            if last_index == index:
                return chunk
        if index * array.chunk_length < self._written:
            # Later rows are kept too: a reader who opened the store before may still want them.
            chunk = array.read_chunk(self._files, index)
        else:
            chunk = array.blank(array.chunk_length)
        self._last_chunk[array.path] = index, chunk
        return chunk
