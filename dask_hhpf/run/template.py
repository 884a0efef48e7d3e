"""A run with no rows yet: its variables, and the attributes that say what made it."""

import itertools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.sample import MEMBERS
from dask_hhpf.errors import InputError
from dask_hhpf.observations import FileFormat
from dask_hhpf.run import provenance
from dask_hhpf.sections import Output
from dask_hhpf.sensors.sensor import Observer, Sensor
from dask_hhpf.store import FORMAT_VERSION
from dask_hhpf.system.model import Model
from dask_hhpf.system.system import System

_TAKEN = ("reading", "output", "particle", "particles", "replica", "quantile")


def configuration(
    model: Model, sensor: Sensor, problem: Problem, file_format: FileFormat | None, output: Output
) -> dict[str, Any]:
    """Every setting, with the defaults filled in."""
    dynamics, filter = problem.stepper.settings, problem.filter
    is_averaged = model.system.fast and not model.system.slow.has_stepper
    tables: dict[str, Any] = {
        "seed": problem.seed,
        "model": provenance.model_table(model),
        "dynamics": {"kind": dynamics.kind if is_averaged else "full", **dict(dynamics)},
        "sensor": dict(sensor) | {"observe": problem.observer.names},
        "filter": {"method": filter.method, **dict(filter)},
        "observations": (file_format or FileFormat()).model_dump(exclude_defaults=True),
        "output": dict(output),
    }
    if problem.lag:
        tables["smoother"] = {"lag": problem.lag}
    if tracked := problem.tracked:
        tables["track"] = dict(
            zip(tracked.keys, np.column_stack([tracked.low, tracked.high]), strict=True)
        )
    if not is_averaged:
        used = ["kind", "macro_step", "integrator", "precision", "batch"]
        used += ["micro_step"] * bool(model.system.fast)
        tables["dynamics"] = {key: tables["dynamics"][key] for key in used}
    tables["model"] |= {"start": model.system.start, "time_unit": model.time_unit}
    return provenance.plain(tables)


def description(model: Model, problem: Problem, tables: dict[str, Any]) -> dict[str, str]:
    """The attributes that depend on which outputs are observed. `tables` is the configuration."""
    tables = tables | {"sensor": tables["sensor"] | {"observe": problem.observer.names}}
    fingerprint = {
        "behaviour": provenance.behaviour(model, problem.observer),
        "constants": provenance.constants(model, problem.observer),
        "sources": provenance.source_hashes(tables),
        "traits": provenance.traits(model),
    }
    return {"configuration": json.dumps(tables), "fingerprint": json.dumps(fingerprint)}


def _periods(variables: Sequence[str], observer: Observer) -> dict[str, float]:
    """Of the variables that are read as angles."""
    if observer.periods is None or not observer.reads_variables:
        return {}
    pairs = zip(observer.columns, observer.periods.tolist(), strict=True)
    return {variables[column]: period for column, period in pairs if period}


def state_variables(system: System, kinds: dict[str, np.ndarray], *leading: str) -> xr.Dataset:
    """Arrays whose last axis is the state: by kind over `slow`, or each field's on its grid."""
    if not (fields := system.fields):
        variables = {kind: ((*leading, "slow"), values) for kind, values in kinds.items()}
        return xr.Dataset(variables, {"slow": system.names})
    grids = (fields.variables(kind and f"_{kind}", own, *leading) for kind, own in kinds.items())
    attrs = {"fields": json.dumps(fields.description())}
    return xr.Dataset(dict(itertools.chain(*grids)), fields.coords, attrs)


def empty_run(model: Model, problem: Problem, tables: dict[str, Any]) -> xr.Dataset:
    system, observer = model.system, problem.observer
    members = min(MEMBERS, problem.filter.particles)
    sizes = {"slow": system.slow.size, "observed": observer.size, "member": members}
    sizes |= {"fast": system.fast_size, "input_name": len(system.forcing.inputs)}
    time = np.empty(0, "datetime64[ns]" if system.has_dates else float)

    def empty(dtype: Any, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
        return ("time", *dims), np.empty([0, *(sizes[dim] for dim in dims)], dtype)

    def by_reading(dtype: Any) -> tuple[tuple[str, ...], np.ndarray]:
        return (("reading",), np.empty(0, dtype)) if system.fields else empty(dtype, "observed")

    observed = "observation", "observation_variance", "innovation", "innovation_std"
    variables = {
        **dict.fromkeys(("ess", "least_ess", "log_likelihood"), empty(float)),
        "resampled": empty(bool),
        "rescued": empty(np.int8),
        **dict.fromkeys(("dead", "out_of_range"), empty(np.int64)),
        **dict.fromkeys(observed, by_reading(float)),
        "censored": by_reading(np.int8),
    }
    coords = {"time": time, "output" if system.fields else "observed": observer.names}
    if problem.keeps_sample:
        variables["sample"] = empty(problem.stepper.dtype, "member", "slow")
        variables["sample_weight"] = empty(np.float32, "member")
    if system.fields:
        variables |= dict.fromkeys(
            ("readings", "outside", "on_land", "readings_digest"), empty(np.int64)
        )
        variables |= {
            "reading_time": by_reading(time.dtype),
            "reading_output": by_reading(np.int16),
        }
        variables |= {f"reading_{axis}": by_reading(float) for axis in system.fields.axes}
    if problem.filter.adapts_inflation:
        variables["inflation"] = empty(float)
    if problem.lag:
        variables["ancestors"] = empty(float)
    if problem.tracked:
        sizes["parameter"], coords["parameter"] = len(problem.tracked.keys), problem.tracked.keys
        variables |= dict.fromkeys(("parameter_mean", "parameter_std"), empty(float, "parameter"))
    if observer.reject_beyond:
        variables["rejected"] = by_reading(bool)
    if problem.reports_fast:
        variables |= dict.fromkeys(("fast_mean", "fast_std"), empty(float, "fast"))
    if system.forcing.inputs:
        variables["input"], coords["input_name"] = (
            empty(float, "input_name"),
            [*system.forcing.inputs],
        )
    kinds = "mean", "std", *["smoothed_mean", "smoothed_std"] * bool(problem.lag)
    state = state_variables(system, dict.fromkeys(kinds, empty(float, "slow")[1]), "time")
    for name in sorted(map(str, {*state.variables, *state.dims} & {*variables, *_TAKEN})):
        raise InputError(f"A run has a {name!r} of its own. Rename that field or coordinate.")
    attrs = description(model, problem, tables) | {
        "versions": provenance.versions(),
        "format_version": FORMAT_VERSION if system.fields or problem.extra_size else 1,
        "observes_state": int(observer.observes_state),
        "periods": json.dumps(_periods(system.names, observer)),
        "planned_rows": 0,
        "status": "running",
        "cautions": "[]",
    }
    return state.assign(variables).assign_coords(coords).assign_attrs(attrs)
