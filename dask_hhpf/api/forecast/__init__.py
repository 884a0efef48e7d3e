"""Carry a run's final particles forward without observations."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field, PositiveFloat

from dask_hhpf import store
from dask_hhpf.api.forecast.free_run import FreeRun
from dask_hhpf.dynamics.base import Dynamics, Stepper, cut
from dask_hhpf.dynamics.checks.trials import spread_warning
from dask_hhpf.errors import InputError
from dask_hhpf.run import provenance
from dask_hhpf.run.preflight import warn_of_inputs
from dask_hhpf.run.restore import Run
from dask_hhpf.run.setup import MOST_STEPS, no_observer
from dask_hhpf.settings import Settings
from dask_hhpf.system.model import Model

_MOST_ROWS = 10_000


class _Request(Settings):
    lead: PositiveFloat
    interval: PositiveFloat | None
    quantiles: Sequence[float] = Field(min_length=1)


def forecast(
    run: xr.Dataset | str | Path,
    lead: float,
    *,
    interval: float | None = None,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    model: Model | None = None,
    dynamics: Dynamics | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    scheduler: Any = "auto",
    workers: int | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """`mean`, `std` and `quantiles` up to `lead` model time after the run's last checkpoint.

    Rows are at most `interval` apart, by default one macro-step. For a model with totals they
    are exactly so far apart, and may end short of the lead. The model, the dynamics and the
    noise inflation are the run's; pass `model` if the run was given an object that no file names.
    """
    request = _Request(lead=lead, interval=interval, quantiles=tuple(quantiles))
    if not all(0 <= level <= 1 for level in quantiles):
        raise InputError(f"The quantiles {list(quantiles)} must lie between 0 and 1.")
    if out is not None:
        store.check_writable(out, overwrite=overwrite)
    restored = Run.restored(run, model, dynamics)
    compute = restored.compute(scheduler, workers, chunk_size)
    observer = no_observer(restored.model)
    problem = restored.problem(observer, FreeRun, levels=tuple(request.quantiles))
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
    warn_of_inputs(problem, rows)
    template = _empty_forecast(restored, times, quantiles)
    journal = restored.carry_on(problem, template, times, rows, compute, progress)
    if warning := problem.stepper.variance_warning():
        logging.getLogger("dask_hhpf").warning(warning)
    result = journal.dataset().assign_coords(lead=("time", leads))
    del result.attrs["planned_rows"]
    if dead := int(result["dead"].max()):
        logging.getLogger("dask_hhpf").warning("%d particles became NaN and were left out.", dead)
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="forecast")
    return result


def _empty_forecast(run: Run, times: np.ndarray, quantiles: Sequence[float]) -> xr.Dataset:
    layout = run.model.system.layout
    no_states = np.empty((0, layout.size))
    no_quantiles = np.empty((0, len(quantiles), layout.size))
    template = layout.dataset({"mean": no_states, "std": no_states}, "time")
    template = template.assign(layout.dataset({"quantiles": no_quantiles}, "time", "quantile"))
    template = template.assign(dead=("time", np.empty(0, np.int64)))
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
