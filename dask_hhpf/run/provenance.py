"""Describe a run for its store: its settings, and what its functions do."""

import datetime
import dis
import functools
import hashlib
import inspect
import json
import math
import platform
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from dask_hhpf.release import VERSION
from dask_hhpf.sections import CODE_KEYS, Tables
from dask_hhpf.sensors.grid_weights import file_digest
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.system.functions import StateFunction
from dask_hhpf.system.loading import source_hash
from dask_hhpf.system.model import Model
from dask_hhpf.system.priors import Members

_LONGEST_LISTED = 10_000
_LONGEST_SKETCHED = 10**6
_PACKAGES = ("dask", "distributed", "numba", "numpy", "scipy", "xarray", "zarr")


@functools.cache
def versions() -> str:
    """Of Python and the main packages, as JSON."""
    found = {"python": platform.python_version(), "dask-hhpf": VERSION}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return json.dumps(found)


def plain(value: Any) -> Any:
    """`value` in JSON's types. What JSON cannot hold becomes a description in angle brackets."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, (datetime.date, np.datetime64, Path)):
        return str(value)
    if sparse.issparse(value) and np.prod(value.shape) > _LONGEST_LISTED:
        return f"<sparse matrix of shape {value.shape}>"
    if sparse.issparse(value):
        return value.toarray().tolist()
    if isinstance(value, np.ndarray) and value.size > _LONGEST_LISTED:
        return f"<array {hashlib.sha256(value.tobytes()).hexdigest()[:12]}>"
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    if isinstance(value, (list, tuple, range)):
        return [plain(item) for item in value]
    if isinstance(value, (bool, int, float, str, type(None))):
        return value
    return "<function>" if callable(value) else f"<{type(value).__name__}>"


def model_table(model: Model) -> Tables:
    """The [model] section that would build this model, if it has one."""
    if model.recipe:
        return plain(model.recipe)
    return {"name": "<object>"}


def variables_of(run: xr.Dataset) -> list[str] | dict[str, dict[str, str]]:
    """As `Layout.description` has them."""
    return json.loads(run.attrs["fields"]) if "fields" in run.attrs else run["slow"].values.tolist()


def source_hashes(configuration: Tables) -> dict[str, str]:
    """Of the Python files that the configuration names, and of a file of weights."""
    references = {f"{s}.{key}": configuration.get(s, {}).get(key) for s, key in CODE_KEYS}
    hashes = {key: source_hash(name) for key, name in references.items() if isinstance(name, str)}
    weights = configuration.get("sensor", {}).get("matrix")
    if isinstance(weights, str) and not weights.startswith("<"):
        hashes["sensor.matrix"] = file_digest(weights)
    return {key: hashed for key, hashed in hashes.items() if hashed}


def traits(model: Model) -> dict[str, bool | str]:
    """What a verdict needs to know of the model, and the hash of a program's files."""
    system = model.system
    found: dict[str, bool | str] = {
        "draws": system.slow.may_draw,
        "is_map": system.slow.has_fixed_step,
    }
    if system.program:
        found.update(system.program.digests())
    if len(system.whole_numbers()):
        found["has_counts"] = True
    return found


def behaviour(model: Model, observer: Observer | None = None) -> dict[str, list[float]]:
    """A few numbers for each function and array, which change when it does.

    Functions are judged by their values on fixed states, because their code differs from one
    Python to the next and a closure's constants are not in it.
    """
    system = model.system

    def sketched(values: dict[str, object]) -> dict[str, list[float]]:
        given = {name: value for name, value in values.items() if value is not None}
        return {name: sketch(value, system.layout.is_gridded) for name, value in given.items()}

    of_model = system.memo.get("behaviour", None, lambda: sketched(_model_values(model)))
    return of_model | sketched(_sensor_values(observer) if observer else {})


def _model_values(model: Model) -> dict[str, object]:
    """What to sketch, by the setting that gives it. None stands for one that is not set."""
    system = model.system
    values: dict[str, object] = {function.name: function.sample for function in system.functions()}
    values["model.epsilon"] = system.epsilon
    for prefix, part in (("model.", system.slow), ("model.fast_", system.fast)):
        if part:
            values[f"{prefix}prior_mean"] = part.prior_mean
            values[f"{prefix}prior_covariance"] = part.prior.signature()
            values[f"{prefix}noise_covariance"] = part.noise.signature()
    if system.space:
        values["model.positions"] = np.vstack([system.space.points, system.space.period])
    if system.space and system.space.heights is not None:
        values["model.variables"] = system.space.heights
    if isinstance(members := system.slow.members, Members):
        stride = 1 + members.slow.size // _LONGEST_SKETCHED
        values["model.prior"] = members.slow[:, ::stride]
    if bounds := system.bounds:
        values["model.lower"] = np.append(bounds.lower, bounds.columns)
        values["model.upper"] = bounds.upper
    values["model.accumulate"] = np.add(system.accumulated, 1) if system.accumulated else None
    if system.spans:
        pairs = [(column + 1, span) for span in system.spans for column in system.spans[span]]
        values["model.accumulate"] = pairs
    if system.slow.integers.size:
        values["model.integer"] = system.slow.integers + 1
    if system.program:
        values["model.program"] = list(system.program.arguments().encode())
    if system.program and system.program.restart:
        values["model.restart"] = list(" ".join(sorted(system.program.restart)).encode())
    return values


def _sensor_values(observer: Observer) -> dict[str, object]:
    values: dict[str, object] = {}
    with np.errstate(all="ignore"):
        values |= observer.law.behaviour(observer.size)
    operator = observer.operator
    if observer.has_linear_part:
        matrix = operator.matrix
        values["sensor.matrix"] = 1.0 if matrix is None else matrix[observer.columns]
    values["sensor.function"] = observer.function.sample if observer.function else None
    values["sensor.variance"] = observer.covariance
    return values | operator.behaviour(observer.columns)


def constants(model: Model, observer: Observer) -> dict[str, list[float]]:
    """The numbers in a user's functions. A threshold may act only far from the probed states."""
    found = {
        f"model.{name}": sketch(value) if np.ndim(value) else [float(value)]
        for name, value in model.system.forcing.parameters.items()
    }
    for function in filter(None, [*model.system.functions(), observer.function]):
        code = function.function
        if isinstance(code, FunctionType) and not str(code.__module__).startswith("dask_hhpf."):
            found |= {f"{name} in {function.name}": v for name, v in _numbers(code).items()}
    return found


def _numbers(function: FunctionType) -> dict[str, list[float]]:
    """The numbers that a function reads, by name, and those that are written in its code."""
    codes = [function.__code__]
    for code in codes:  # The list grows, so this reaches functions nested at any depth.
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    groups = {name: [value] for name, value in _named_constants(function, codes).items()}
    # Each Python folds literals in its own way, so those of another version are not compared.
    literals = f"a number written for Python {sys.version_info[0]}.{sys.version_info[1]}"
    groups[literals] = [value for code in codes for value in code.co_consts]
    numbers = {
        name: sorted({float(v) for v in values if _is_number(v)}) for name, values in groups.items()
    }
    return {name: values for name, values in numbers.items() if values}


def _named_constants(function: FunctionType, codes: list[CodeType]) -> dict[str, Any]:
    """The function's globals, enclosed variables and defaults, but for any that `codes` assign."""
    steps = [step for code in codes for step in dis.get_instructions(code)]
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    named = {name: function.__globals__.get(name) for name in read}
    if function.__closure__:
        for name, cell in zip(function.__code__.co_freevars, function.__closure__, strict=True):
            with suppress(ValueError):  # A variable that was never assigned.
                named[name] = cell.cell_contents
    for name, parameter in inspect.signature(function).parameters.items():
        named[name] = parameter.default
    return {name: value for name, value in named.items() if name not in written}


def _is_number(value: object) -> bool:
    if isinstance(value, (int, np.integer)):
        return int(value).bit_length() <= 64
    return isinstance(value, (float, np.floating)) and math.isfinite(value)


def function_behaviour(function: StateFunction) -> dict[str, list[float]]:
    return {function.name: sketch(function.sample)}


def sketch(value: Any, is_thinned: bool = False) -> list[float]:
    """The size, the mean magnitude and two fixed projections, if need be of a part."""
    if sparse.issparse(value):
        value = value @ np.cos(np.arange(value.shape[1]) ** 2.0)
    flat = np.nan_to_num(np.ravel(value).astype(np.float64), nan=0.5, posinf=1.5, neginf=-1.5)
    size = flat.size
    if size > _LONGEST_SKETCHED and is_thinned:
        flat = flat[:: 1 + size // _LONGEST_SKETCHED * 8]
    phase = np.arange(1.0, flat.size + 1) ** 2
    weights = np.sign(flat), np.sin(phase), np.cos(phase)
    return [size, *(float(np.mean(flat * weight)) for weight in weights)]
