"""A store's files on a local or shared file system."""

import errno
import os
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dask_hhpf.store.files import Pieces, partial_name

if TYPE_CHECKING:
    from zarr.abc.store import Store

_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # Seconds.


def _patiently(change: Callable[..., None], *paths: str) -> None:
    """Windows refuses to replace or delete a file while a reader or a virus scanner has it open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return change(*paths)
        time.sleep(pause)
    return change(*paths)


class LocalFiles:
    """`Files` in a folder. A file is written beside its place and then renamed into it."""

    def __init__(self, location: str) -> None:
        self.location = location

    def path(self, key: str) -> str:
        return os.path.join(self.location, key)

    def get(self, key: str) -> np.ndarray:
        with open(self.path(key), "rb") as file:
            content = np.empty(os.fstat(file.fileno()).st_size, np.uint8)
            return content[: file.readinto(content.data)]

    def put(self, contents: Mapping[str, Pieces], *, durable: bool = True) -> None:
        for key, pieces in contents.items():
            path = self.path(key)
            partial = os.path.join(os.path.dirname(path), partial_name())
            try:
                with open(partial, "xb") as file:
                    file.writelines(pieces)  # type: ignore[arg-type]
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                _patiently(os.replace, partial, path)
            except BaseException:
                with suppress(OSError):
                    os.unlink(partial)
                raise

    def put_new(self, key: str, content: bytes) -> None:
        with open(self.path(key), "xb") as file:
            file.write(content)

    def make_folders(self, folders: Iterable[str]) -> None:
        for folder in folders:
            os.makedirs(self.path(folder), exist_ok=True)

    def names(self, folder: str = "") -> list[str]:
        try:
            return os.listdir(self.path(folder))
        except FileNotFoundError:
            return []

    def walk(self, folder: str = "") -> list[str]:
        keys = []
        with (
            suppress(FileNotFoundError, NotADirectoryError),
            os.scandir(self.path(folder)) as entries,
        ):
            for entry in entries:
                key = f"{folder}/{entry.name}" if folder else entry.name
                if entry.is_symlink():
                    keys.append(key + "@")
                elif entry.is_dir():
                    keys += self.walk(key)
                else:
                    keys.append(key)
        return keys

    def delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            with suppress(FileNotFoundError):
                _patiently(os.unlink, self.path(key))

    def prune(self, folders: Iterable[str]) -> None:
        for folder in sorted(folders, reverse=True):
            try:
                os.rmdir(self.path(folder))
            except OSError as error:
                if error.errno not in (errno.ENOENT, errno.ENOTEMPTY, errno.EEXIST, errno.ENOTDIR):
                    raise

    def for_zarr(self) -> "Store":
        from zarr.storage import LocalStore  # slow to import, and writers never need it

        return LocalStore(Path(self.location), read_only=True)
