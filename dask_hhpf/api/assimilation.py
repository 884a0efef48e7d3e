"""A run that takes its observations as they arrive."""

import dataclasses
import json
import logging
import math
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import flat
from dask_hhpf.diagnostics.findings.places import left_out, none_used
from dask_hhpf.diagnostics.health import assess
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.closure.stepper import ClosureStepper
from dask_hhpf.engine.compute import Compute
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError, RunError
from dask_hhpf.extensions.registry import extensions_in, warn_of_what_is_dropped
from dask_hhpf.observations import FileFormat
from dask_hhpf.observations.clock import Time
from dask_hhpf.run import field_rows, preflight, resuming, series, template, timing
from dask_hhpf.run.destination import Destination, open_journal
from dask_hhpf.run.earlier_releases import model_as_begun, settings_as_begun
from dask_hhpf.run.histories import span_cautions
from dask_hhpf.run.idle_settings import warn_of_idle_settings
from dask_hhpf.run.restore import Run
from dask_hhpf.run.session import Session
from dask_hhpf.run.setup import chosen, operator_of, problem_for, require_parts, warn_of_few_members
from dask_hhpf.run.stored_sensor import remember
from dask_hhpf.sections import Output
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.rows import Row
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.model import Model
from dask_hhpf.system.saved_run import RunRecord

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
        require_parts(model, sensor)
        begun = destination.begun
        record = None
        if begun is not None:
            record = RunRecord.of(begun.attrs, begun["time"].values)
            model = model_as_begun(model, record)
        sections = {"smoother": {"lag": lag}, "track": track or {}}
        extensions = extensions_in(sections)
        for extension in extensions:
            sensor = extension.suited_sensor(sensor)
        if earlier := model.system.earlier_run:
            warn_of_what_is_dropped(earlier.record.settings, sections)
        self._model = model
        self._sensor = sensor
        self._operator = operator_of(model, sensor)
        self._format = file_format
        self._has_store = out is not None
        self._told: set[str] = set()

        # A run that began without spans goes on so.
        self._uses_bounds = begun is None or "histories" in begun.attrs
        whole = self._whole_series()
        self._seen = set(() if whole is None else series.names_in(whole))
        outputs = self._operator.names
        names = list(sensor.observe or self._narrowed(outputs) or outputs)
        dynamics, filter = chosen(model, sensor, dynamics, filter)
        if whole is None:
            filter.require_sequential("observations as they arrive")
        if begun is not None and not sensor.observe:
            names = resuming.columns(begun, self._seen, names)
        own_spans = {} if whole is None else series.own_spans(whole)
        if begun is not None:
            own_spans = resuming.own_spans(begun, own_spans)
        observer = Observer(self._operator, names, own_spans)
        warn_of_idle_settings(model, observer, dynamics, filter)
        if begun is not None:
            dynamics = settings_as_begun(dynamics, begun)
            filter = settings_as_begun(filter, begun)
        problem = problem_for(model, observer, dynamics, filter, seed, extensions, record)
        self._problem = problem
        self._uses_bounds = bool(problem.histories)
        if begun is not None:
            problem.keeps_sample = "sample" in begun
        elif "particles" not in filter.model_fields_set:
            warn_of_few_members(problem)
        problem.reports_fast = report_fast or (begun is not None and "fast_mean" in begun)
        if report_fast and not (model.system.fast and problem.stepper.estimates_fast):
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
            may_redo = whole is None and observer.window is not None
            self._session = Session(compute, problem, self._journal, output, progress, may_redo)
            if whole is not None:
                self._start(seconds)
            self._stack: ExitStack | None = stack.pop_all()
        self._may_repeat = whole is None and bool(self._journal.expected)
        self._seen |= set(sensor.observe or resuming.read_so_far(self._journal.expected, names))

    def _whole_series(self) -> series.Series | None:
        """All the observations, if they are known from the start."""
        return None

    def _start(self, row_seconds: float) -> None:
        """Choose the scheduler for the whole series."""
        self._session.start(row_seconds, len(self._journal.expected) - self._journal.rows)

    def update(self, observations: Any) -> xr.Dataset:
        """Assimilate any number of later rows, with any of the sensor's outputs; returns theirs.

        After an error, the rows before the one that failed stand, and the run can go on from there.
        """
        self._require_open()
        journal = self._journal
        data = series.read(self._operator, observations, self._format, True, self._uses_bounds)
        times = series.times_of(data)
        skip = 0
        if self._may_repeat and len(times):
            skip = resuming.repeated_rows(data, self._problem, journal.times, journal.expected)
        rows = series.rows_of(data, self._problem, journal.times, skip)
        series.require_storable(rows, journal.template)
        timing.warn_of_odd_times(times[skip:], rows, self._problem, journal.expected)
        rows = self._with_window_reopened(rows)
        first = len(journal.expected)
        journal.expect(times[skip:], rows)
        self._seen |= set(series.names_in(data))
        self._may_repeat &= not rows
        try:
            if rows and not first:
                self._caution()
            elif rows:
                self._warn(preflight.input_cautions(self._problem, rows))
            self._started().run(lambda: None, "running")
        except BaseException:
            journal.cancel(max(first, journal.rows))
            raise
        return self._as_observed(journal.dataset(first)).load()

    def _with_window_reopened(self, rows: list[Row]) -> list[Row]:
        """Further readings of the last window join its row, which is then done again."""
        journal = self._journal
        if not (self._problem.observer.window and journal.expected and rows) or rows[0].interval:
            return rows
        if journal.saved.rows == len(journal.expected):
            places = rows[0].loaded().places
            if places is not None and places.ages.any():
                raise InputError(
                    f"The window that ends at time {self.time} is closed, since the store has a "
                    "checkpoint after it. Give all of a window's readings before result() or "
                    "close(), or leave these out."
                )
            return rows
        reopened = field_rows.merged(journal.expected[-1], rows[0], self._problem)
        self._session.undo_last_row()
        return [reopened, *(row._replace(number=row.number - 1) for row in rows[1:])]

    @property
    def time(self) -> Time | None:
        """That of the last row, or None before the first."""
        return self._journal.times[-1] if self._journal.times else None

    @property
    def ensemble(self) -> xr.Dataset:
        """`slow_state`, `fast_state` and `log_weight` as Dask arrays, a shard to a chunk."""
        self._require_open()
        particles = self._model.system.layout.labelled(self._started().particles(lazy=True))
        return particles if self.time is None else particles.assign_coords(time=self.time)

    def _as_run(self) -> Run:
        self._require_open()
        session = self._started()
        particles = session.particles(lazy=session.is_remote)
        record = RunRecord.of(self._journal.template.attrs, np.array(self._journal.times))
        stepper = self._problem.stepper
        closure = stepper.fit if isinstance(stepper, ClosureStepper) else None
        return Run(particles, record, session.mean, self._model, stepper.settings, closure)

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
            run = self._journal.dataset(besides=particles.variables)
        run = self._as_observed(run)
        remember(run, self._sensor)
        view = flat.view(run)
        health = assess(view, is_in_memory=view is run and not self._has_store)
        self._warn([*left_out(run), *none_used(run), *health.findings])
        return run

    def close(self) -> None:
        """Write a last checkpoint if there is a store, and let the workers go."""
        stack = self._stack
        self._stack = None
        if stack is None:
            return
        with stack:
            stack.callback(self._session.close)
            if self._has_store and self._session.status == "running":
                self._started().run(self._session.checkpoint, "finished")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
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

    def _observed_problem(self) -> FilterProblem:
        """The problem as `assimilate` would have set it, with only the outputs that were given."""
        names = self._narrowed(self._problem.observer.names)
        if not names or names == self._problem.observer.names:
            return self._problem
        return dataclasses.replace(self._problem, observer=Observer(self._operator, names))

    def _as_observed(self, run: xr.Dataset) -> xr.Dataset:
        if (problem := self._observed_problem()) is self._problem:
            return run
        attrs = template.description(self._model, problem, self._tables)
        return run.sel(observed=problem.observer.names).assign_attrs(attrs)

    def _caution(self) -> None:
        rows = self._journal.expected
        cautions = preflight.cautions(self._observed_problem(), rows)
        cautions += span_cautions(self._problem, rows)
        self._journal.template.attrs["cautions"] = json.dumps(cautions)
        self._warn(cautions)

    def _warn(self, findings: Iterable[str]) -> None:
        for finding in findings:
            if finding not in self._told:
                self._told.add(finding)
                log.warning("%s", finding)
