"""A run with no rows yet: its variables, and the attributes that say what made it."""

import json

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from dask_hhpf.ensemble.extension import Output as ExtensionOutput
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.sample import MEMBERS
from dask_hhpf.errors import InputError
from dask_hhpf.observations import FileFormat
from dask_hhpf.run import histories, provenance
from dask_hhpf.sections import Output, Tables
from dask_hhpf.sensors.operators.fields import FieldOperator
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.store import FORMAT_VERSION
from dask_hhpf.system.model import Model
from dask_hhpf.system.system import System

_MOST_LISTED = 10_000
_TAKEN = ("reading", "output", "particle", "particles", "replica", "quantile")


def configuration(
    model: Model,
    sensor: Sensor,
    problem: FilterProblem,
    file_format: FileFormat | None,
    output: Output,
) -> Tables:
    """Every setting, with the defaults filled in."""
    clock = model.system.clock
    tables: Tables = {
        "seed": problem.seed,
        "model": provenance.model_table(model) | {"start": clock.start, "time_unit": clock.unit},
        "dynamics": _dynamics_table(problem),
        "sensor": dict(sensor) | {"observe": problem.observer.names},
        "filter": {"method": problem.filter.method, **dict(problem.filter)},
        "observations": (file_format or FileFormat()).model_dump(exclude_defaults=True),
        "output": dict(output),
    }
    for extension in problem.extensions:
        tables |= extension.settings()
    return provenance.plain(tables)


def _dynamics_table(problem: FilterProblem) -> Tables:
    """Only what the model has a use for."""
    system = problem.system
    settings = dict(problem.stepper.settings)
    if system.fast and not system.slow.has_stepper:
        return {"kind": problem.stepper.settings.kind, **settings}
    used = ["macro_step", "integrator", "precision", "batch"]
    if system.fast:
        used.append("micro_step")
    return {"kind": "full"} | {key: settings[key] for key in used}


def description(model: Model, problem: FilterProblem, tables: Tables) -> dict[str, str]:
    """The attributes that depend on which outputs are observed. `tables` is the configuration."""
    tables = tables | {"sensor": tables["sensor"] | {"observe": problem.observer.names}}
    fingerprint = {
        "behaviour": provenance.behaviour(model, problem.observer),
        "constants": provenance.constants(model, problem.observer),
        "sources": provenance.source_hashes(tables),
        "traits": provenance.traits(model),
    }
    return {"configuration": json.dumps(tables), "fingerprint": json.dumps(fingerprint)}


def empty_run(model: Model, problem: FilterProblem, tables: Tables) -> xr.Dataset:
    system = model.system
    no_states = np.empty((0, system.slow.size))
    kinds = problem.state_kinds()
    states = system.memo.get(
        "no states", kinds, lambda: system.layout.dataset(dict.fromkeys(kinds, no_states), "time")
    )
    variables, coords = _other_variables(problem)
    if clashes := {*states.variables, *states.dims} & {*variables, *_TAKEN}:
        name = min(map(str, clashes))
        raise InputError(f"A run has a {name!r} of its own. Rename that field or coordinate.")
    is_format_1 = not (system.layout.is_gridded or problem.state.size)
    attrs = description(model, problem, tables) | {
        "versions": provenance.versions(),
        "format_version": 1 if is_format_1 else FORMAT_VERSION,
        "observes_state": int(problem.observer.observes_state),
        "periods": json.dumps(problem.observer.variable_periods()),
        "state_blocks": json.dumps(problem.state.sizes),
        "planned_rows": 0,
        "status": "running",
        "cautions": "[]",
    }
    if problem.histories:
        attrs["histories"] = histories.as_stored(problem)
    if system.bounds:
        attrs["bounds"] = json.dumps(_bounds(system))
    if system.continues:
        earlier = {"rows": problem.earlier_rows, "epoch": system.clock.epoch}
        attrs["continues"] = json.dumps(provenance.plain(earlier))
    of_states = {name: states.variables[name] for name in states.data_vars}
    labels = {name: states.variables[name] for name in states.coords}
    return xr.Dataset(of_states | variables, labels | coords, states.attrs | attrs)


def _bounds(system: System) -> dict[str, list[float | None]]:
    """For the plots: of each bounded variable, or the widest of each field. None is no bound."""
    ends = np.full((2, system.slow.size), [[-np.inf], [np.inf]])
    ends[:, system.bounds.columns] = system.bounds.lower, system.bounds.upper
    if system.fields:
        spans = {field.name: field.span for field in system.fields.each}
    else:
        spans = {system.names[i]: slice(i, i + 1) for i in system.bounds.columns[:_MOST_LISTED]}
    widest = {name: (ends[0, span].min(), ends[1, span].max()) for name, span in spans.items()}
    return {name: [end if np.isfinite(end) else None for end in widest[name]] for name in widest}


def _other_variables(problem: FilterProblem) -> tuple[dict[str, xr.Variable], dict[str, object]]:
    """All but those that are like the mean, and their coordinates."""
    system = problem.system
    observer = problem.observer
    operator = observer.operator

    def by_row(dtype: DTypeLike, **sizes: int) -> xr.Variable:
        return xr.Variable(("time", *sizes), np.empty((0, *sizes.values()), dtype))

    def by_reading(dtype: DTypeLike) -> xr.Variable:
        if operator.is_scattered:
            return xr.Variable("reading", np.empty(0, dtype))
        return by_row(dtype, observed=observer.size)

    coords: dict[str, object] = {"time": np.empty(0, system.clock.dtype)}
    coords["output" if operator.is_scattered else "observed"] = observer.names
    coords |= operator.labels(observer.columns)
    variables = {
        "ess": by_row(float),
        "least_ess": by_row(float),
        "log_likelihood": by_row(float),
        "resampled": by_row(bool),
        "rescued": by_row(np.int8),
        "dead": by_row(np.int64),
        "out_of_range": by_row(np.int64),
        "observation": by_reading(float),
        "observation_variance": by_reading(float),
        "predicted_mean": by_reading(float),
        "innovation": by_reading(float),
        "innovation_std": by_reading(float),
        "censored": by_reading(np.int8),
    }
    if problem.histories:
        variables["observation_span"] = by_reading(float)
    if problem.keeps_sample:
        members = min(MEMBERS, problem.filter.particles)
        variables["sample"] = by_row(problem.stepper.dtype, member=members, slow=system.slow.size)
        variables["sample_weight"] = by_row(np.float32, member=members)
    if isinstance(operator, FieldOperator):
        for name in ("readings", "outside", "on_land", "readings_digest"):
            variables[name] = by_row(np.int64)
        variables["reading_time"] = by_reading(system.clock.dtype)
        variables["reading_output"] = by_reading(np.int16)
        for axis in operator.axes:
            variables[f"reading_{axis}"] = by_reading(float)
    for output in problem.outputs():
        if not isinstance(output, ExtensionOutput):
            continue
        if output.dim is None:
            variables[output.name] = by_row(float)
        else:
            variables[output.name] = by_row(float, **{output.dim: len(output.labels)})
            coords[output.dim] = list(output.labels)
    if observer.reject_beyond:
        variables["rejected"] = by_reading(bool)
    if problem.reports_fast:
        variables["fast_mean"] = by_row(float, fast=system.fast_size)
        variables["fast_std"] = by_row(float, fast=system.fast_size)
    if inputs := system.forcing.inputs:
        variables["input"] = by_row(float, input_name=len(inputs))
        coords["input_name"] = list(inputs)
    return variables, coords
