"""The writer of a run: rows and checkpoints, committed together and atomically."""

import secrets
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from dask_hhpf.errors import InputError, RunError
from dask_hhpf.store.arrays import Array, Document, as_json, plain
from dask_hhpf.store.commit import Commit, load
from dask_hhpf.store.files import Files, Pieces, explained
from dask_hhpf.store.location import locate
from dask_hhpf.store.lock import Lock, acquire
from dask_hhpf.store.marker import members, read_document, write_root
from dask_hhpf.store.opening import open_run, require_rows
from dask_hhpf.store.ownership import claim, remove_group, remove_litter
from dask_hhpf.store.particles import Checkpoint, create_group, group_path, require_complete
from dask_hhpf.store.rows import GROWING, Rows, length_of, rows_per_chunk
from dask_hhpf.store.sink import Sink
from dask_hhpf.store.whole import root_attributes, whole_array


class RunStore:
    """A run's store, locked against other writers until `close`. Use `create` or `resume`."""

    def __init__(self, files: Files, lock: Lock, arrays: dict[str, Array]) -> None:
        self.location = files.location
        self._files = files
        self._lock: Lock | None = lock
        self._arrays = arrays
        self._rows = Rows(files, arrays, "time")
        self._readings = Rows(files, arrays, "reading")
        self._written_by_workers: dict[str, Array] = {}
        self._writer = secrets.token_hex(8)  # By which workers tell this store from any other.
        # Both by the rows that precede the group of particles.
        self._begun: dict[int, Checkpoint] = {}  # Not yet committed.
        self._group_arrays: dict[int, Document] = {}
        self._known: Commit | None = None  # The last commit, unless it must be read again.

    @classmethod
    def create(cls, location: str | Path, template: xr.Dataset, *, overwrite: bool) -> Self:
        """Start a store for the variables of `template`, a run's dataset with no rows."""
        files = locate(location)
        if "time" not in template.coords or template.sizes["time"]:
            raise ValueError("The template needs a time coordinate of length 0.")
        attributes = root_attributes(template)
        arrays: dict[str, Array] = {}
        fixed: dict[str, Pieces] = {}
        for name, variable in template.variables.items():
            if "time" in variable.dims[1:]:
                raise ValueError(f"time must be the first dimension of {name!r}.")
            if set(GROWING) & set(variable.dims):
                array = Array.like(name, variable, rows_per_chunk(variable))
            else:
                array = whole_array(name, variable)
                fixed |= array.contents(variable.values)
            arrays[array.path] = array
        with explained(files, "write to", InputError):
            lock = claim(files, arrays, overwrite=overwrite)
            try:
                store = cls(files, lock, arrays)
                files.make_folders(["particles"])
                files.put(fixed)
                store._publish(Commit(0, attributes))
            except BaseException:
                lock.release()
                raise
        return store

    @classmethod
    def resume(cls, location: str | Path) -> Self:
        """Go on with a stored run, clearing away whatever its last writer left unfinished."""
        files = locate(location)
        with explained(files, "write to", InputError):
            load(files)  # first, to put no lock in a stranger's folder
            lock = acquire(files)
            try:
                commit, arrays = load(files)
                require_rows(files, arrays)
                store = cls(files, lock, arrays)
                remove_litter(files, {group_path(rows) for rows in commit.groups})
                files.make_folders([*arrays, "particles"])
                store._publish(commit)
            except BaseException:
                lock.release()
                raise
        return store

    @property
    def rows(self) -> int:
        """The number of committed rows."""
        return self._commit.rows

    @property
    def checkpoint(self) -> Checkpoint | None:
        """The newest committed checkpoint."""
        return self._commit.checkpoint

    def read(self) -> xr.Dataset:
        """The committed rows, read lazily."""
        return open_run(self.location)

    def write(
        self,
        first: int,
        columns: Mapping[str, np.ndarray],
        *,
        checkpoint: Checkpoint | None = None,
        keep: bool = False,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        """Commit rows from `first` on, with attributes and a fully written checkpoint.

        The store then ends with these rows. The checkpoint before is deleted, unless it was
        committed with `keep`.
        """
        old = self._commit
        readings = self._readings.select(columns)
        by_row = {name: values for name, values in columns.items() if name not in readings}
        by_row = self._rows.checked(by_row, self._written_by_workers)
        readings = self._readings.checked(readings)
        first_reading = old.readings
        if old.readings and first < old.rows:
            first_reading = int(self.read()["readings"][:first].sum())
        floor = old.checkpoint.rows if old.checkpoint else 0
        if not floor <= first <= old.rows:
            raise ValueError(f"Rows can be written from {floor} to {old.rows}, not from {first}.")
        new = replace(
            old,
            rows=first + len(by_row.get("time", ())),
            readings=first_reading + length_of(readings),
            attributes=old.attributes | plain(attrs) if attrs else old.attributes,
        )
        if checkpoint is not None:
            new = self._with_checkpoint(new, checkpoint, keep)
        with explained(self._files, "write to"):
            self._confirm()
            if checkpoint is not None:
                require_complete(self._files, checkpoint)
            if first < old.rows and by_row:
                # Withdrawn first, or a kill would leave rows that are part old and part new.
                self._publish(replace(old, rows=first, readings=first_reading))
            self._rows.write(first, by_row)
            if readings:
                self._readings.write(first_reading, readings)
            self._publish(new)
            if checkpoint is not None:
                passed = {rows for rows in self._begun if rows <= checkpoint.rows}
                self._discard((old.groups.keys() | passed) - new.groups.keys())
                self._begun.pop(checkpoint.rows, None)

    def _with_checkpoint(self, commit: Commit, checkpoint: Checkpoint, keep: bool) -> Commit:
        if checkpoint not in (commit.checkpoint, self._begun.get(checkpoint.rows)):
            raise ValueError("The checkpoint was abandoned, or belongs to another store.")
        if checkpoint.rows > commit.rows:
            raise ValueError(
                f"A checkpoint after {checkpoint.rows} rows is ahead of {commit.rows}."
            )
        kept = commit.kept
        if keep:
            kept = kept | {checkpoint.rows: checkpoint.time}
        return replace(commit, checkpoint=replace(checkpoint, writer=None), kept=kept)

    def revise(self, rows: Mapping[int, Mapping[str, np.ndarray | float]]) -> None:
        """Replace some values of committed rows. Each file is replaced atomically."""
        for stretch in _consecutive(rows):
            columns = {
                name: np.array([rows[row][name] for row in stretch]) for name in rows[stretch[0]]
            }
            with explained(self._files, "write to"):
                self._confirm()
                self._rows.write(stretch[0], columns)

    def begin_checkpoint(
        self,
        rows: int,
        time: Any,
        *,
        particles: int,
        chunk_size: int,
        replicas: int,
        fast_size: int,
        dtype: DTypeLike,
        slow_size: int | None = None,
        extra_size: int = 0,
    ) -> Checkpoint:
        """An empty group for the ensemble after `rows` rows, unseen until `write` commits it.

        If those particles are already committed, that checkpoint is returned and stays as it is.
        """
        current = self.checkpoint
        if current is not None and rows <= current.rows:
            if (rows, particles) != (current.rows, current.particles):
                raise ValueError(f"A checkpoint after {current.rows} rows is already committed.")
            return current
        if not slow_size:
            slow_size = self._arrays["slow"].shape[0]
        checkpoint = Checkpoint(
            location=self.location,
            rows=int(rows),
            time=_time_label(time),
            particles=int(particles),
            chunk_size=int(min(chunk_size, particles)),
            slow_size=slow_size,
            replicas=int(replicas),
            fast_size=int(fast_size),
            dtype=np.dtype(dtype).name,
            extra_size=extra_size,
            writer=self._writer,
        )
        with explained(self._files, "write to"):
            self._confirm()
            self._discard({checkpoint.rows})
            self._begun[checkpoint.rows] = checkpoint
            create_group(self._files, checkpoint, self._slow_names)
        return checkpoint

    def sink(self, names: Iterable[str]) -> Sink | None:
        """Hand over the writing of those of these arrays whose rows are large."""
        large = {name: self._arrays[name] for name in names if self._arrays[name].chunk_length == 1}
        self._written_by_workers = large
        return Sink(self.location, large, self._writer) if large else None

    def close(self) -> None:
        """Delete checkpoints that were never committed, and let the next writer in."""
        if self._lock is None:
            return
        try:
            with suppress(OSError, RunError, InputError):  # `resume` clears what is left
                if self._begun:
                    self._confirm()
                    self._discard(self._begun.keys() - self._commit.groups.keys())
        finally:
            self._lock.release()
            self._lock = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _commit(self) -> Commit:
        if self._known is None:
            with explained(self._files, "read"):
                self._known, _ = load(self._files)
        return self._known

    @cached_property
    def _slow_names(self) -> np.ndarray | None:
        array = self._arrays.get("slow")
        if array is None:  # Fields have no names for their cells.
            return None
        chunks = [array.read_chunk(self._files, index) for index in range(len(array.chunk_keys()))]
        return np.concatenate(chunks)[: array.shape[0]]

    def _confirm(self) -> None:
        if self._lock is None:
            raise ValueError("The store is closed.")
        self._lock.confirm()

    def _publish(self, commit: Commit) -> None:
        """Replace the root document, which is what makes `commit` the state of the store."""
        changing = self._rows.documents(commit.rows) | self._readings.documents(commit.readings)
        changing["particles"] = commit.particles_document(self._writer)
        fixed = {
            name: array.document() for name, array in self._arrays.items() if name not in changing
        }
        documents = fixed | changing | commit.group_documents(self._arrays_of)
        self._confirm()
        self._known = None  # if we are interrupted here, only the disk knows which commit holds
        write_root(self._files, "run", self._arrays, commit.attributes, documents)
        self._known = commit
        # Copies for readers that ignore consolidated metadata. They may be behind, never ahead.
        copies = {f"{name}/zarr.json": as_json(document) for name, document in changing.items()}
        self._files.put(copies, durable=False)

    def _arrays_of(self, rows: int) -> Document:
        """The documents of the arrays in the group of particles after `rows` rows."""
        if rows not in self._group_arrays:
            group = read_document(self._files, f"{group_path(rows)}/zarr.json")
            self._group_arrays[rows] = members(group) if group else {}
        return self._group_arrays[rows]

    def _discard(self, groups: set[int]) -> None:
        for rows in groups:
            remove_group(self._files, group_path(rows))
            self._begun.pop(rows, None)
            self._group_arrays.pop(rows, None)


def _consecutive(rows: Iterable[int]) -> list[list[int]]:
    """The rows in order, split wherever one is skipped."""
    stretches: list[list[int]] = []
    for row in sorted(rows):
        if stretches and row == stretches[-1][-1] + 1:
            stretches[-1].append(row)
        else:
            stretches.append([row])
    return stretches


def _time_label(time: Any) -> float | str | None:
    """A time as JSON can hold it: a date as text, and model time as a number."""
    if isinstance(time, datetime):
        return time.isoformat()
    if time is None or isinstance(time, str):
        return time
    return str(time) if np.asarray(time).dtype.kind == "M" else float(time)
