"""An update as a run of one row, of a model that stands still."""

import json
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dask_hhpf.api.update.members import InDataset, InFiles
from dask_hhpf.engine.compute import Compute
from dask_hhpf.engine.journal import Journal, Progress
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError, RunError
from dask_hhpf.filters.particle_filter import ParticleFilter
from dask_hhpf.observations import Catalogue, FileFormat
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.observations.sources import Source
from dask_hhpf.run import series, template
from dask_hhpf.run.session import Session
from dask_hhpf.run.setup import operator_of, problem_for, tell_of_series
from dask_hhpf.sections import Output
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.model import Model
from dask_hhpf.system.system import System

_SECONDS_FOR_A_VALUE = 2e-6  # Of one member, roughly. It decides whether a cluster pays.


class Analysed(NamedTuple):
    row: xr.Dataset
    states: xr.DataArray  # (particle, slow), of equal weight, and still on the workers.
    system: System


def analysed(
    members: InDataset | InFiles,
    sensor: Sensor,
    observations: Source,
    filter: Filter,
    seed: int,
    file_format: FileFormat | None,
    compute: Compute,
) -> Analysed:
    if sensor.span is not None or sensor.increments:
        raise InputError(
            "A mean or an increment over time needs a model, and `update` has none. Remove "
            "sensor.span or sensor.increments, and give members that are such means themselves."
        )
    method = _for_members(filter, members.count)
    model, observations = _still_model(members, sensor, observations, file_format)
    operator = operator_of(model, sensor)
    data = series.read(operator, observations, file_format, uses_bounds=False)
    problem = problem_for(model, series.observer_of(operator, data), None, method, seed)
    problem.keeps_sample = False
    rows = series.rows_of(data, problem)
    tell_of_series(problem, rows)
    tables = template.configuration(model, sensor, problem, file_format, Output())
    empty = template.empty_run(model, problem, tables)
    empty.attrs["cautions"] = json.dumps(problem.filter.cautions(problem))
    journal = Journal(empty, Progress(0, None, problem.prior_mean()))
    journal.expect(series.times_of(data), rows)

    compute.require_memory(problem)
    session = Session(compute, problem, journal, Output(), progress=False)
    compute.callback(session.close)
    session.start(_seconds(problem), len(rows))
    particles = session.particles(lazy=True, status="finished")
    _require_equal_weights(particles["log_weight"].values)
    return Analysed(journal.dataset(), particles["slow_state"], model.system)


def _seconds(problem: FilterProblem) -> float:
    return _SECONDS_FOR_A_VALUE * problem.filter.particles * problem.system.slow.size


def _has_no_time(table: pd.DataFrame, outputs: Sequence[str]) -> bool:
    """Only if every column is known to be a place or of a reading, and the index is a count."""
    is_counted = table.index.name is None and table.index.dtype.kind == "i"
    return is_counted and all(
        axis_of(name) in ("lon", "lat", "x", "y", "z")
        or any(f"{name}_".startswith(f"{output}_") for output in outputs)
        for name in map(str, table.columns)
    )


def _for_members(method: Filter, count: int) -> Filter:
    if count < 2:
        raise InputError(f"An analysis needs several members, and there is {count}. Give more.")
    if "particles" in method.model_fields_set and method.particles != count:
        raise InputError(
            f"filter.particles is {method.particles}, and there are {count} members. Remove it."
        )
    if dict(method).get("inflation") == "adaptive":
        raise method.refusal(
            'inflation = "adaptive" in `update`, which keeps nothing for the next call',
            "Give filter.inflation a number.",
        )
    # A file has no weight.
    resampling = {"resample_below": 1.0} if isinstance(method, ParticleFilter) else {}
    return method.model_copy(update={"particles": count, **resampling})


def _require_equal_weights(log_weight: np.ndarray) -> None:
    if (is_lost := np.isneginf(log_weight)).any():
        raise RunError(
            f"The analysis has no finite values for member {is_lost.argmax() + 1} of "
            f"{len(is_lost)}. Check its values, and what the sensor gives for them."
        )
    if np.ptp(log_weight) > 1e-5:
        raise InputError(
            "The filter has left unequal weights, which members cannot hold. Let it resample."
        )


def _still_model(
    members: InDataset | InFiles,
    sensor: Sensor,
    observations: Source,
    file_format: FileFormat | None,
) -> tuple[Model, Source]:
    """Its state is what is to change and what is read. It starts when the readings are made.

    The readings come back with a time, if they had none.
    """
    is_direct = sensor.function is None and sensor.matrix is None
    listed = list(sensor.observe or ())
    state = members.state_with(listed if is_direct and listed else members.usable)
    model = Model(**members.settings(state), step=_unchanged)
    operator = operator_of(model, sensor.model_copy(update={"window": None}))
    if isinstance(observations, pd.DataFrame) and _has_no_time(observations, operator.names):
        observations = observations.assign(time=0.0)
    data = series.read(operator, observations, file_format, uses_bounds=False)
    if is_direct:
        tables = [setting for _, setting in sensor if isinstance(setting, dict)]
        state = members.state_with(chain(listed, _names_read(data), *tables))
    clock = _clock(data, sensor.window)
    return Model(**members.settings(state), step=_unchanged, **clock), observations


def _names_read(data: series.Series) -> list[str]:
    if not isinstance(data, Catalogue):
        return series.names_in(data)
    outputs = [np.unique(data.load(row)["output"]) for row in range(len(data.times))]
    return [data.names[output] for output in np.unique(np.concatenate(outputs))]


def _clock(data: series.Series, window: float | None) -> dict[str, object]:
    """The model's settings for one row. With dates, a `window` is in days."""
    times = series.times_of(data)
    first = times.min()
    last = times.max()
    has_dates = times.dtype.kind == "M"
    length = (last - first) / np.timedelta64(1, "D") if has_dates else last - first
    unit = "days" if has_dates else None
    if length and not length < (window or 0):
        raise InputError(
            f"An update is one analysis, and the readings run from time {first} to {last}. Give "
            "those of one time in each call; or for fields, to take them all as made at once, set "
            f"sensor.window above {length:g}{' days' if has_dates else ''}."
        )
    if not (window and length):
        return {"start": last, "time_unit": unit, "macro_step": window or 1.0}
    lead = (window - length) / 2
    start = first - pd.Timedelta(days=lead).to_timedelta64() if has_dates else first - lead
    return {"start": start, "time_unit": unit, "macro_step": window}


def _unchanged(state: object, *, dt: float) -> object:
    return state
