"""A configuration's tables as plain values: read from TOML, overridden, and written back."""

import copy
import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

import tomli_w

from dask_hhpf.errors import InputError
from dask_hhpf.sections import (
    CODE_KEYS,
    FILE_KEYS,
)
from dask_hhpf.store.text import write_text
from dask_hhpf.system import loading
from dask_hhpf.system.program import is_file_name

_LOOKALIKE = re.compile("[\u00a0\u2000-\u200d\u202f\u3000\ufeff\u2013\u2014\u2212\u2018-\u201e]")


def parsed(path: str | Path) -> dict[str, Any]:
    text = ""
    try:
        data = Path(path).read_bytes()
        is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(text := data.decode("utf-16" if is_wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the configuration {path}: {error.strerror}.") from None
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        cure = "Correct it."
        place = re.search(r"line (\d+), column (\d+)", str(error))
        rest = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :] if place else ""
        if odd := _LOOKALIKE.search(rest[:2]):
            name = unicodedata.name(odd[0]).lower().replace("no-break", "non-breaking")
            cure = (
                f"There is a {name} there, as when text is copied from a page. Type it again "
                "plainly."
            )
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}. {cure}") from None


def apply_override(tables: dict[str, Any], override: str) -> None:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise InputError(f"--set {override!r} needs the form section.key=value.")
    *parents, last = key.replace('"', "").split(".")
    for start in (["track"], ["fit", "between"]):  # Their own keys have dots in them.
        if parents[: len(start)] == start:
            parents, last = start, ".".join([*parents[len(start) :], last])
    table = tables
    for parent in parents:
        table = table.setdefault(parent, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {key}: {parent} is a value, not a section. Set it whole.")
    try:
        table[last] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:  # The shell has eaten the quotes.
        is_list = text.startswith("[") and text.endswith("]")
        table[last] = [word.strip() for word in text[1:-1].split(",")] if is_list else text


def anchor(tables: dict[str, Any], folder: Path) -> None:
    """Make every path in the tables absolute, taking it to be relative to `folder`."""
    for section, key in CODE_KEYS:
        if isinstance(reference := tables.get(section, {}).get(key), str):
            tables[section][key] = loading.absolute(reference, folder)

    def anchored(word: Any) -> Any:
        if not isinstance(word, str) or not word:
            return word
        path = folder / Path(word).expanduser()
        is_there = is_file_name(word, folder) or os.path.isfile(path / "zarr.json")
        return os.path.abspath(path) if is_there or os.path.isfile(path / ".zgroup") else word

    if "places" in (twin := tables.get("twin", {})):
        twin["places"] = anchored(twin["places"])
    model = tables.get("model", {})
    for key in model.keys() & FILE_KEYS:
        is_command = key == "program" and isinstance(model[key], list)
        model[key] = list(map(anchored, model[key])) if is_command else anchored(model[key])
    if isinstance(path := tables.get("dynamics", {}).get("path"), str) and "://" not in path:
        tables["dynamics"]["path"] = str((folder / Path(path).expanduser()).resolve())


def write_tables(tables: dict[str, Any], path: Path, overwrite: bool) -> None:
    """Files in or below the configuration's folder are named relative to it, so it can move."""
    tables, folder = copy.deepcopy(tables), f"{path.resolve().parent}{os.sep}"
    paths = ("dynamics", "path"), ("twin", "places"), *(("model", key) for key in FILE_KEYS)
    for section, key in (*CODE_KEYS, *paths):
        if isinstance(reference := tables.get(section, {}).get(key), str):
            tables[section][key] = reference.removeprefix(folder)
        elif key == "program" and reference:
            tables[section][key] = [word.removeprefix(folder) for word in reference]
    write_text(path, tomli_w.dumps(tables), overwrite=overwrite)
