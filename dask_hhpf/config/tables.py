"""A configuration's tables as plain values: read from TOML, overridden, and written back."""

import copy
import os
import re
import tomllib
import unicodedata
from pathlib import Path

import tomli_w

from dask_hhpf.errors import InputError
from dask_hhpf.sections import CODE_KEYS, FILE_KEYS, Tables
from dask_hhpf.store.text import write_text
from dask_hhpf.system import loading
from dask_hhpf.system.member_files import is_pattern, matching_paths, names_member_files
from dask_hhpf.system.program import names_a_path

_DATA_KEYS = ("twin", "places"), ("sensor", "matrix")  # Outside [model], and perhaps files.
_LOOKALIKE = re.compile("[\u00a0\u2000-\u200d\u202f\u3000\ufeff\u2013\u2014\u2212\u2018-\u201e]")


def parsed(path: str | Path) -> Tables:
    """The values in a TOML file, which may be in UTF-8 or UTF-16."""
    text = ""
    try:
        data = Path(path).read_bytes()
        is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"Cannot read the configuration {path}: {error.strerror}.") from None
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        cure = _cure(text, error)
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}. {cure}") from None


def _cure(text: str, error: Exception) -> str:
    """Advice, which names the character at the error's place if it only looks like a plain one."""
    if place := re.search(r"line (\d+), column (\d+)", str(error)):
        line = text.split("\n")[int(place[1]) - 1]
        rest = line[int(place[2]) - 1 :]
        if odd := _LOOKALIKE.search(rest[:2]):
            name = unicodedata.name(odd[0]).lower().replace("no-break", "non-breaking")
            return (
                f"There is a {name} there, as when text is copied from a page. Type it again "
                "plainly."
            )
    return "Correct it."


def apply_override(tables: Tables, override: str) -> None:
    """Set one value in place, from the text "section.key=value"."""
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise InputError(f"--set {override!r} needs the form section.key=value.")
    *parents, last = key.replace('"', "").split(".")
    for start in (["track"], ["fit", "between"]):  # Their own keys have dots in them.
        if parents[: len(start)] == start:
            last = ".".join([*parents[len(start) :], last])
            parents = start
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


def anchor(tables: Tables, folder: Path) -> None:
    """Make every path in the tables absolute, taking it to be relative to `folder`."""
    for section, key in CODE_KEYS:
        reference = tables.get(section, {}).get(key)
        if isinstance(reference, str):
            tables[section][key] = loading.absolute(reference, folder)

    def anchored(word: object) -> object:
        """The absolute path if the word names a file or a Zarr store, and else the word."""
        if not isinstance(word, str) or not word:
            return word
        path = folder / Path(word).expanduser()
        if any(os.path.isfile(path / name) for name in ("", "zarr.json", ".zgroup")):
            return os.path.abspath(path)
        return word

    for section, key in _DATA_KEYS:
        if key in tables.get(section, {}):
            tables[section][key] = anchored(tables[section][key])
    model = tables.get("model", {})
    for key in model.keys() & FILE_KEYS:
        model[key] = anchored(model[key])
    prior = model.get("prior")
    if isinstance(prior, list):
        model["prior"] = [anchored(item) for item in prior]
    elif isinstance(prior, str) and is_pattern(prior) and ".py:" not in prior:
        model["prior"] = matching_paths(os.path.expanduser(prior), folder) or prior
    _anchor_program(model, folder)
    path = tables.get("dynamics", {}).get("path")
    if isinstance(path, str) and "://" not in path:
        tables["dynamics"]["path"] = str((folder / Path(path).expanduser()).resolve())


def _anchor_program(model: Tables, folder: Path) -> None:
    template = None
    if isinstance(model.get("template"), str):
        template = Path(os.path.abspath(folder / Path(model["template"]).expanduser()))
        model["template"] = str(template)
    restart = model.get("restart", [])
    names = list(map(str, restart)) if isinstance(restart, (list, dict)) else [str(restart)]
    if not isinstance(words := model.get("program"), list):
        return
    for index, word in enumerate(words):
        given = os.path.expanduser(word) if isinstance(word, str) else ""
        if names_a_path(given, folder, template, names):
            path = os.path.abspath(folder / given)
            # A folder may share its name with the command, such as "python".
            words[index] = path if index or os.path.isfile(path) else word


def write_tables(tables: Tables, path: Path, overwrite: bool) -> None:
    """Files in or below the configuration's folder are named relative to it, so it can move."""
    tables = copy.deepcopy(tables)
    folder = f"{path.resolve().parent}{os.sep}"
    paths = ("dynamics", "path"), *_DATA_KEYS, *(("model", key) for key in FILE_KEYS)
    for section, key in (*CODE_KEYS, *paths):
        reference = tables.get(section, {}).get(key)
        if isinstance(reference, str):
            tables[section][key] = reference.removeprefix(folder)
        elif key in ("program", "prior") and reference and names_member_files(reference):
            tables[section][key] = [word.removeprefix(folder) for word in reference]
    write_text(path, tomli_w.dumps(tables), overwrite=overwrite)
