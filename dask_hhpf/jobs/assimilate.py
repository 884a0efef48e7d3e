"""Filter a series of observations."""

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.cluster import sizing
from dask_hhpf.cluster.compute import Compute
from dask_hhpf.diagnostics.health import assess
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.precision import precision_warning
from dask_hhpf.dynamics.trials import spread_warning
from dask_hhpf.engine.journal import Journal, StoreJournal
from dask_hhpf.ensemble.problem import Filter, Problem
from dask_hhpf.errors import InputError
from dask_hhpf.experiment import identity
from dask_hhpf.experiment.closures import provide_fit
from dask_hhpf.experiment.parts import Experiment, chosen
from dask_hhpf.experiment.resuming import as_begun, require_same_run
from dask_hhpf.experiment.running import run_rows, trial
from dask_hhpf.models.model import Model
from dask_hhpf.models.sensor import Sensor
from dask_hhpf.observations import FileFormat
from dask_hhpf.sections import Output

log = logging.getLogger("dask_hhpf")

_LARGEST_FETCHED_ENSEMBLE = 256e6


def assimilate(
    model: Model,
    sensor: Sensor,
    observations: Any,
    *,
    dynamics: Dynamics | None = None,
    filter: Filter | None = None,
    seed: int = 0,
    file_format: FileFormat | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: int = 200,
    particles_every: int = 0,
    scheduler: Any = "auto",
    workers: int | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Estimate the slow variables at each row of `observations`: a file, Dataset or DataFrame.

    The defaults are `Homogenized()` dynamics and the `Optimal()` filter. With `out`, rows and
    checkpoints go to that Zarr store as the run goes, and the result is read from it lazily.
    Without, the result and the final particles are kept in memory. The numbers depend on `seed`,
    and never on `scheduler`, `workers` or `chunk_size`.
    """
    output = Output(checkpoint_every=checkpoint_every, particles_every=particles_every)
    compute = Compute(scheduler, workers, chunk_size)
    resume = _may_resume(out, resume, overwrite, particles_every)
    experiment = Experiment(model, sensor, observations, file_format)
    dynamics, filter = chosen(dynamics, filter)
    if resume and out is not None:
        stored = store.open_run(out)
        dynamics, filter = as_begun(dynamics, stored), as_begun(filter, stored)
    problem = experiment.problem(dynamics, filter, seed)
    template = experiment.template(problem, output)
    with compute:
        if out is None:
            _require_room_in_client(compute, problem, template, len(experiment.rows))
        else:
            compute.require_memory(problem)
        if resume and out is not None:
            opened = compute.enter_context(store.RunStore.resume(out))
            require_same_run(opened.read(), template, experiment.given)
            template = template.drop_vars(template.data_vars.keys() - stored.data_vars.keys())
            compute.require_store(opened.probe())
        elif out is not None:
            compute.require_location(out)
        if fit := provide_fit(problem, model, compute):
            sketch = identity.sketch(fit.polynomials["drift"].coefficients)
            template.attrs["closure"] = json.dumps({"errors": fit.errors, "sketch": sketch})
        seconds = trial(problem, experiment.rows)
        interval = float(np.median([row.interval for row in experiment.rows if row.interval] or 0))
        found = (
            precision_warning(problem.stepper),
            interval and spread_warning(problem.stepper, interval),
        )
        cautions = [*(text for text in found if text), *problem.filter._cautions(problem)]
        template.attrs["cautions"] = json.dumps(cautions)
        for caution in cautions:
            log.warning("%s", caution)
        if out is None:
            journal = Journal(template, experiment.given)
        else:
            if not resume:
                opened = store.RunStore.create(out, template, overwrite=overwrite)
                compute.enter_context(opened)
            elif fit:
                _require_same_closure(opened.read(), template)
            journal = StoreJournal(template, experiment.given, opened)
        run_rows(compute, problem, journal, experiment.rows, output, progress, seconds)
        run = journal.dataset()
    for finding in assess(run).findings:
        if finding not in cautions:
            log.warning("%s", finding)
    if out is not None:
        return run
    _, slow, fast, log_weight = journal.origin
    return run.assign(
        slow_state=(("particle", "slow"), slow),
        fast_state=(("particle", "replica", "fast"), fast),
        log_weight=("particle", log_weight),
    )


def _may_resume(
    out: str | Path | None, resume: bool, overwrite: bool, particles_every: int
) -> bool:
    """Whether there is a run to resume. A job script may ask for it from its first start on."""
    if resume and overwrite:
        raise InputError("Choose one of resume and overwrite.")
    if out is None:
        if resume or particles_every:
            raise InputError("resume and particles_every need a store. Give `out`.")
        return False
    if resume and store.exists(out):
        return True
    store.check_writable(out, overwrite=overwrite)
    if resume:
        log.warning("There is no run in %s yet, so this one starts from the first row.", out)
    return False


def _require_room_in_client(
    compute: Compute, problem: Problem, template: xr.Dataset, rows: int
) -> None:
    row_bytes = sum(v.dtype.itemsize * np.prod(v.shape[1:]) for v in template.data_vars.values())
    ensemble = problem.filter.particles * sizing.particle_bytes(problem)
    compute.require_memory(problem, besides=float(2 * rows * row_bytes + ensemble))
    if ensemble > _LARGEST_FETCHED_ENSEMBLE and not compute.is_here:
        raise InputError(
            f"Without a store, {ensemble / 1e6:,.0f} MB of particles would pass through the "
            "client. Give `out`, on storage that the workers share."
        )


def _require_same_closure(stored: xr.Dataset, template: xr.Dataset) -> None:
    old, new = (json.loads(run.attrs["closure"])["sketch"] for run in (stored, template))
    if not np.allclose(old, new, rtol=0, atol=1e-6 * old[1]):
        raise InputError(
            f"{stored.encoding['source']} cannot be resumed: the closure's fit has changed. Set "
            "dynamics.path to the closure that the run began with, or start a new run."
        )
