"""Find the files that a stored configuration names, after its folder has moved."""

import copy
import os
from collections.abc import Callable
from pathlib import Path

from dask_hhpf.sections import CODE_KEYS, FILE_KEYS, Tables

_PATH_KEYS = {
    *CODE_KEYS,
    *(("model", key) for key in FILE_KEYS),
    ("dynamics", "path"),
    ("sensor", "matrix"),
}
_SEARCHED_PARENTS = 3


def names_files(tables: Tables) -> bool:
    return _with_paths(tables, lambda path: "") != tables


def relocated(tables: Tables, folder_then: str | None, folder_now: str) -> Tables:
    """With each file that lies as far from the store now as it did when that was written.

    The folders are those that hold the store. If the first is not known, a missing file is looked
    for near the store, under as much of its path as possible.
    """

    def moved_along(path: str) -> str:
        assert folder_then is not None
        try:
            there = os.path.normpath(os.path.join(folder_now, os.path.relpath(path, folder_then)))
        except ValueError:  # It is on another drive.
            return path
        return there if os.path.exists(there) else path

    def found_nearby(path: str) -> str:
        if os.path.exists(path):
            return path
        parts = Path(path).parts
        bases = [Path(folder_now), *Path(folder_now).parents][:_SEARCHED_PARENTS]
        places = (base.joinpath(*parts[start:]) for start in range(1, len(parts)) for base in bases)
        return next((str(place) for place in places if place.exists()), path)

    return _with_paths(tables, found_nearby if folder_then is None else moved_along)


def _with_paths(tables: Tables, change: Callable[[str], str]) -> Tables:
    """With `change` applied to every absolute path."""

    def changed(value: object) -> object:
        if isinstance(value, list):  # The words of a program, or the members' files.
            return [changed(word) for word in value]
        if not isinstance(value, str) or not os.path.isabs(value):
            return value
        file, _, function = value.rpartition(":")
        return f"{change(file)}:{function}" if file.endswith(".py") else change(value)

    tables = copy.deepcopy(tables)
    for section, key in _PATH_KEYS:
        if key in tables.get(section, {}):
            tables[section][key] = changed(tables[section][key])
    return tables
