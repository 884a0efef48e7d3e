"""Checkpoints: groups of particles that workers write and read chunk by chunk."""

import math
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import numpy as np

from dask_hhpf.errors import RunError
from dask_hhpf.store.arrays import Array, Document, as_json, group_document
from dask_hhpf.store.files import Files, explained
from dask_hhpf.store.location import locate
from dask_hhpf.store.marker import read_document


class UnseenCheckpoint(RunError):
    """The group that a chunk is for is not at the store's location, as this process sees it."""


class ParticleArrays(NamedTuple):
    """The arrays of a checkpoint, under their names there. One without columns is not written."""

    # Not "slow" and "fast": xarray takes an array named like a dimension for its labels.
    slow_state: np.ndarray
    fast_state: np.ndarray
    log_weight: np.ndarray
    extra_state: np.ndarray


DIMENSIONS = {
    "slow_state": ("particle", "slow"),
    "fast_state": ("particle", "replica", "fast"),
    "log_weight": ("particle",),
    "extra_state": ("particle", "extra"),
}
LABELS = "slow"  # The array of the variables' names, which lies beside those.


def group_path(rows: int) -> str:
    """The count is negative in a run of the series that comes before the one that is stored."""
    return f"particles/{rows:08d}"


@dataclass(frozen=True)
class Checkpoint:
    """The ensemble after `rows` rows. Small and picklable; it holds no data and no credentials."""

    location: str
    rows: int
    time: float | str | None
    particles: int
    chunk_size: int
    slow_size: int
    replicas: int
    fast_size: int
    dtype: str
    extra_size: int = 0
    #: The token of the writer that is filling the group; None once it is committed.
    writer: str | None = field(default=None, compare=False)

    @property
    def group(self) -> str:
        """The `group` to give to `xarray.open_zarr`."""
        return group_path(self.rows)

    def write(self, start: int, particles: ParticleArrays) -> None:
        """Write the chunk that begins at particle `start`. A committed checkpoint stays as is."""
        if self.writer is None:
            return
        if start % self.chunk_size or not 0 <= start < self.particles:
            raise ValueError(f"No chunk of {self.chunk_size} particles starts at {start}.")
        count = min(self.chunk_size, self.particles - start)
        given = particles._asdict()
        contents = {}
        for name, array in self._arrays().items():
            shape = (count, *array.shape[1:])
            if given[name].shape != shape:
                raise ValueError(f"{name} has shape {given[name].shape}, not {shape}.")
            contents[array.key(start // self.chunk_size)] = array.encode(given[name])
        files = locate(self.location)
        with explained(files, "write particles to"):
            # A task can outlive its run; it must not write into the run that came after.
            group = read_document(files, f"{self.group}/zarr.json") or {}
            if group.get("attributes") != self._attributes():
                raise UnseenCheckpoint(
                    f"The checkpoint {self.group} of {self.location} was abandoned, or cannot "
                    "be seen from that machine."
                )
            files.put(contents)

    def read(self, start: int, stop: int) -> ParticleArrays:
        """Particles start to stop - 1."""
        if not 0 <= start <= stop <= self.particles:
            raise ValueError(f"Particles {start} to {stop} are not among {self.particles}.")
        files = locate(self.location)
        values = {}
        with explained(files, "read particles from"):
            for name, array in self._layouts().items():
                if all(array.shape):
                    values[name] = _read_range(files, array, start, stop)
                else:
                    values[name] = np.empty((stop - start, *array.shape[1:]), array.dtype)
        return ParticleArrays(**values)

    def log_weights(self) -> np.ndarray:
        files = locate(self.location)
        with explained(files, "read particles from"):
            return _read_range(files, self._layouts()["log_weight"], 0, self.particles)

    def signature(self) -> Document | None:
        """What tells these particles from any others at the same path. None if any is missing."""
        files = locate(self.location)
        with explained(files, "read particles from"):
            group = read_document(files, f"{self.group}/zarr.json")
            if group is None or self._missing(files):
                return None
            return group.get("attributes")

    def _missing(self, files: Files) -> list[str]:
        present = set(files.walk(self.group))
        keys = (key for array in self._arrays().values() for key in array.chunk_keys())
        return [key for key in keys if key not in present]

    @property
    def sizes(self) -> dict[str, int]:
        """Of the arrays' dimensions."""
        return {
            "particle": self.particles,
            "slow": self.slow_size,
            "replica": self.replicas,
            "fast": self.fast_size,
            "extra": self.extra_size,
        }

    def _layouts(self) -> dict[str, Array]:
        sizes = self.sizes
        return {
            name: Array(
                f"{self.group}/{name}",
                dims,
                tuple(sizes[dim] for dim in dims),
                np.dtype(self.dtype if name in ("slow_state", "fast_state") else "float64"),
                self.chunk_size,
                compressed=False,
            )
            for name, dims in DIMENSIONS.items()
        }

    def _arrays(self) -> dict[str, Array]:
        """Those that are on disk."""
        return {name: array for name, array in self._layouts().items() if all(array.shape)}

    def _attributes(self) -> Document:
        return {
            "rows": self.rows,
            "time": self.time,
            "chunk_size": self.chunk_size,
            "writer": self.writer,
        }


def describe(checkpoint: Checkpoint) -> Document:
    """What a commit records. The location is left out, so that a store can be moved."""
    unsaid = ["location", "writer"]
    if not checkpoint.extra_size:  # Format 1 has no such key.
        unsaid.append("extra_size")
    return {key: value for key, value in asdict(checkpoint).items() if key not in unsaid}


def create_group(files: Files, checkpoint: Checkpoint, names: np.ndarray | None) -> None:
    """Write a checkpoint's metadata and folders, ready for the workers' chunks."""
    arrays = checkpoint._arrays()
    if names is not None:
        path = f"{checkpoint.group}/{LABELS}"
        arrays[LABELS] = Array(path, ("slow",), names.shape, names.dtype, len(names))
    documents = {name: array.document() for name, array in arrays.items()}
    files.make_folders(array.path for array in arrays.values())
    contents = {f"{arrays[name].path}/zarr.json": as_json(documents[name]) for name in arrays}
    group = group_document(checkpoint._attributes(), documents)
    contents[f"{checkpoint.group}/zarr.json"] = as_json(group)
    files.put(contents if names is None else contents | arrays[LABELS].contents(names))


def require_complete(files: Files, checkpoint: Checkpoint) -> None:
    """Refuse a checkpoint with holes, whose commit would delete the last whole one."""
    if missing := checkpoint._missing(files):
        raise RunError(
            f"The chunk {missing[0]} never reached {files.location}. Check that all workers "
            "share that location, then go on with --resume."
        )


def _read_range(files: Files, array: Array, start: int, stop: int) -> np.ndarray:
    size = array.chunk_length
    if start % size == 0 and stop - start == size:
        return array.read_chunk(files, start // size)
    values = np.empty((stop - start, *array.shape[1:]), array.dtype)
    for index in range(start // size, math.ceil(stop / size)):
        offset = index * size
        low = max(start, offset)
        high = min(stop, offset + size)
        chunk = array.read_chunk(files, index)
        values[low - start : high - start] = chunk[low - offset : high - offset]
    return values
