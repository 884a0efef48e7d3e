"""A run that takes its observations as they arrive."""

import dataclasses
import json
import logging
import math
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import flat
from dask_hhpf.diagnostics.findings.places import left_out
from dask_hhpf.diagnostics.health import assess
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.engine import datasets
from dask_hhpf.engine.compute import Compute
from dask_hhpf.ensemble.problem import Filter, Problem
from dask_hhpf.errors import InputError, RunError
from dask_hhpf.extensions.tracking.checks import suited_sensor
from dask_hhpf.observations import FileFormat
from dask_hhpf.run import preflight, resuming, series, template, timing
from dask_hhpf.run.continuation import Ending
from dask_hhpf.run.destination import Destination, open_journal
from dask_hhpf.run.session import Session
from dask_hhpf.run.setup import chosen, outputs_of, problem_for, warn_of_few_members
from dask_hhpf.sections import Output, Smoother, ranges_of
from dask_hhpf.sensors.sensor import Observer, Sensor
from dask_hhpf.system.model import Model

log = logging.getLogger("dask_hhpf")


class Assimilation:
    """A run that takes observations as they arrive, and keeps its ensemble on the workers.

    The keywords are those of `assimilate`. Use it in a `with` block, or call `close`.
    """

    def __init__(
        self,
        model: Model,
        sensor: Sensor,
        *,
        dynamics: Dynamics | None = None,
        filter: Filter | None = None,
        seed: int = 0,
        lag: int = 0,
        track: Mapping[str, tuple[float, float]] | None = None,
        file_format: FileFormat | None = None,
        out: str | Path | None = None,
        resume: bool = False,
        overwrite: bool = False,
        checkpoint_every: int = 200,
        particles_every: int = 0,
        report_fast: bool = False,
        scheduler: Any = "auto",
        workers: int | None = None,
        chunk_size: int | None = None,
        progress: bool = False,
    ) -> None:
        output = Output(
            checkpoint_every=checkpoint_every,
            particles_every=particles_every,
            report_fast=report_fast,
        )
        compute = Compute(scheduler, workers, chunk_size)
        destination = Destination.of(out, resume, overwrite, output)
        lag, track = Smoother(lag=lag).lag, ranges_of(track or {}, "track")
        sensor = suited_sensor(sensor, track)
        self._model, self._outputs, self._format = model, outputs_of(model, sensor), file_format
        whole, (dynamics, filter) = self._whole_series(), chosen(model, sensor, dynamics, filter)
        self._seen = set(() if whole is None else series.names_in(whole))
        names = list(sensor.observe or self._narrowed(self._outputs.names) or self._outputs.names)
        if (begun := destination.begun) is not None:
            dynamics, filter = resuming.as_begun(dynamics, begun), resuming.as_begun(filter, begun)
            names = names if sensor.observe else resuming.columns(begun, self._seen, names)
        problem = problem_for(model, Observer(self._outputs, names), dynamics, filter, seed, track)
        problem.lag = lag
        if begun is not None:
            problem.keeps_sample = "sample" in begun
        elif "particles" not in filter.model_fields_set:
            warn_of_few_members(problem)
        problem.reports_fast = report_fast or (begun is not None and "fast_mean" in begun)
        if report_fast and not (model.system.fast and problem.stepper.tracks_fast):
            raise InputError(
                'output.report_fast needs a fast scale, and dynamics.kind = "full": averaged '
                "dynamics do not estimate it."
            )
        self._tables = template.configuration(model, sensor, problem, file_format, output)
        empty = template.empty_run(model, problem, self._tables)
        with ExitStack() as stack:
            stack.enter_context(compute)
            self._journal, seconds = open_journal(
                compute, model, problem, empty, destination, whole
            )
            self._session = Session(compute, problem, self._journal, output, progress)
            if whole is not None:
                self._session.start(seconds, len(self._journal.expected) - self._journal.rows)
            self._stack: ExitStack | None = stack.pop_all()
        self._problem, self._has_store, self._told = problem, out is not None, set[str]()
        self._may_repeat = whole is None and bool(self._journal.expected)
        self._seen |= set(sensor.observe or resuming.read_so_far(self._journal.expected, names))

    def _whole_series(self) -> series.Series | None:
        """All the observations, if they are known from the start."""
        return None

    def update(self, observations: Any) -> xr.Dataset:
        """Assimilate any number of later rows, with any of the sensor's outputs; returns theirs.

        After an error, the rows before the one that failed stand, and the run can go on from there.
        """
        self._require_open()
        journal, data = self._journal, series.read(self._outputs, observations, self._format, True)
        first = len(journal.expected)
        times, skip = series.times_of(data), 0
        if self._may_repeat and len(times):
            skip = resuming.repeated_rows(data, self._problem, journal.times, journal.expected)
        rows = series.rows_of(data, self._problem, journal.times, skip)
        series.require_storable(rows, journal.template)
        timing.warn_of_odd_times(times[skip:], rows, self._problem, journal.expected)
        journal.expect(times[skip:], rows)
        self._seen |= set(series.names_in(data))
        self._may_repeat &= not rows
        try:
            if rows and not first:
                self._caution()
            self._started().run(lambda: None, "running")
        except BaseException:
            journal.cancel(max(first, journal.rows))
            raise
        return self._as_observed(journal.dataset(first)).load()

    @property
    def time(self) -> Any:
        """That of the last row, or None before the first."""
        return self._journal.times[-1] if self._journal.times else None

    @property
    def ensemble(self) -> xr.Dataset:
        """`slow_state`, `fast_state` and `log_weight` as Dask arrays, a shard to a chunk."""
        self._require_open()
        particles = self._started().particles(lazy=True)
        if fields := self._model.system.fields:
            particles = datasets.with_fields(particles, fields)
        else:
            particles = particles.assign_coords(slow=self._model.system.names)
        return particles if self.time is None else particles.assign_coords(time=self.time)

    def _ending(self) -> Ending:
        self._require_open()
        times, dynamics = np.array(self._journal.times), self._problem.stepper.settings
        session = self._started()
        particles = session.particles(lazy=session.is_remote)
        return Ending(
            particles,
            times,
            self._tables,
            self._model,
            dynamics,
            getattr(self._problem.stepper, "fit", None),
        )

    def result(self) -> xr.Dataset:
        """What `assimilate` would have returned for all the rows so far."""
        self._require_open()
        self._caution()
        session = self._started()
        if self._has_store:
            session.run(session.checkpoint, "finished")
            run = self._journal.dataset()
        else:
            particles = session.particles(status="finished")
            run = self._journal.dataset().assign(particles.variables)
        run = self._as_observed(run)
        self._warn([*left_out(run), *assess(flat.view(run)).findings])
        return run

    def close(self) -> None:
        """Write a last checkpoint if there is a store, and let the workers go."""
        stack, self._stack = self._stack, None
        if stack is None:
            return
        with stack:
            stack.callback(self._session.close)
            if self._has_store and self._session.status == "running":
                self._started().run(self._session.checkpoint, "finished")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        with suppress(*(() if error is None else (RunError,))):  # Not in place of the first error.
            self.close()

    def _require_open(self) -> None:
        if self._stack is None:
            raise InputError("The assimilation is closed. Use it inside its `with` block.")

    def _started(self) -> Session:
        """The scheduler is chosen as late as it can be, by the cost of the rows seen by then."""
        if not self._session.has_started:
            self._session.start(preflight.trial(self._problem, self._journal.expected), math.inf)
        return self._session

    def _narrowed(self, names: list[str]) -> list[str]:
        return [name for name in names if name in self._seen]

    def _observed_problem(self) -> Problem:
        """The problem as `assimilate` would have set it, with only the outputs that were given."""
        names = self._narrowed(self._problem.observer.names)
        if not names or names == self._problem.observer.names:
            return self._problem
        return dataclasses.replace(self._problem, observer=Observer(self._outputs, names))

    def _as_observed(self, run: xr.Dataset) -> xr.Dataset:
        if (problem := self._observed_problem()) is self._problem:
            return run
        attrs = template.description(self._model, problem, self._tables)
        return run.sel(observed=problem.observer.names).assign_attrs(attrs)

    def _caution(self) -> None:
        cautions = preflight.cautions(self._observed_problem(), self._journal.expected)
        self._journal.template.attrs["cautions"] = json.dumps(cautions)
        self._warn(cautions)

    def _warn(self, findings: Any) -> None:
        for finding in findings:
            if finding not in self._told:
                self._told.add(finding)
                log.warning("%s", finding)
