"""A run with no rows yet: its variables, and the attributes that say what made it."""

import json
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.sample import MEMBERS
from dask_hhpf.experiment import identity
from dask_hhpf.models.model import Model
from dask_hhpf.models.sensor import Observer, Sensor
from dask_hhpf.observations import FileFormat
from dask_hhpf.sections import Output
from dask_hhpf.store import FORMAT_VERSION


def configuration(
    model: Model, sensor: Sensor, problem: Problem, file_format: FileFormat | None, output: Output
) -> dict[str, Any]:
    """Every setting, with the defaults filled in."""
    dynamics, filter = problem.stepper.settings, problem.filter
    is_averaged = model.system.fast and not model.system.slow.has_stepper
    tables: dict[str, Any] = {
        "seed": problem.seed,
        "model": identity.model_table(model),
        "dynamics": {"kind": dynamics.kind if is_averaged else "full", **dict(dynamics)},
        "sensor": dict(sensor) | {"observe": problem.observer.names},
        "filter": {"method": filter.method, **dict(filter)},
        "observations": (file_format or FileFormat()).model_dump(exclude_defaults=True),
        "output": dict(output),
    }
    if not is_averaged:
        used = ["kind", "macro_step", "integrator", "precision", "batch"]
        used += ["micro_step"] * bool(model.system.fast)
        tables["dynamics"] = {key: tables["dynamics"][key] for key in used}
    tables["model"] |= {"start": model.system.start, "time_unit": model.time_unit}
    return identity.plain(tables)


def description(model: Model, problem: Problem, tables: dict[str, Any]) -> dict[str, str]:
    """The attributes that depend on which outputs are observed. `tables` is the configuration."""
    tables = tables | {"sensor": tables["sensor"] | {"observe": problem.observer.names}}
    fingerprint = {
        "behaviour": identity.behaviour(model, problem.observer),
        "constants": identity.constants(model, problem.observer),
        "sources": identity.source_hashes(tables),
        "traits": identity.traits(model),
    }
    return {"configuration": json.dumps(tables), "fingerprint": json.dumps(fingerprint)}


def _periods(variables: list[str], observer: Observer) -> dict[str, float]:
    """Of the variables that are read as angles."""
    if observer.periods is None or not observer.reads_variables:
        return {}
    pairs = zip(observer.columns, observer.periods.tolist(), strict=True)
    return {variables[column]: period for column, period in pairs if period}


def empty_run(model: Model, problem: Problem, tables: dict[str, Any]) -> xr.Dataset:
    system, observer = model.system, problem.observer
    members = min(MEMBERS, problem.filter.particles)
    sizes = {"time": 0, "slow": system.slow.size, "observed": observer.size, "member": members}
    sizes |= {"fast": system.fast_size, "input_name": len(system.forcing.inputs)}

    def empty(dtype: Any, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
        return ("time", *dims), np.empty([sizes[dim] for dim in ("time", *dims)], dtype)

    observed = "observation", "observation_variance", "innovation", "innovation_std"
    variables = {
        **dict.fromkeys(("mean", "std"), empty(float, "slow")),
        **dict.fromkeys(("ess", "least_ess", "log_likelihood"), empty(float)),
        "resampled": empty(bool),
        "rescued": empty(np.int8),
        **dict.fromkeys(("dead", "out_of_range"), empty(np.int64)),
        **dict.fromkeys(observed, empty(float, "observed")),
        "sample": empty(problem.stepper.dtype, "member", "slow"),
        "sample_weight": empty(np.float32, "member"),
        "censored": empty(np.int8, "observed"),
    }
    if observer.reject_beyond:
        variables["rejected"] = empty(bool, "observed")
    if problem.reports_fast:
        variables |= dict.fromkeys(("fast_mean", "fast_std"), empty(float, "fast"))
    attrs = description(model, problem, tables) | {
        "versions": identity.versions(),
        "format_version": FORMAT_VERSION,
        "observes_state": int(observer.observes_state),
        "periods": json.dumps(_periods(system.names, observer)),
        "planned_rows": 0,
        "status": "running",
        "cautions": "[]",
    }
    time = np.empty(0, "datetime64[ns]" if system.has_dates else float)
    coords = {"time": time, "slow": system.names, "observed": observer.names}
    if system.forcing.inputs:
        variables["input"], coords["input_name"] = (
            empty(float, "input_name"),
            [*system.forcing.inputs],
        )
    return xr.Dataset(variables, coords, attrs)
