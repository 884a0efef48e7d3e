"""Draw whole paths of the state, given all the readings."""

import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.api.smooth import backward, carried, independent_runs
from dask_hhpf.api.smooth.forward import Drawn, Job, Lineage
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.engine.compute import Compute
from dask_hhpf.ensemble.extension import Extension
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError
from dask_hhpf.observations import FileFormat
from dask_hhpf.run import preflight, provenance, series, template, timing
from dask_hhpf.run.closures import provide_fit
from dask_hhpf.run.histories import span_cautions
from dask_hhpf.run.setup import chosen, operator_of, problem_for, tell_of_series
from dask_hhpf.sections import Output, Smooth
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.model import Model

_USUAL_PARTICLES = 1000
_ENOUGH_PATHS = 30


def smooth(
    model: Model,
    sensor: Sensor,
    observations: Any,
    *,
    draws: int = 100,
    dynamics: Dynamics | None = None,
    filter: Filter | None = None,
    seed: int = 0,
    file_format: FileFormat | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    scheduler: Any = "auto",
    workers: int | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """`paths(draw, time, slow)`: so many `draws` of the whole history, given all the readings.

    The result also has their `mean` and `std`, and how many of them are `distinct` in each row.
    The attribute `method` says how they were drawn, and `findings` why to distrust them. Unless
    they are set, a filter with weights has 1,000 particles, and any other at least `draws`.
    """
    draws = Smooth(draws=draws).draws
    if out is not None:
        store.check_writable(out, overwrite=overwrite)
    operator = operator_of(model, sensor)
    data = series.read(operator, observations, file_format)
    times = series.times_of(data)
    dynamics, filter = chosen(model, sensor, dynamics, filter)
    filter = _with_enough_particles(filter, draws)
    has_lineage = filter.capabilities.weighs_paths
    keeper: Extension = Lineage() if has_lineage else carried.WholePast(len(times))
    observer = series.observer_of(operator, data)
    problem = problem_for(model, observer, dynamics, filter, seed, [keeper])
    problem.keeps_sample = False
    problem.wanted = ()
    rows = series.rows_of(data, problem)
    timing.warn_of_odd_times(times, rows, problem)
    tell_of_series(problem, rows)

    method = carried.draw
    if has_lineage:
        method = backward.draw if backward.has_density(problem) else independent_runs.draw
    with Compute(scheduler, workers, chunk_size) as compute:
        kept = draws + (filter.particles if has_lineage else 0)
        compute.require_memory(problem, besides=32.0 * kept * len(rows) * model.system.slow.size)
        provide_fit(problem, model, compute)
        drawn = method(Job(problem, times, rows, compute, progress), draws)

    integers = model.system.slow.integers
    drawn.paths[..., integers] = np.rint(drawn.paths[..., integers])  # A regression moves the past.

    findings = [*preflight.cautions(problem, rows), *span_cautions(problem, rows)]
    findings += _findings(drawn, times, problem)
    for finding in findings:
        logging.getLogger("dask_hhpf").warning("%s", finding)
    settings = template.configuration(model, sensor, problem, file_format, Output())
    result = _as_dataset(drawn, times, problem).assign_attrs(
        kind="paths",
        method=drawn.method,
        findings=findings,
        configuration=json.dumps(settings | {"smooth": {"draws": draws}}),
        periods=json.dumps(observer.variable_periods()),
        versions=provenance.versions(),
    )
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="paths")
    return result


def _with_enough_particles(filter: Filter, draws: int) -> Filter:
    able = filter.capabilities
    if able.likelihood == "none" and not able.uses_whole_series:
        raise filter.refusal("`smooth`, since it is biased", 'Set filter.method = "optimal".')
    if "particles" not in filter.model_fields_set:
        usual = filter.particles if able.has_equal_weights else _USUAL_PARTICLES
        filter = filter.model_copy(update={"particles": max(usual, draws)})
    if not able.weighs_paths and filter.particles < draws:
        raise InputError(
            f"Each particle of the {filter.method} filter is one path, so {draws:,} draws need "
            "as many. Raise filter.particles, or lower draws."
        )
    return filter


def _as_dataset(drawn: Drawn, times: np.ndarray, problem: FilterProblem) -> xr.Dataset:
    layout = problem.system.layout
    paths = drawn.paths
    moments = {"mean": paths.mean(axis=0), "std": paths.std(axis=0, ddof=min(len(paths) - 1, 1))}
    result = layout.dataset(moments, "time")
    result = result.assign(layout.dataset({"paths": paths}, "draw", "time"))
    return result.assign(distinct=("time", drawn.distinct)).assign_coords(time=times)


def _findings(drawn: Drawn, times: np.ndarray, problem: FilterProblem) -> Iterator[str]:
    def time_of(row: int) -> str:
        return str(times[row]).removesuffix(".000000000")

    draws = len(drawn.paths)
    row = int(drawn.distinct.argmin())
    if drawn.distinct[row] < min(draws / 3, _ENOUGH_PATHS):
        yield (
            f"Too few distinct paths are left: the {draws:,} draws pass through only "
            f"{drawn.distinct[row]} particles at time {time_of(row)}, so their spread is too small "
            "there. Raise filter.particles."
        )
    if drawn.broken:
        yield (
            f"The row at time {time_of(drawn.broken[0])} was redone with a Gaussian forecast, so "
            "the paths before it take too little account of the readings from then on. Raise "
            "filter.particles."
        )
    if problem.filter.capabilities.weighs_paths and problem.filter.update_traits().jitters:
        yield (
            "The model has no noise, so the particles were parted by jitter, and the paths jump a "
            'little at each resampling. Give the model some noise, or set filter.method = "enkf".'
        )
