"""The files in a folder that a program uses, and a digest that changes with them."""

import hashlib
import os
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path

_MOST_GLANCED_FILES = 1000
_MOST_GLANCED_BYTES = 2**26


def entries_in(folder: Path, above: tuple[str, ...] = ()) -> Iterator[Path]:
    """Files and folders at any depth, each folder before what it holds. Links are followed."""
    real = os.path.realpath(folder)
    if real in above:  # A link leads back up.
        return
    for path in sorted(folder.iterdir()):
        if path.is_file():
            yield path
        elif path.is_dir():
            yield path
            yield from entries_in(path, (*above, real))


def file_digest(path: Path) -> str:
    status = path.stat()
    return _digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(4096)
def _digest(path: Path, *version: int) -> str:
    """A search builds the model anew for every run, so each `version` is read only once."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]


def folder_digest(folder: Path) -> str:
    """Of the names and contents of all its files."""
    return _combined(folder, {p: file_digest(p) for p in entries_in(folder) if p.is_file()})


def glanced_digest(folder: Path) -> str:
    """For a folder that may be a whole archive: of its first files, and a large one's size."""
    try:
        files = [p for p in islice(entries_in(folder), _MOST_GLANCED_FILES) if p.is_file()]
        sizes = {path: path.stat().st_size for path in files}
        marks = {
            path: file_digest(path) if size <= _MOST_GLANCED_BYTES // len(files) else str(size)
            for path, size in sizes.items()
        }
    except OSError:  # Not all is ours to read, or something else is at work in it.
        return "unknown"
    return _combined(folder, marks)


def _combined(folder: Path, marks: dict[Path, str]) -> str:
    lines = [f"{path.relative_to(folder).as_posix()} {mark}" for path, mark in marks.items()]
    return hashlib.sha256("\n".join(lines).encode(errors="replace")).hexdigest()[:12]
