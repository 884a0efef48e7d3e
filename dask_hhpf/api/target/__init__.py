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
from dask_hhpf.ensemble.scattered import readings_of
from dask_hhpf.errors import InputError
from dask_hhpf.run.restore import ending_of
from dask_hhpf.run.setup import outputs_of, problem_for
from dask_hhpf.run.twins import everywhere
from dask_hhpf.sections import Target
from dask_hhpf.sensors.sensor import Observer, Sensor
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
    has the `count` outputs that are best together. For fields, every cell is an output.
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
    ending = run._ending() if isinstance(run, Assimilation) else ending_of(run, model, dynamics)
    outputs, system, settings = (
        outputs_of(ending.model, sensor),
        ending.model.system,
        ending.settings["filter"],
    )
    observer = Observer(outputs, sensor.observe or outputs.names)
    if not observer.is_count and np.isnan(observer.variance).any():
        raise InputError("A reading's worth depends on its error. Set sensor.variance.")
    goals = every = goals_of(variables, system)
    if len(every) > _MOST_GOALS:
        goals = np.sort(np.random.default_rng(0).choice(every, _MOST_GOALS, replace=False))
    lookout = Lookout(
        goals=goals, **{key: settings[key] for key in ("particles", "noise_inflation")}
    )
    problem = problem_for(
        ending.model,
        observer,
        ending.dynamics,
        lookout,
        ending.settings["seed"],
        ending.settings.get("track"),
    )
    times, rows = ending.rows(problem, np.cumsum([request.after, *[request.lead] * (lead > 0)]))
    rows[0] = everywhere(rows[0], times[0], problem)
    rows[1:] = [
        everywhere(row, time, problem, missing=True)
        for row, time in zip(rows[1:], times[1:], strict=True)
    ]
    readings = readings_of(problem, rows[0])
    if count > readings.size:
        raise InputError(f"count = {count} is more than the sensor's {readings.size:,} outputs.")
    journal = ending.carry_on(
        problem, xr.Dataset(), times, rows, ending.compute(scheduler, workers, None), False
    )

    prospect = prospect_of(
        [row["members"] for row in journal.pending], readings, len(every) / len(goals)
    )
    prospect, near = localized(prospect, readings, goals, settings, is_later=lead > 0)
    gain = variance_reduction.gains(prospect)
    chosen, added = variance_reduction.choose(prospect, count, near, spaced=bool(system.fields))
    result = labelled(problem, readings, gain, chosen).assign(
        chosen_gain=("pick", added), variance=prospect.worth * np.sum(prospect.goals**2)
    )
    result = result.assign_coords(time=times[0])
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="target")
    return result
