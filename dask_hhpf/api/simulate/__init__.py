"""Make a twin experiment: a true path of the full system, and noisy observations of it."""

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.api.simulate.schedule import twin_rows
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.checks.trials import spread_warning
from dask_hhpf.dynamics.full import Full
from dask_hhpf.ensemble.propagation import Forecast, propagate
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.errors import InputError, RunError
from dask_hhpf.filters.direct import Direct
from dask_hhpf.kernels.random import Stream
from dask_hhpf.observations.clock import Time
from dask_hhpf.run import provenance
from dask_hhpf.run.preflight import warn_of_inputs
from dask_hhpf.run.setup import operator_of, problem_for, require
from dask_hhpf.sections import Seed, Twin
from dask_hhpf.sensors.laws.base import Draw
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.functions import describe_failure
from dask_hhpf.system.model import Model


def simulate(
    model: Model,
    sensor: Sensor,
    *,
    duration: float | None = None,
    interval: float | None = None,
    places: Any = None,
    dynamics: Dynamics | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """`truth(time, slow)` and `observation(time, observed)`, every `interval` for `duration`.

    Both scales are integrated at the micro-step in float64; of `dynamics`, only the steps and the
    integrator are used. The default is 320 rows, one macro-step apart. A filter run with the same
    seed shares no random numbers with the twin.

    A twin of fields has each true field, and its readings over `reading`: of every cell, or at so
    many random `places` in each row, or at those of a table of observations.
    """
    twin = Twin(duration=duration, interval=interval, places=places)
    observer = Observer(operator_of(model, sensor))
    if out is not None:
        store.check_writable(out, overwrite=overwrite)
    if observer.law.needs_variance and np.isnan(observer.variance).any():
        raise InputError("To simulate, set sensor.variance.")
    dynamics = dynamics or Full()
    require("dynamics", dynamics, Dynamics, "Full()")
    full = Full(
        macro_step=dynamics.macro_step,
        micro_step=dynamics.micro_step,
        integrator=dynamics.integrator,
    )
    stream = Stream(Seed(seed=seed).seed).split("twin")
    problem = problem_for(model, observer, full, Direct(particles=1), abs(stream.key))
    interval = twin.interval or problem.stepper.settings.macro_step
    generator = np.random.default_rng(abs(stream.split("error").key))
    times, rows = twin_rows(twin, interval, problem, generator)
    if warning := spread_warning(problem.stepper, interval):
        logging.getLogger("dask_hhpf").warning(warning)
    warn_of_inputs(problem, rows)

    layout = model.system.layout
    truth = np.empty((len(rows), layout.size))
    shard = problem.prior(0, 1)
    seen = []
    for row, time in zip(rows, times, strict=True):
        readings = Readings(problem, row)
        moved = _advance(shard, readings, time)
        shard = moved.shard
        truth[row.number] = shard.slow[0]
        seen.append((readings, moved.predicted.mean[0]))

    result = layout.dataset({"truth": truth}, "time")
    if observer.operator.is_scattered:
        result = result.assign(_scattered(seen, generator)).assign_coords(output=observer.names)
    else:
        # A mean that would begin before the twin does is missing.
        exact = np.array([readings.widen(values, 1.0) for readings, values in seen])
        is_made = np.array([readings.row.wanted() for readings, _ in seen])
        clock = np.array([row.time for row in rows])
        read = _readings(observer, slice(None), exact, clock, rows[0].interval, generator)
        result = result.assign(observation=(("time", "observed"), np.where(is_made, read, np.nan)))
        result = result.assign_coords(observed=observer.names)
    settings = {"seed": seed, "model": provenance.model_table(model), "sensor": dict(sensor)}
    result = result.assign_coords(time=times).assign_attrs(
        configuration=json.dumps(provenance.plain(settings)), versions=provenance.versions()
    )
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="twin")
    return result


def _advance(shard: Shard, readings: Readings, time: Time) -> Forecast:
    try:
        with np.errstate(all="ignore"):
            moved, _ = propagate(shard, readings, 1)
    except InputError:
        raise
    except Exception as error:
        raise RunError(f"The model failed: {describe_failure(error)}") from error
    if moved.failures:
        raise RunError(moved.failures[0])
    if moved.lost.any():
        cure = "Lower dynamics.micro_step or dynamics.macro_step"
        raise RunError(
            f"The simulation became NaN or infinite at time {time}. "
            f"{'Check model.step' if readings.problem.stepper.is_fixed else cure}, and run "
            "`dask-hhpf check`."
        )
    return moved


def _scattered(
    seen: list[tuple[Readings, np.ndarray]], generator: np.random.Generator
) -> dict[str, xr.Variable]:
    """The variables over `reading`, for the places that lie inside the fields."""
    columns: dict[str, list[np.ndarray]] = {}
    for readings, exact in seen:
        row = readings.row
        for name, values in readings.selection.records().items():
            if name.startswith("reading_"):
                columns.setdefault(name, []).append(np.asarray(values)[readings.present])
        outputs = readings.selection.outputs
        clock = np.array([row.time])
        read = _readings(readings.observer, outputs, exact[None], clock, row.interval, generator)
        columns.setdefault("observation", []).append(read[0])
    return {name: xr.Variable("reading", np.concatenate(parts)) for name, parts in columns.items()}


def _readings(
    observer: Observer,
    outputs: np.ndarray | slice,
    exact: np.ndarray,
    clock: np.ndarray,
    interval: float,
    generator: np.random.Generator,
) -> np.ndarray:
    """Draws about the sensor's `exact` values, (rows, outputs), which are on the law's scale."""
    span = interval if observer.increments else 1.0
    variance = observer.variance[outputs]
    periods = None if observer.periods is None else observer.periods[outputs]
    read = observer.drawn(Draw(exact, variance, span, clock, interval, generator, periods))
    if periods is None:
        return read
    return np.where(periods > 0, read % np.maximum(periods, 1e-300), read)
