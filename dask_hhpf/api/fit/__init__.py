"""Estimate numbers of the model or the sensor from the observations."""

import json
import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.api.assimilate import assimilate
from dask_hhpf.api.fit import estimates, posterior
from dask_hhpf.api.fit.filters import require_likelihood, with_enough_particles
from dask_hhpf.api.fit.findings import findings_of
from dask_hhpf.api.fit.iterated import IteratedFiltering
from dask_hhpf.api.fit.ledger import Ledger, description_in, digests, require_same_fit
from dask_hhpf.api.fit.likelihoods import Likelihoods
from dask_hhpf.api.fit.peaks import NoLikelihood, find_peaks
from dask_hhpf.api.fit.priors import Distribution, Prior, distributions_of, ranges_within, text_of
from dask_hhpf.api.fit.proposals import population_size
from dask_hhpf.api.fit.unknowns import Unknowns
from dask_hhpf.api.score import score
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.engine.compute import Compute
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.errors import InputError, RunError
from dask_hhpf.observations import FileFormat
from dask_hhpf.run import provenance, series, template, timing
from dask_hhpf.run.histories import warn_of_spans
from dask_hhpf.run.setup import chosen, operator_of, problem_for
from dask_hhpf.sections import Fitting, Output, ranges_of
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.model import Model

log = logging.getLogger("dask_hhpf")


def fit(
    model: Model,
    sensor: Sensor,
    observations: Any,
    *,
    between: Mapping[str, tuple[float, float]] | None = None,
    priors: Mapping[str, Distribution | str] | None = None,
    starts: int | None = None,
    method: Literal["maximum", "posterior"] = "maximum",
    chains: int = 4,
    draws: int = 400,
    dynamics: Dynamics | None = None,
    filter: Filter | None = None,
    seed: int = 0,
    file_format: FileFormat | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    scheduler: Any = "auto",
    workers: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """The `estimate` and `standard_error` of each number in `between`, and the `log_likelihood`.

    `between` gives their ranges, as in {"model.forcing": (5, 15)}. `priors` gives some of them a
    frozen SciPy distribution, whose log-density then counts too; such a number needs no range.
    The search climbs from so many `starts`, by default from each hill that a first look shows, and
    reports every peak. With `method="posterior"` there are also `draws` and the `log_evidence`.

    Each run is one task. With `out`, the result goes to that Zarr store, and a fit that was stopped
    can `resume`.
    """
    request = Fitting(starts=starts, method=method, chains=chains, draws=draws)
    operator_of(model, sensor)  # A sensor that does not suit the model is refused as it is.
    laws = distributions_of(priors or {})
    ranges = ranges_of(ranges_within(ranges_of(between or {}, "between"), laws), "priors")
    if not ranges:
        raise InputError('Name the numbers to fit, as in between = {"model.forcing" = [5, 15]}.')
    unknowns = Unknowns(model, sensor, ranges)
    sensor = unknowns.parts(unknowns.values(unknowns.start))[1]  # A fitted variance may be unset.
    operator = operator_of(model, sensor)
    data = series.read(operator, observations, file_format)
    prior = Prior(unknowns, laws)
    dynamics, filter = chosen(model, sensor, dynamics, filter)
    if not resume or _stored_particles(out) != filter.particles:  # As release 0.2.0 began it.
        filter = with_enough_particles(filter, model.system, unknowns)
    problem = problem_for(model, series.observer_of(operator, data), dynamics, filter, seed)
    require_likelihood(problem, is_for_posterior=method == "posterior")
    is_composite = problem.filter.kind_of_likelihood == "composite"
    rows = [row.loaded() for row in series.rows_of(data, problem)]
    timing.warn_of_odd_times(series.times_of(data), rows, problem)
    warn_of_spans(problem, rows)
    tables = template.configuration(model, sensor, problem, file_format, Output())
    tables["fit"] = provenance.plain(dict(request) | {"between": ranges})
    if laws:
        tables["fit"]["priors"] = {key: text_of(law) for key, law in laws.items()}
    attrs = template.description(model, problem, tables) | digests(rows, model.system)
    if finished := _finished(out, resume, overwrite, attrs):
        return finished

    size = len(ranges)
    generator = np.random.default_rng(problem.seed)
    expected = 15 * (size + 1) * (size + 2)
    if method == "posterior":
        expected += 8 * population_size(size) + chains * draws
    with (
        Compute(scheduler, workers, problem.filter.particles) as compute,
        _counter(progress) as advance,
    ):
        compute.require_memory(problem)
        ledger = Ledger(_ledger_path(out), attrs, resume)
        evaluate = Likelihoods(
            unknowns, model, problem, data, rows, compute, ledger, expected, advance
        )
        approach = IteratedFiltering.if_suited(unknowns, prior, problem, evaluate)

        def penalised(points: np.ndarray) -> np.ndarray:
            parts = evaluate(points)
            return parts + prior.penalty(points)[:, None] / parts.shape[1]

        try:
            peaks = find_peaks(penalised, unknowns.start, starts, approach, is_composite, generator)
        except NoLikelihood:
            raise RunError(
                "No run had a finite log-likelihood. Narrow the ranges, and run `dask-hhpf check`."
            ) from None
        result = estimates.of_peaks(unknowns, prior, peaks, ledger, evaluate.runs)
        if method == "posterior":
            sampled = posterior.sample(
                evaluate,
                prior,
                peaks.each,
                (chains, draws),
                generator,
                lambda left: advance(evaluate.runs, evaluate.runs + left),
            )
            result = estimates.with_posterior(result, unknowns, sampled)

    findings = list(findings_of(result, unknowns, peaks))
    for finding in findings:
        log.warning("%s", finding)
    parts = unknowns.parts(result["estimate"].values)
    again: dict[str, Any] = {"dynamics": evaluate.dynamics, "filter": problem.filter, "seed": seed}
    is_here = scheduler in ("sync", "threads")
    again |= {"scheduler": scheduler, "workers": workers} if is_here else {"scheduler": "threads"}
    run = assimilate(*parts, observations, file_format=file_format, **again)
    findings += [f"At the estimate: {finding}" for finding in score(run).attrs["findings"]]
    changes = provenance.plain(unknowns.changes(result["estimate"].values))
    result.attrs = attrs | {"kind": "fit", "versions": provenance.versions(), "runs": evaluate.runs}
    result.attrs["search"] = "quadratics" if approach is None else "iterated filtering"
    result.attrs |= {"findings": findings, "fitted": json.dumps(changes)}
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="fit")
    ledger.delete()
    return result


def _stored_particles(out: str | Path | None) -> int | None:
    """Those of the fit at `out`, finished or stopped."""
    if (path := _ledger_path(out)) is None or out is None:
        return None
    attrs = store.open_run(out).attrs if store.exists(out, "fit") else description_in(path)
    return json.loads(attrs["configuration"])["filter"]["particles"] if attrs else None


def _ledger_path(out: str | Path | None) -> Path | None:
    return None if out is None or "://" in str(out) else Path(f"{os.path.normpath(out)}.runs")


def _finished(
    out: str | Path | None, resume: bool, overwrite: bool, description: dict[str, str]
) -> xr.Dataset | None:
    """Refuses now what could not be written later."""
    if resume and (overwrite or not _ledger_path(out)):
        raise InputError("To resume, give `out` as a local path, and leave out overwrite.")
    if out is None:
        return None
    if resume and store.exists(out, "fit"):
        require_same_fit((stored := store.open_run(out)).attrs, description, out)
        return stored.load()
    store.check_writable(out, overwrite=overwrite)
    if (path := _ledger_path(out)) and path.exists() and not (resume or overwrite):
        raise InputError(
            f"{path} holds a fit that was stopped. Go on with --resume, or give --overwrite."
        )
    return None


@contextmanager
def _counter(is_shown: bool) -> Iterator[Callable[..., None]]:
    """Takes the runs done, and their total once that is known."""
    if not is_shown:
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress("Runs", *columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total=None: bar.update(task, completed=done, total=total)
