"""What a store needs from the place that holds it, and how failures there are worded."""

import errno
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol

import numpy as np

from dask_hhpf.errors import RunError

if TYPE_CHECKING:
    from zarr.abc.store import Store

#: Locks, leases and half-written files have names that begin with this.
SCRATCH = ".dask-hhpf."

#: A file's content in pieces, so that a large array is written without being joined to anything.
Pieces = Sequence[bytes | np.ndarray]


class Files(Protocol):
    """Files under one root, named by keys such as "mean/c.0.0". Failures are OSErrors."""

    location: str

    def get(self, key: str) -> np.ndarray:
        """A file's bytes, as writable uint8. FileNotFoundError if there is none."""

    def put(self, contents: Mapping[str, Pieces], *, durable: bool = True) -> None:
        """Replace each file atomically, in no set order. `durable` waits for the disk."""

    def put_new(self, key: str, content: bytes) -> None:
        """Create a file. Of several callers one wins, and the rest get FileExistsError."""

    def make_folders(self, folders: Iterable[str]) -> None:
        """Prepare folders for `put`, which makes none. "" is the root."""

    def names(self, folder: str = "") -> list[str]:
        """What lies directly in a folder; nothing if it is absent."""

    def walk(self, folder: str = "") -> list[str]:
        """The keys of all files under a folder. A symbolic link's key ends in "@"."""

    def delete(self, keys: Iterable[str]) -> None:
        """Remove files, present or not."""

    def prune(self, folders: Iterable[str]) -> None:
        """Remove those of these folders that are empty, innermost first."""

    def for_zarr(self) -> "Store":
        """The same files as a read-only Zarr store."""


def partial_name() -> str:
    """A fresh name for a file that anyone who finds it after a kill may delete."""
    return f"{SCRATCH}{secrets.token_hex(8)}.partial"


@contextmanager
def explained(files: Files, verb: str, kind: type[Exception] = RunError) -> Iterator[None]:
    """Turn an OSError into `kind`, or into a RunError when the disk is full."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RunError(
                f"Cannot {verb} {files.location}: the disk is full or a quota is reached "
                f"({cause}). Free some space and try again; a run goes on with --resume."
            ) from error
        raise kind(
            f"Cannot {verb} {files.location}: {cause}. Check the location and your access to it."
        ) from error
