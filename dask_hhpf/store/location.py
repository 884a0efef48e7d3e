"""From what the user typed to the files of a store."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from dask_hhpf.errors import InputError
from dask_hhpf.store.files import Files
from dask_hhpf.store.folder import LocalFiles
from dask_hhpf.store.s3 import S3Files

# One slash is enough, because Path("s3://bucket/run") drops the second.
_URL = re.compile(r"(?P<scheme>[a-z][a-z0-9+]+(?:::[a-z0-9]+)*):/+(?P<rest>.*)", re.I | re.S)


def locate(location: str | Path) -> Files:
    """The files at a path or an s3:// URL. A refused URL is never echoed: it may hold a secret."""
    text = os.fspath(location)
    if not text or "\0" in text:
        raise InputError("The store's location is not a path. Give one such as run.zarr.")
    url = _URL.fullmatch(text)
    if url is None:
        return LocalFiles(os.path.realpath(os.path.expanduser(text)))
    scheme = url["scheme"].lower()
    rest = url["rest"]
    if scheme == "file":
        return LocalFiles(os.path.realpath("/" + unquote(rest)))
    if scheme != "s3":
        raise InputError(f"A store cannot be on {scheme}://. Give a path or an s3:// URL.")
    bucket, _, prefix = rest.partition("/")
    if re.search("[:@]", bucket) or re.search("[?#]", rest):
        raise InputError(
            "An s3:// URL must not hold credentials or options. Write s3://bucket/run.zarr, and "
            "set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    parts = [part for part in prefix.split("/") if part]
    if not re.fullmatch(r"[\w.-]+", bucket) or not parts or {".", ".."} & set(parts):
        raise InputError("An s3:// URL needs a bucket and a name, as in s3://bucket/run.zarr.")
    return S3Files("s3://" + "/".join([bucket, *parts]))
