"""Read a TOML configuration into the objects that the Python functions take."""

import copy
import logging
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.closure import Closure
from dask_hhpf.dynamics.full import Full
from dask_hhpf.dynamics.homogenized import Homogenized
from dask_hhpf.ensemble.problem import Filter
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.experiment.parts import default_filter
from dask_hhpf.filters.control import Control
from dask_hhpf.filters.direct import Direct
from dask_hhpf.filters.enkf import EnKF
from dask_hhpf.filters.equal_weights import EqualWeights
from dask_hhpf.filters.letkf import LETKF
from dask_hhpf.filters.local import Local
from dask_hhpf.filters.optimal import Optimal
from dask_hhpf.models import loading, recipe
from dask_hhpf.models.model import Model
from dask_hhpf.models.program import is_file_name
from dask_hhpf.models.sensor import Sensor
from dask_hhpf.observations import FileFormat
from dask_hhpf.sections import (
    CODE_KEYS,
    FILE_KEYS,
    Fitting,
    Output,
    Seed,
    Smoother,
    Twin,
    ranges_of,
)
from dask_hhpf.store.text import write_text

# The first of each is the default.
DYNAMICS: dict[str, type[Dynamics]] = {kind.kind: kind for kind in (Homogenized, Full, Closure)}
FILTERS: dict[str, type[Filter]] = {
    method.method: method for method in (Optimal, Direct, Control, EqualWeights, EnKF, LETKF, Local)
}
_LOOKALIKE = re.compile("[\u00a0\u2000-\u200d\u202f\u3000\ufeff\u2013\u2014\u2212\u2018-\u201e]")
SECTIONS = (
    "model",
    "dynamics",
    "sensor",
    "filter",
    "observations",
    "output",
    "twin",
    "smoother",
    "track",
    "fit",
)


@dataclass(frozen=True)
class Configuration:
    """`output`, `twin` and `fit` are keyword arguments for `assimilate`, `simulate` and `fit`."""

    seed: int
    model: Model
    sensor: Sensor
    dynamics: Dynamics
    filter: Filter
    file_format: FileFormat
    output: dict[str, Any]
    twin: dict[str, Any]
    lag: int = 0
    track: dict[str, tuple[float, float]] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)


def load_config(path: str | Path, overrides: Iterable[str] = ()) -> Configuration:
    """Read and validate a configuration. Each override is `"section.key=value"`, as for `--set`."""
    return build(read_tables(path, overrides))


def read_tables(path: str | Path | None, overrides: Iterable[str] = ()) -> dict[str, Any]:
    """The file's values with the overrides applied, and paths made absolute."""
    tables = {} if path is None else _parsed(path)
    _require_sections(tables)
    _anchor(tables, Path(path or "").parent)
    for override in overrides:
        _override(tables, override)
    _require_sections(tables)
    _anchor(tables, Path.cwd())
    return tables


def _parsed(path: str | Path) -> dict[str, Any]:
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


def build(tables: dict[str, Any]) -> Configuration:
    tables = {name: {} for name in SECTIONS} | copy.deepcopy(tables)
    quick: dict[str, Any] = {  # These fail sooner than a model.
        "seed": Seed(seed=tables.get("seed", 0)).seed,
        "dynamics": build_dynamics(tables["dynamics"]),
        "sensor": Sensor(**tables["sensor"]),
        "file_format": FileFormat(**tables["observations"]),
        "output": dict(Output(**tables["output"])),
        "twin": dict(Twin(**tables["twin"])),
        "lag": Smoother(**tables["smoother"]).lag,
        "track": ranges_of(tables["track"], "track"),
        "fit": dict(Fitting(**tables["fit"])),
    }
    model = build_model(tables["model"])
    usual = {"method": default_filter(model, quick["sensor"]).method}
    return Configuration(**quick, model=model, filter=build_filter(usual | tables["filter"]))


def build_model(table: dict[str, Any]) -> Model:
    keywords = dict(table)
    name = keywords.pop("name", None)
    if name is None and keywords.keys() & {"drift", "step", "program"}:
        return recipe.from_table(keywords)
    if isinstance(name, str) and name in recipe.BUILT_IN:
        return recipe.BUILT_IN[name](**keywords)
    if isinstance(name, str) and (":" in name or name.endswith(".py")):
        found = loading.load(name, "model.name")
        if not isinstance(found, Model) and not callable(found):
            raise InputError(f"model.name: {name} must be a Model or a function that returns one.")
        return recipe.build(name, found if callable(found) else lambda: found, keywords)
    hint = nearest(str(name or ""), [*recipe.BUILT_IN, "file.py:factory"])
    raise InputError(
        f"model.name {'is not set' if name is None else f'= {name!r} is unknown'}. {hint}"
    )


def build_filter(table: dict[str, Any]) -> Filter:
    name = table.get("method")
    if not isinstance(name, str) or not (":" in name or name.endswith(".py")):
        return _choose(table, "filter", "method", FILTERS)
    found = loading.load(name, "filter.method")
    if not isinstance(found, type) or not issubclass(found, Filter):
        raise InputError(f"filter.method: {name} must be a class derived from dask_hhpf.Filter.")
    # A class of its own, since the name may be that of an installed one.
    members = {"method": name, "__module__": found.__module__, "__doc__": found.__doc__}
    named: Any = type(found.__name__, (found,), members)
    return _choose(table, "filter", "method", FILTERS | {name: named})


def build_dynamics(table: dict[str, Any]) -> Dynamics:
    return _choose(table, "dynamics", "kind", DYNAMICS)


def _choose(table: dict[str, Any], section: str, selector: str, choices: dict[str, Any]) -> Any:
    """Keys that belong to another choice are set aside, so one file can serve several."""
    values = dict(table)
    name = values.pop(selector, next(iter(choices)))
    if not isinstance(name, str) or name not in choices:
        raise InputError(
            f"{section}.{selector} = {name!r} is unknown. {nearest(str(name), choices)}"
        )
    own = choices[name].model_fields
    every = [selector, *{key: None for choice in choices.values() for key in choice.model_fields}]
    for key in values.keys() - set(every):
        raise InputError(f"{section}.{key} is not a setting. {nearest(key, every)}")
    if unused := [f"{section}.{key}" for key in values if key not in own]:
        logging.getLogger("dask_hhpf").warning("%s does not use %s.", name, ", ".join(unused))
    return choices[name](**{key: value for key, value in values.items() if key in own})


def _require_sections(tables: dict[str, Any]) -> None:
    for key, value in tables.items():
        if key in SECTIONS and not isinstance(value, dict):
            raise InputError(f"{key} is a section. Write [{key}] and its keys below, or {key}.KEY.")
        if key not in (*SECTIONS, "seed"):
            sections: Any = (
                Sensor,
                Output,
                Twin,
                Smoother,
                Fitting,
                *DYNAMICS.values(),
                *FILTERS.values(),
            )
            full = [f"{s.section}.{key}" for s in sections if key in s.model_fields]
            hint = nearest(full[0], full) if full else nearest(key, [*SECTIONS, "seed"])
            raise InputError(f"{key} is not a section or a setting. {hint}")


def _override(tables: dict[str, Any], override: str) -> None:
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


def _anchor(tables: dict[str, Any], folder: Path) -> None:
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
    for section, key in (*CODE_KEYS, ("dynamics", "path"), *(("model", key) for key in FILE_KEYS)):
        if isinstance(reference := tables.get(section, {}).get(key), str):
            tables[section][key] = reference.removeprefix(folder)
        elif key == "program" and reference:
            tables[section][key] = [word.removeprefix(folder) for word in reference]
    write_text(path, tomli_w.dumps(tables), overwrite=overwrite)
