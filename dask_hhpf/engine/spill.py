"""Keep the large fast states from before a row in a file, so that memory holds only the new ones.

A rescue and a dropped row need the earlier particles, but most rows read them just once. The file
has no name, so it goes with its last array or with the process. It is filled by ordinary writes
and only then mapped, so a full disk is an error that we can catch, and never a SIGBUS.
"""

import mmap
import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from dask_hhpf.ensemble.shards import Shard, join

_LEAST_BYTES = 200e6
_LEAST_PART_OF_MEMORY = 1 / 16
_MOST_PART_OF_FREE_DISK = 1 / 4  # Checkpoints, and other ranks' files, may need the same disk.
_BYTES_AT_ONCE = 2**24
# Others may be memory themselves, as tmpfs is, or lie across a network.
_LOCAL_FILE_SYSTEMS = {"btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "xfs", "zfs"}


class _Mapping(mmap.mmap):
    """One of ours, whose pages can be dropped since nothing writes to them."""


class Spill(NamedTuple):
    """Where one rank may put its file, and the bytes of memory and of disk that are its share."""

    directory: str
    memory: float
    disk: float = float("inf")

    def suits(self, shards: Sequence[Shard]) -> bool:
        """Whether their fast states are worth a file, and can have one."""
        size = sum(shard.fast.nbytes for shard in shards)
        least = max(_LEAST_BYTES, _LEAST_PART_OF_MEMORY * self.memory)
        if not least < size <= self.disk or sys.platform != "linux":
            return False
        try:
            is_local = _file_system(self.directory) in _LOCAL_FILE_SYSTEMS
            free = shutil.disk_usage(self.directory).free if is_local else 0
        except OSError:
            return False
        return size <= _MOST_PART_OF_FREE_DISK * free

    def joined(self, shards: Sequence[Shard], require_wanted: Callable[[], None]) -> Shard:
        """As `join` gives them, but with the fast states in a file if that suits them."""
        is_spilled = len(shards) == 1 and _mapping_of(shards[0].fast) is not None
        if not is_spilled and self.suits(shards):
            with suppress(OSError):
                fast = self._in_file([shard.fast for shard in shards], require_wanted)
                rest = [shard._replace(fast=shard.fast[:, :, :0]) for shard in shards]
                return join(rest)._replace(fast=fast)
        return join(shards)

    def _in_file(self, parts: list[np.ndarray], require_wanted: Callable[[], None]) -> np.ndarray:
        first = parts[0]
        at_once = max(_BYTES_AT_ONCE // first[0].nbytes, 1)
        with tempfile.TemporaryFile(dir=self.directory) as file:
            for part in parts:
                for start in range(0, len(part), at_once):
                    require_wanted()
                    file.write(np.ascontiguousarray(part[start : start + at_once]).data)
            file.flush()
            # Not read-only, or Numba would compile every kernel again for such arrays.
            mapping = _Mapping(file.fileno(), 0, access=mmap.ACCESS_COPY)
        shape = sum(map(len, parts)), *first.shape[1:]
        return np.ndarray(shape, first.dtype, mapping)


def release(shard: Shard) -> None:
    """After reading a shard: if it is in a file, leave all that file's pages to the system."""
    if sys.platform == "linux" and (mapping := _mapping_of(shard.fast)) is not None:
        with suppress(OSError):  # Locked pages stay.
            mapping.madvise(mmap.MADV_DONTNEED)


def _mapping_of(array: np.ndarray) -> _Mapping | None:
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, _Mapping) else None


def _file_system(directory: str) -> str:
    """The type of the innermost mount around it. Of several at one place, the last is on top."""
    path = Path(directory).resolve()
    types = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    return next((types[folder] for folder in (path, *path.parents) if folder in types), "")
