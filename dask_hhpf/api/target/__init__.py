"""Where to observe next."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.api.assimilation import Assimilation
from dask_hhpf.api.target import variance_reduction
from dask_hhpf.api.target.predictions import Lookout, goals_of, labelled, localized, prospect_of
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.errors import InputError
from dask_hhpf.run.planned_rows import everywhere
from dask_hhpf.run.preflight import warn_of_inputs
from dask_hhpf.run.restore import Run
from dask_hhpf.run.setup import operator_of
from dask_hhpf.sections import Target
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.model import Model

_MOST_GOALS = 2000  # Of more variables, a random sample stands for all.


def target(
    run: xr.Dataset | str | Path | Assimilation,
    sensor: Sensor,
    *,
    after: float,
    lead: float = 0.0,
    variables: Sequence[str] | xr.Dataset | None = None,
    count: int = 1,
    model: Model | None = None,
    dynamics: Dynamics | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    scheduler: Any = "auto",
    workers: int | None = None,
) -> xr.Dataset:
    """The `gain` of reading each of the sensor's outputs `after` the last row, and the `chosen`.

    A gain is the cut in the summed variance of `variables`, a further `lead` later. They are names
    of variables or fields, or a Dataset that is true where it matters; by default, all. `chosen`
    has the `count` outputs that are best together. For fields, every cell is an output, unless
    the sensor has a `matrix`.
    """
    request = Target(after=after, lead=lead, count=count)
    if request.after is None:
        raise InputError("Say when the readings would be made: set target.after, or give --after.")
    if isinstance(run, Assimilation) and (model or dynamics):
        raise InputError(
            "A live assimilation keeps its own model and dynamics. To use others, give "
            "target its result()."
        )
    if out is not None:
        store.check_writable(out, overwrite=overwrite)
    restored = (
        run._as_run() if isinstance(run, Assimilation) else Run.restored(run, model, dynamics)
    )
    system = restored.model.system
    observer = Observer(operator_of(restored.model, sensor))
    if not observer.law.implies_variance and np.isnan(observer.variance).any():
        raise InputError("A reading's worth depends on its error. Set sensor.variance.")
    every_goal = goals_of(variables, system.layout)
    goals = every_goal
    if len(goals) > _MOST_GOALS:
        goals = np.sort(np.random.default_rng(0).choice(goals, _MOST_GOALS, replace=False))
    problem = restored.problem(observer, Lookout, goals=goals)

    leads = [request.after, request.after + request.lead] if lead else [request.after]
    times, rows = restored.rows(problem, np.array(leads))
    warn_of_inputs(problem, rows)
    rows[0] = everywhere(rows[0], times[0], problem)
    readings = Readings(problem, rows[0])
    if not readings.row.wanted().all():
        raise InputError(
            "A mean over sensor.span would begin before the run's end, and the run has not kept "
            "that output's past. Raise `after`, or give the run the same span."
        )
    if count > readings.size:
        raise InputError(f"count = {count} is more than the sensor's {readings.size:,} outputs.")
    compute = restored.compute(scheduler, workers, None)
    journal = restored.carry_on(problem, xr.Dataset(), times, rows, compute, progress=False)

    worth = len(every_goal) / len(goals)
    reported = [row for result in journal.pending for row in result.by_row()]
    prospect = prospect_of(reported[0], reported[-1], readings, worth)
    half_width = restored.record.settings["filter"].get("half_width")
    prospect, near = localized(prospect, readings, goals, half_width, is_later=lead > 0)
    gain = variance_reduction.gains(prospect)
    chosen, added = variance_reduction.choose(
        prospect, count, near, spaced=observer.operator.is_scattered
    )
    result = labelled(readings, gain, chosen).assign(
        chosen_gain=("pick", added), variance=prospect.worth * np.sum(prospect.goals**2)
    )
    result = result.assign_coords(time=times[0])
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="target")
    return result
