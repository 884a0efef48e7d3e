"""One writer per store: an operating-system lock where there is one, else a lease."""

import errno
import os
import sys
from contextlib import suppress
from typing import BinaryIO
from weakref import WeakSet

from dask_hhpf.errors import RunError
from dask_hhpf.store.files import SCRATCH, Files
from dask_hhpf.store.folder import LocalFiles
from dask_hhpf.store.lease import Lease, busy

if sys.platform != "win32":
    import fcntl

_NAME = SCRATCH + "lock"
# The last is the kernel's own ENOTSUPP, which Cray's DVS lets out.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, 524)
_open_locks: WeakSet[BinaryIO] = WeakSet()


class FileLock:
    """A flock, which the kernel drops when its holder dies."""

    def __init__(self, files: LocalFiles) -> None:
        self._location = files.location
        self._path = files.path(_NAME)
        while True:
            self._file = open(self._path, "ab")  # noqa: SIM115
            _open_locks.add(self._file)
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                self._file.close()
                if isinstance(error, BlockingIOError):
                    raise busy(files) from None
                raise
            # The last holder may have removed the file between our open and our flock.
            if self._held():
                return
            self._file.close()

    def _held(self) -> bool:
        """Whether the file that we locked is still the one at the lock's path."""
        if self._file.closed:
            return False
        try:
            return os.path.samestat(os.fstat(self._file.fileno()), os.stat(self._path))
        except FileNotFoundError:
            return False

    def confirm(self) -> None:
        """Raise unless we are still the only writer."""
        if not self._held():
            raise RunError(
                f"{self._location} or its lock was moved or deleted during the run. If the store "
                "still exists, go on with --resume."
            )

    def release(self) -> None:
        with suppress(OSError):
            if self._held():
                os.unlink(self._path)
        self._file.close()


Lock = FileLock | Lease


def acquire(files: Files) -> Lock:
    """Become the store's only writer, or raise InputError."""
    if isinstance(files, LocalFiles) and sys.platform != "win32":
        try:
            return FileLock(files)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            files.delete([_NAME])
    return Lease(files)


def _close_inherited() -> None:
    # A forked worker would otherwise keep the lock alive after its parent was killed.
    for file in list(_open_locks):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_inherited)
