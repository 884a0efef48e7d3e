"""Open the journal that a run writes to, once all that can refuse the run has been tried."""

import json
import logging
import math
import os
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from dask_hhpf import store
from dask_hhpf.config.relocation import names_files
from dask_hhpf.engine.compute import Compute
from dask_hhpf.engine.journal import Journal, Progress, StoreJournal
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError
from dask_hhpf.run import preflight, resuming, series, timing
from dask_hhpf.run.closures import provide_fit, record_of
from dask_hhpf.run.setup import tell_of_series
from dask_hhpf.sections import Output
from dask_hhpf.store.location import locate
from dask_hhpf.system.model import Model

_READING_BYTES = 70


class Destination(NamedTuple):
    """A store's location or None, and the run to resume there, if there is one."""

    out: str | Path | None
    overwrite: bool
    begun: xr.Dataset | None = None

    @classmethod
    def of(
        cls, out: str | Path | None, resume: bool, overwrite: bool, output: Output
    ) -> "Destination":
        """A job script may ask to resume from its first start on."""
        if resume and overwrite:
            raise InputError("Choose one of resume and overwrite.")
        if out is None:
            if resume or output.particles_every:
                raise InputError("resume and particles_every need a store. Give `out`.")
            return cls(None, overwrite)
        if resume and store.exists(out):
            return cls(out, overwrite, store.open_run(out))
        store.check_writable(out, overwrite=overwrite)
        if resume:
            logging.getLogger("dask_hhpf").warning(
                "There is no run in %s yet, so this one starts from the first row.", out
            )
        return cls(out, overwrite)


def open_journal(
    compute: Compute,
    model: Model,
    problem: FilterProblem,
    empty: xr.Dataset,
    destination: Destination,
    whole: series.Series | None,
) -> tuple[Journal, float]:
    """The journal, and the seconds that a row takes on one core. `compute` closes the store.

    The journal expects the `whole` series of observations, or without one those already stored.
    """
    out = destination.out
    opened = None
    stored = None
    times = empty["time"].values
    rows = []
    if whole is not None:
        times = series.times_of(whole)
        rows = series.rows_of(whole, problem)
        timing.warn_of_odd_times(times, rows, problem)
        tell_of_series(problem, rows)
        empty.attrs["state_blocks"] = json.dumps(problem.state.sizes)
        if problem.filter.capabilities.uses_whole_series:
            empty.attrs["series_digest"] = resuming.series_digest(problem, rows)
    by_row = (empty.variables[name] for name in empty.data_vars)
    row_bytes = sum(each.dtype.itemsize * math.prod(each.shape[1:]) for each in by_row)
    readings = _READING_BYTES * sum(row.to_fetch for row in rows)
    in_memory = float(2 * (len(rows) * row_bytes + readings) + problem.ensemble_bytes)
    compute.require_memory(problem, besides=in_memory if out is None else 0.0)

    if out is not None and destination.begun is not None:
        opened = compute.enter_context(store.RunStore.resume(out))
        stored = opened.read()
        resuming.require_same_run(stored, empty)
        past = stored["time"].values, series.stored_rows(stored, problem)
        resuming.require_same_inputs(stored, past[1], problem)
        if whole is None:
            times, rows = past
        else:
            digests = stored["readings_digest"].values if "reading" in stored.dims else None
            resuming.require_same_past(
                f"{out} cannot be resumed", problem, past, (times, rows), digests
            )
        empty = empty.drop_vars(empty.data_vars.keys() - stored.data_vars.keys())
        series.require_storable(rows, empty)
    if fit := provide_fit(problem, model, compute):
        empty.attrs["closure"] = record_of(fit)
        if stored is not None:
            resuming.require_same_closure(stored, empty)
    seconds = preflight.trial(problem, rows)

    if out is not None and opened is None:
        if names_files(json.loads(empty.attrs["configuration"])) and "://" not in str(out):
            empty.attrs["folder"] = os.path.dirname(locate(out).location)
        opened = store.RunStore.create(out, empty, overwrite=destination.overwrite)
        compute.enter_context(opened)
    start = Progress(0, None, problem.prior_mean())
    journal = (
        Journal(empty, start) if opened is None else StoreJournal(empty, start, opened, problem)
    )
    journal.expect(times, rows)
    return journal, seconds
