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
from dask_hhpf.cluster.compute import Compute
from dask_hhpf.config import build_dynamics, build_model
from dask_hhpf.dynamics.base import Dynamics, Stepper, cut
from dask_hhpf.dynamics.trials import spread_warning
from dask_hhpf.engine import labelled
from dask_hhpf.engine.journal import PassingJournal, State
from dask_hhpf.ensemble.readings import Row
from dask_hhpf.errors import InputError
from dask_hhpf.experiment import identity
from dask_hhpf.experiment.closures import provide_fit
from dask_hhpf.experiment.parts import MOST_STEPS, outputs_of, problem_for
from dask_hhpf.experiment.rehearsal import trial
from dask_hhpf.experiment.results import as_run
from dask_hhpf.experiment.session import Session
from dask_hhpf.experiment.template import state_variables
from dask_hhpf.experiment.timing import require_whole_steps
from dask_hhpf.filters.free_run import FreeRun
from dask_hhpf.models.model import Model
from dask_hhpf.models.sensor import Observer, Sensor
from dask_hhpf.observations import add_time, model_times
from dask_hhpf.sections import Output
from dask_hhpf.settings import Settings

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

    Rows are at most `interval` apart, by default one macro-step. The model, the dynamics and the
    noise inflation are the run's; pass `model` if the run was given an object that no file names.
    """
    request = _Request(lead=lead, interval=interval, quantiles=tuple(quantiles))
    if not all(0 <= level <= 1 for level in quantiles):
        raise InputError(f"The quantiles {list(quantiles)} must lie between 0 and 1.")
    run = as_run(run)
    compute = Compute(
        (scheduler == "auto" and labelled.owner(run)) or scheduler, workers, chunk_size
    )
    if out is not None:
        store.check_writable(out, overwrite=overwrite)
    stored, (checkpoint, done, when) = json.loads(run.attrs["configuration"]), _final_particles(run)
    model = model or _stored_model(run, stored)
    if stored["dynamics"].get("integrator") == "exact" and model.system.drift_matrix is None:
        del stored["dynamics"]["integrator"]  # It belonged to the run's model, not to this one.
    settings = {key: stored["filter"][key] for key in ("particles", "noise_inflation")}
    problem = problem_for(
        model,
        Observer(outputs_of(model, Sensor()), []),
        dynamics or build_dynamics(stored["dynamics"]),
        FreeRun(**settings, levels=tuple(request.quantiles)),
        stored["seed"],
    )
    system, stepper = model.system, problem.stepper
    shape = (
        (checkpoint.replicas, checkpoint.fast_size) if checkpoint else run["fast_state"].shape[1:]
    )
    size, levels = system.slow.size, len(quantiles)
    template = state_variables(system, dict.fromkeys(("mean", "std"), np.empty((0, size))), "time")
    is_alike = identity.variables_of(template) == identity.variables_of(run)
    if (
        not is_alike
        or size != (checkpoint.slow_size if checkpoint else run.sizes["slow"])
        or stepper.fast_shape != shape
    ):
        raise InputError("The model and dynamics must have the run's variables and replicas.")
    elapsed = model_times(run["time"].values[:done], system.start, system.time_unit)
    count, step = _spacing(request, stepper, elapsed)
    if count > _MOST_ROWS or step > MOST_STEPS * stepper.step:
        raise InputError(
            f"That is {count:,} rows of {step:g} each. Shorten the lead or space them."
        )

    if warning := spread_warning(stepper, step):
        logging.getLogger("dask_hhpf").warning(warning)
    leads = step * np.arange(1, count + 1)
    clock, nothing = system.forcing.origin + elapsed[-1] + leads, np.empty(0)
    rows = [Row(done + index, step, nothing, nothing, t) for index, t in enumerate(clock.tolist())]
    times = add_time(when, leads, system.time_unit)
    require_whole_steps(stepper, leads, times)
    system.forcing.require_covered(clock[-1])
    ranges = state_variables(system, {"quantiles": np.empty((0, levels, size))}, "time", "quantile")
    template = template.assign({**ranges.data_vars, "dead": ("time", np.empty(0, np.int64))})
    template = template.assign_coords(time=times[:0], quantile=list(quantiles))
    template.attrs |= {"configuration": run.attrs["configuration"], "versions": identity.versions()}
    with compute:
        compute.require_memory(problem, besides=16.0 * count * size * (2 + levels))
        provide_fit(problem, model, compute)
        origin = checkpoint or labelled.held_in(run, compute.client)
        journal = PassingJournal(template, State(0, origin, system.slow.prior_mean))
        journal.expect(times, rows)
        session = Session(compute, problem, journal, Output(checkpoint_every=count), progress)
        compute.callback(session.close)
        session.start(trial(problem, rows), count)
        session.run(lambda: None, "finished")
    result = journal.dataset().assign_coords(lead=("time", leads))
    del result.attrs["planned_rows"]
    if dead := int(result["dead"].max()):
        logging.getLogger("dask_hhpf").warning("%d particles became NaN and were left out.", dead)
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="forecast")
    return result


def _spacing(request: _Request, stepper: Stepper, elapsed: np.ndarray) -> tuple[int, float]:
    """The number of rows and the time between them. What accumulates does so as in the run."""
    usual, gaps = stepper.settings.macro_step, np.diff(elapsed, prepend=0)
    if (stepper.system.accumulated or not usual) and gaps.any():
        usual = float(np.median(gaps[gaps > 0]))
        if (count := round(request.lead / usual)) and abs(
            request.lead / usual - count
        ) < 0.05 * count:
            usual = request.lead / count
    longest = request.interval or max(usual or request.lead, request.lead / _MOST_ROWS)
    return cut(request.lead, longest)


def _final_particles(run: xr.Dataset) -> tuple[store.Checkpoint | None, int, Any]:
    """Their checkpoint, or None if the Dataset holds them; the rows behind them; their time."""
    times = run["time"].values
    if "log_weight" in run and len(times) == run.attrs["planned_rows"]:
        return None, len(times), times[-1]
    checkpoint = (
        store.latest_checkpoint(run.encoding["source"]) if "source" in run.encoding else None
    )
    if checkpoint is None or checkpoint.rows > len(times):
        raise InputError("The run holds no particles for its rows. Give a whole, finished run.")
    if checkpoint.rows < len(times):
        logging.getLogger("dask_hhpf").warning(
            "The run is unfinished; the forecast starts at its checkpoint, row %d.", checkpoint.rows
        )
    return checkpoint, checkpoint.rows, times[checkpoint.rows - 1]


def _stored_model(run: xr.Dataset, stored: dict[str, Any]) -> Model:
    table, fingerprint = stored["model"], json.loads(run.attrs["fingerprint"])
    cure = "Call dask_hhpf.forecast(run, lead, model=...) with the model to use."
    values = [*table.values(), *table.get("parameters", {}).values()]
    if any(isinstance(value, str) and value.startswith("<") for value in values):
        raise InputError(f"The run's model was a Python object, which no store holds. {cure}")
    what = "The model is no longer the run's"
    sources = identity.source_hashes({"model": table})
    identity.refuse(identity.changed_sources(fingerprint["sources"], sources), what, cure)
    model = build_model(table)
    own = {k: v for k, v in fingerprint["behaviour"].items() if k.startswith("model.")}
    identity.refuse(identity.changed_behaviour(own, identity.behaviour(model)), what, cure)
    return model
