"""Carry a run's final particles forward without observations."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeInt, PositiveFloat

from dask_hhpf import store
from dask_hhpf.api.forecast.free_run import FreeRun, Paths, Quantiles, slots_by_weight
from dask_hhpf.api.forecast.readings import Outlook, PredictedReadings, outlook_for, recent_spans
from dask_hhpf.api.forecast.scenario import Parameters, Scenario
from dask_hhpf.dynamics.base import Dynamics, Stepper, cut
from dask_hhpf.dynamics.checks.trials import spread_warning
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.observations.sources import Source
from dask_hhpf.run import provenance
from dask_hhpf.run.preflight import warn_of_inputs
from dask_hhpf.run.restore import Run
from dask_hhpf.run.results import as_run
from dask_hhpf.run.setup import MOST_STEPS, no_observer, operator_of
from dask_hhpf.run.stored_sensor import stored_sensor
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.settings import Settings
from dask_hhpf.system.model import Model
from dask_hhpf.system.saved_run import log_weights_of

_MOST_ROWS = 10_000


class _Request(Settings):
    lead: PositiveFloat
    interval: PositiveFloat | None
    quantiles: Sequence[float] = Field(min_length=1)
    members: NonNegativeInt


def forecast(
    run: xr.Dataset | str | Path,
    lead: float,
    *,
    interval: float | None = None,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    sensor: Sensor | None = None,
    places: Source | None = None,
    members: int = 0,
    start: object = None,
    inputs: Source | None = None,
    parameters: Parameters | None = None,
    model: Model | None = None,
    dynamics: Dynamics | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    scheduler: Any = "auto",
    workers: int | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """The state and the readings, up to `lead` model time after the run's last checkpoint.

    The state has `mean`, `std` and `quantiles`. The readings have `predicted_mean` and
    `predicted_quantiles`, which include their error. They are those of the run's own sensor unless
    a `sensor` is given; with fields, at the `places` in a table, or else where the last row read.
    `members` keeps so many whole `paths` and `predicted_paths`.

    Rows are at most `interval` apart, by default one macro-step. For a model with totals they
    are exactly so far apart, and may end short of the lead. `start` is the time of other particles
    that the run has kept.

    The model, the dynamics and the noise inflation are the run's; pass `model` if the run was given
    an object that no file names. `inputs` and `parameters`, as in {"rate": 0.3}, replace the
    model's. If `parameters` is the result of a `fit`, each particle draws its own from that.
    """
    request = _Request(lead=lead, interval=interval, quantiles=tuple(quantiles), members=members)
    if not all(0 <= level <= 1 for level in quantiles):
        raise InputError(f"The quantiles {list(quantiles)} must lie between 0 and 1.")
    if out is not None:
        store.check_writable(out, overwrite=overwrite)
    run = as_run(run)
    scenario = Scenario.of(inputs, parameters)
    restored, spreading = scenario.spread_over(
        scenario.applied_to(Run.restored(run, model, dynamics, start))
    )
    compute = restored.compute(scheduler, workers, chunk_size)
    outlook = _outlook(run, restored, scenario, sensor, places)
    slots = _slots(restored, members)
    levels = tuple(request.quantiles)
    extensions = [*spreading, Quantiles(levels)]
    if members:
        extensions.append(Paths(slots))
    if outlook is not None:
        extensions.append(PredictedReadings(outlook.variance, levels, slots, sensor is None))
    observer = no_observer(restored.model) if outlook is None else outlook.observer
    problem = restored.problem(observer, FreeRun, extensions=tuple(extensions))
    count, step = _spacing(request, problem.stepper, restored.intervals())
    if count > _MOST_ROWS or step > MOST_STEPS * problem.stepper.step:
        raise InputError(
            f"That is {count:,} rows of {step:g} each. Shorten the lead or space them."
        )
    if warning := spread_warning(problem.stepper, step):
        logging.getLogger("dask_hhpf").warning(warning)

    leads = step * np.arange(1, count + 1)
    times, rows = restored.rows(problem, leads)
    rows = [row._replace(interval=step) for row in rows]
    if outlook is not None:
        rows = [outlook.planned(row, time, problem) for row, time in zip(rows, times, strict=True)]
    warn_of_inputs(problem, rows)
    template = _empty_forecast(restored, times, quantiles, members, outlook)
    journal = restored.carry_on(problem, template, times, rows, compute, progress)
    if warning := problem.stepper.variance_warning():
        logging.getLogger("dask_hhpf").warning(warning)
    result = journal.dataset().assign_coords(lead=("time", leads))
    del result.attrs["planned_rows"]
    if members:
        result = result.transpose("member", "time", ...)
    if dead := int(result["dead"].max()):
        logging.getLogger("dask_hhpf").warning("%d particles became NaN and were left out.", dead)
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="forecast")
    return result


def _outlook(
    run: xr.Dataset, restored: Run, scenario: Scenario, sensor: Sensor | None, places: Source | None
) -> Outlook | None:
    """The readings to forecast. If none were asked for, they are left out where they cannot be."""
    if sensor is not None:
        return outlook_for(Observer(operator_of(restored.model, sensor)), run, places)
    try:
        own = scenario.sensor(stored_sensor(run, restored.record.settings))
        if own.increments:  # The state's draws must not depend on whether the sensor was found.
            raise InputError("They are increments, and summing those changes the state's draws.")
        names = restored.record.settings["sensor"]["observe"]
        observer = Observer(operator_of(restored.model, own), names)
        if "observation_span" in run:
            own = own.model_copy(update={"span": recent_spans(observer, run)})
            observer = Observer(operator_of(restored.model, own), names)
        return outlook_for(observer, run, places)
    except InputError as error:
        if places is not None:
            raise InputError(f"{error} Give `sensor` too.") from None
        logging.getLogger("dask_hhpf").info(
            "The readings are not forecast. %s To have them, give `sensor`.", str(error).strip()
        )
        return None


def _slots(run: Run, members: int) -> np.ndarray:
    """Those whose paths are kept."""
    if not members:
        return np.empty(0, int)
    log_weight = log_weights_of(run.particles)
    if members > len(log_weight):
        raise InputError(
            f"members = {members:,} is more than the run's {len(log_weight):,} particles. Ask for "
            "fewer, or raise filter.particles."
        )
    return slots_by_weight(log_weight, members, Stream(run.record.settings["seed"]).split("paths"))


def _empty_forecast(
    run: Run, times: np.ndarray, quantiles: Sequence[float], members: int, outlook: Outlook | None
) -> xr.Dataset:
    layout = run.model.system.layout
    no_states = np.empty((0, layout.size))
    no_quantiles = np.empty((0, len(quantiles), layout.size))
    template = layout.dataset({"mean": no_states, "std": no_states}, "time")
    template = template.assign(layout.dataset({"quantiles": no_quantiles}, "time", "quantile"))
    template = template.assign(dead=("time", np.empty(0, np.int64)))
    if members:
        no_paths = np.empty((0, members, layout.size))
        template = template.assign(layout.dataset({"paths": no_paths}, "time", "member"))
    if outlook is not None:
        between = {"mean": {}, "quantiles": {"quantile": len(quantiles)}}
        between |= {"paths": {"member": members}} if members else {}
        for kind, sizes in between.items():
            empty = np.empty((0, *sizes.values(), len(outlook.outputs)))
            template[f"predicted_{kind}"] = ("time", *sizes, "observed"), empty
        labels = outlook.labels()
        template = template.assign_coords(labels.coords).assign_attrs(labels.attrs)
    template = template.assign_coords(time=times[:0], quantile=list(quantiles))
    template.attrs["configuration"] = json.dumps(run.record.settings)
    template.attrs["versions"] = provenance.versions()
    if run.record.periods:
        template.attrs["periods"] = json.dumps(run.record.periods)
    return template


def _spacing(request: _Request, stepper: Stepper, gaps: np.ndarray) -> tuple[int, float]:
    """The number of rows and the time between them. `gaps` are those between the run's rows.

    A shorter row would change the meaning of totals, so with those the rows stop short of the lead.
    """
    system = stepper.system
    lead = request.lead
    interval = request.interval
    if interval is None and (system.accumulated or not stepper.settings.macro_step) and gaps.any():
        gaps = gaps[gaps > 0]
        interval = float(np.median(gaps))
        count = round(lead / interval)
        is_uneven = np.ptp(gaps) > 1e-6 * interval  # As months are.
        if is_uneven and abs(lead / interval - count) < 0.05 * count and not stepper.is_fixed:
            interval = lead / count
    if interval is None:
        return cut(lead, max(stepper.settings.macro_step or lead, lead / _MOST_ROWS))
    if (system.accumulated or system.spans) and interval <= lead:
        return int(lead / interval * (1 + 1e-9)), interval
    return cut(lead, interval)
