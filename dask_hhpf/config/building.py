"""Read a TOML configuration into the objects that the Python functions take."""

import copy
import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from dask_hhpf.config.tables import anchor, apply_override, parsed
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.closure.stepper import Closure
from dask_hhpf.dynamics.full import Full
from dask_hhpf.dynamics.homogenized import Homogenized
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.filters.registry import FILTERS, default_filter
from dask_hhpf.models import BUILT_IN
from dask_hhpf.observations import FileFormat
from dask_hhpf.sections import (
    Fitting,
    Hindcast,
    Lyapunov,
    Output,
    Seed,
    Smooth,
    Smoother,
    Tables,
    Target,
    Twin,
    Update,
    ranges_of,
)
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.settings import Settings
from dask_hhpf.system import loading, recipe
from dask_hhpf.system.model import Model

Chosen = TypeVar("Chosen", bound=Settings)

# The first is the default.
DYNAMICS: dict[str, type[Dynamics]] = {kind.kind: kind for kind in (Homogenized, Full, Closure)}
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
    "lyapunov",
    "target",
    "hindcast",
    "smooth",
    "update",
)


@dataclass(frozen=True)
class Configuration:
    """A configuration's objects.

    `output` and `twin` are keyword arguments for `assimilate` and `simulate`; `fit`, `lyapunov`,
    `target`, `hindcast`, `smooth` and `update` are for the functions of those names.
    """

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
    lyapunov: dict[str, Any] = field(default_factory=dict)
    target: dict[str, Any] = field(default_factory=dict)
    hindcast: dict[str, Any] = field(default_factory=dict)
    smooth: dict[str, Any] = field(default_factory=dict)
    update: dict[str, Any] = field(default_factory=dict)


def load_config(path: str | Path, overrides: Iterable[str] = ()) -> Configuration:
    """Read and validate a configuration. Each override is `"section.key=value"`, as for `--set`."""
    return build(read_tables(path, overrides))


def read_tables(path: str | Path | None, overrides: Iterable[str] = ()) -> Tables:
    """The file's values with the overrides applied, and paths made absolute."""
    tables = {} if path is None else parsed(path)
    _require_sections(tables)
    anchor(tables, Path(path).parent if path else Path())
    for override in overrides:
        apply_override(tables, override)
    _require_sections(tables)
    anchor(tables, Path.cwd())
    return tables


def build(tables: Tables) -> Configuration:
    """Validate the tables, and make their objects."""
    tables = {name: {} for name in SECTIONS} | copy.deepcopy(tables)
    # These come first, since they fail sooner than a model.
    seed = Seed(seed=tables.get("seed", 0)).seed
    dynamics = build_dynamics(tables["dynamics"])
    sensor = Sensor(**tables["sensor"])
    file_format = FileFormat(**tables["observations"])
    output = dict(Output(**tables["output"]))
    twin = dict(Twin(**tables["twin"]))
    lag = Smoother(**tables["smoother"]).lag
    track = ranges_of(tables["track"], "track")
    fit = dict(Fitting(**tables["fit"]))
    lyapunov = dict(Lyapunov(**tables["lyapunov"]))
    target = dict(Target(**tables["target"]))
    hindcast = dict(Hindcast(**tables["hindcast"]))
    smooth = dict(Smooth(**tables["smooth"]))
    update = dict(Update(**tables["update"]))

    model = build_model(tables["model"])
    default = {"method": default_filter(model, sensor).method}
    return Configuration(
        seed=seed,
        model=model,
        sensor=sensor,
        dynamics=dynamics,
        filter=build_filter(default | tables["filter"]),
        file_format=file_format,
        output=output,
        twin=twin,
        lag=lag,
        track=track,
        fit=fit,
        lyapunov=lyapunov,
        target=target,
        hindcast=hindcast,
        smooth=smooth,
        update=update,
    )


def build_model(table: Tables) -> Model:
    keywords = dict(table)
    name = keywords.pop("name", None)
    if name is None and keywords.keys() & {"drift", "step", "program"}:
        return recipe.from_table(keywords)
    if isinstance(name, str) and name in BUILT_IN:
        return BUILT_IN[name](**keywords)
    if isinstance(name, str) and _names_code(name):
        found = loading.load(name, "model.name")
        if not isinstance(found, Model) and not callable(found):
            raise InputError(f"model.name: {name} must be a Model or a function that returns one.")
        return recipe.build(name, found if callable(found) else lambda: found, keywords)
    hint = nearest(str(name) if name else "", [*BUILT_IN, "file.py:factory"])
    fault = "is not set" if name is None else f"= {name!r} is unknown"
    raise InputError(f"model.name {fault}. {hint}")


def build_filter(table: Tables) -> Filter:
    name = table.get("method")
    if not isinstance(name, str) or not _names_code(name):
        return _choose(table, "filter", "method", FILTERS)
    found = loading.load(name, "filter.method")
    if not isinstance(found, type) or not issubclass(found, Filter):
        raise InputError(f"filter.method: {name} must be a class derived from dask_hhpf.Filter.")
    # A class of its own, since the name may be that of an installed one.
    members = {"method": name, "__module__": found.__module__, "__doc__": found.__doc__}
    named: type[Filter] = type(found.__name__, (found,), members)
    return _choose(table, "filter", "method", FILTERS | {name: named})


def build_dynamics(table: Tables) -> Dynamics:
    return _choose(table, "dynamics", "kind", DYNAMICS)


def _names_code(name: str) -> bool:
    """Whether the name refers to a user's Python file or module."""
    return ":" in name or name.endswith(".py")


def _choose(
    table: Tables, section: str, selector: str, choices: Mapping[str, type[Chosen]]
) -> Chosen:
    """Build the choice that the key `selector` names, or else the first.

    Keys that belong to another choice are set aside, so one file can serve several.
    """
    values = dict(table)
    name = values.pop(selector, next(iter(choices)))
    if not isinstance(name, str) or name not in choices:
        raise InputError(
            f"{section}.{selector} = {name!r} is unknown. {nearest(str(name), choices)}"
        )
    accepted = choices[name].model_fields
    every = [selector, *{key: None for choice in choices.values() for key in choice.model_fields}]
    if unknown := values.keys() - set(every):
        key = next(iter(unknown))
        raise InputError(f"{section}.{key} is not a setting. {nearest(key, every)}")
    if unused := [f"{section}.{key}" for key in values if key not in accepted]:
        logging.getLogger("dask_hhpf").warning("%s does not use %s.", name, ", ".join(unused))
    return choices[name](**{key: value for key, value in values.items() if key in accepted})


def _require_sections(tables: Tables) -> None:
    for key, value in tables.items():
        if key in SECTIONS and not isinstance(value, dict):
            raise InputError(f"{key} is a section. Write [{key}] and its keys below, or {key}.KEY.")
        if key not in (*SECTIONS, "seed"):
            sections: tuple[type[Settings], ...] = (
                Sensor,
                Output,
                Twin,
                Smoother,
                Fitting,
                Lyapunov,
                Target,
                Hindcast,
                Smooth,
                Update,
                *DYNAMICS.values(),
                *FILTERS.values(),
            )
            full = [f"{s.section}.{key}" for s in sections if key in s.model_fields]
            hint = nearest(full[0], full) if full else nearest(key, [*SECTIONS, "seed"])
            raise InputError(f"{key} is not a section or a setting. {hint}")
