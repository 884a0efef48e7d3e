"""Write a text file whole or not at all, and never over another unasked."""

import os
from pathlib import Path

from dask_hhpf.errors import InputError


def require_free(path: str | Path, overwrite: bool) -> None:
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it with --overwrite.")


def write_text(path: str | Path, text: str, *, overwrite: bool) -> Path:
    path = Path(path)
    require_free(path, overwrite)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_text(text, encoding="utf-8")
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    return path
