"""A store's files in an S3 bucket. Each process finds credentials in its own environment."""

import errno
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.store.files import Pieces

if TYPE_CHECKING:
    from zarr.abc.store import Store

# A cached listing would hide what other processes have written since.
_OPTIONS = {"use_listings_cache": False}
_KEYS_PER_DELETE = 1000  # S3's limit for one request.


class S3Files:
    """`Files` under an s3:// prefix, where every upload is atomic and folders do not exist."""

    def __init__(self, location: str) -> None:
        try:
            import s3fs
        except ImportError:
            raise InputError("Stores on s3:// need the s3 extra: pip install s3fs.") from None
        self.location = location
        self._root = location.removeprefix("s3://") + "/"
        self._bucket = s3fs.S3FileSystem(**_OPTIONS)

    def get(self, key: str) -> np.ndarray:
        with _without_secrets():
            return np.frombuffer(self._bucket.cat_file(self._root + key), np.uint8).copy()

    def put(self, contents: Mapping[str, Pieces], *, durable: bool = True) -> None:
        joined = {self._root + key: b"".join(pieces) for key, pieces in contents.items()}  # type: ignore[arg-type]
        if joined:
            with _without_secrets():
                self._bucket.pipe(joined)

    def put_new(self, key: str, content: bytes) -> None:
        with _without_secrets():
            self._bucket.pipe_file(self._root + key, content, mode="create")

    def make_folders(self, folders: Iterable[str]) -> None:
        pass

    def names(self, folder: str = "") -> list[str]:
        prefix = (self._root + folder).rstrip("/")
        with suppress(FileNotFoundError), _without_secrets():
            paths = self._bucket.ls(prefix)
            if paths == [prefix]:
                raise NotADirectoryError
            names = [path[len(prefix) :].strip("/") for path in paths]
            return [name for name in names if name]
        return []

    def walk(self, folder: str = "") -> list[str]:
        with _without_secrets():
            paths = self._bucket.find((self._root + folder).rstrip("/"))
        return [path.removeprefix(self._root) for path in paths if not path.endswith("/")]

    def delete(self, keys: Iterable[str]) -> None:
        # `rm` would read a * or [ in the store's name as a pattern, and match other stores.
        bucket, _, prefix = self._root.partition("/")
        objects = [{"Key": prefix + key} for key in keys]
        with _without_secrets():
            for start in range(0, len(objects), _KEYS_PER_DELETE):
                batch = {"Objects": objects[start : start + _KEYS_PER_DELETE], "Quiet": True}
                answer = self._bucket.call_s3("delete_objects", Bucket=bucket, Delete=batch)
                if answer.get("Errors"):
                    raise PermissionError

    def prune(self, folders: Iterable[str]) -> None:
        pass

    def for_zarr(self) -> "Store":
        from zarr.storage import FsspecStore  # slow to import, and writers never need it

        return FsspecStore.from_url(self.location, storage_options=_OPTIONS, read_only=True)


@contextmanager
def _without_secrets() -> Iterator[None]:
    """Keep only the kind of a failure: its text can quote a key, a signature or a proxy URL."""
    try:
        yield
    except FileNotFoundError:
        raise FileNotFoundError(errno.ENOENT, "no such bucket or object") from None
    except FileExistsError:
        raise FileExistsError(errno.EEXIST, "the object exists") from None
    except NotADirectoryError:
        raise NotADirectoryError(errno.ENOTDIR, "it is a single object") from None
    except Exception as error:
        response = getattr(error.__cause__, "response", None)
        code = response.get("Error", {}).get("Code") if isinstance(response, dict) else None
        raise OSError(
            f"the S3 request failed with {code or type(error).__name__} (credentials and the "
            "endpoint come from the AWS_* variables or ~/.aws)"
        ) from None
