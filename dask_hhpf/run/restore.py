"""A run where it stands, restored in one way from a Dataset, a store or a live assimilation."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.capabilities import BUILT_IN, Capabilities
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.closure.stepper import ClosureStepper, Fit
from dask_hhpf.engine import datasets
from dask_hhpf.engine.compute import Compute
from dask_hhpf.engine.journal import Journal, PassingJournal, Progress
from dask_hhpf.engine.segment import Origin
from dask_hhpf.ensemble.angles import angles_of
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.state import State
from dask_hhpf.ensemble.windows import OPEN_TOTALS
from dask_hhpf.errors import InputError
from dask_hhpf.extensions.registry import extensions_in
from dask_hhpf.run import earlier_releases, provenance
from dask_hhpf.run.closures import provide_fit
from dask_hhpf.run.planned_rows import blank
from dask_hhpf.run.preflight import trial
from dask_hhpf.run.results import as_run
from dask_hhpf.run.session import Session
from dask_hhpf.run.setup import operator_of, problem_for, require
from dask_hhpf.run.stored_model import settings_here, stored_dynamics, stored_model
from dask_hhpf.run.timing import require_whole_steps
from dask_hhpf.sections import Output
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.rows import Row
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.model import Model
from dask_hhpf.system.saved_run import (
    Particles,
    RunRecord,
    final_particles,
    log_weights_of,
    particles_at,
)

_OTHER_SHAPE = "The model and dynamics must have the run's variables and replicas."


@dataclass
class Run:
    particles: Particles
    record: RunRecord
    mean: np.ndarray  # The last, as a flat state.
    model: Model
    dynamics: Dynamics
    closure: Fit | None = None  # If it is at hand.

    @classmethod
    def restored(
        cls,
        source: xr.Dataset | str | Path,
        model: Model | None,
        dynamics: Dynamics | None,
        start: object = None,
    ) -> "Run":
        """At the time `start`, or its end. The model and dynamics are the run's unless given."""
        run = as_run(source)
        particles, record = final_particles(run) if start is None else particles_at(run, start)
        record = record._replace(settings=settings_here(run, record.settings))
        if model is None:
            model = stored_model(run, record)
        else:
            require("model", model, Model, "Model(...) or models.lorenz63()")
            model = earlier_releases.model_as_begun(model, record)
        system = model.system
        if system.layout.description() != provenance.variables_of(run):
            raise InputError(_OTHER_SHAPE)
        mean = system.slow.prior_mean
        if len(record.times):
            mean = system.layout.state_in(run, "mean", len(record.times) - 1)
        dynamics = dynamics or stored_dynamics(record.settings, model)
        return cls(particles, record, mean, model, dynamics)

    def compute(self, scheduler: object, workers: int | None, chunk_size: int | None) -> Compute:
        """By default, the cluster that holds the particles."""
        if scheduler == "auto" and isinstance(self.particles, xr.Dataset):
            scheduler = datasets.owner(self.particles) or scheduler
        return Compute(scheduler, workers, chunk_size)

    def problem(self, observer: Observer, kind: type[Filter], **settings: object) -> FilterProblem:
        """For a method that carries the particles on, as the run would have on blank rows."""
        stored = self.record.settings
        method = kind(
            particles=stored["filter"]["particles"],
            noise_inflation=stored["filter"]["noise_inflation"],
            **settings,
        )
        extensions = [each for each in extensions_in(stored) if each.is_part_of_dynamics]
        log_weight = partial(log_weights_of, self.particles)
        problem = problem_for(
            self.model,
            observer,
            self.dynamics,
            method,
            stored["seed"],
            extensions,
            self.record,
            log_weight,
        )
        problem.keeps_sample = False
        of_run = BUILT_IN.get(stored["filter"]["method"], Capabilities())
        problem.has_equal_weights = of_run.has_equal_weights
        problem.earlier_rows = self.record.earlier_rows
        problem.stored_blocks = earlier_releases.stored_blocks(self.record, self._sizes()["extra"])
        for total in problem.totals:
            if problem.stored_blocks.get(total.name) != total.block.size:
                raise InputError(
                    "To carry the run's totals on, model.accumulate and the macro-step must be "
                    "the run's. Give those, or start a new run with this one as model.prior."
                )
        if OPEN_TOTALS.name in problem.stored_blocks and OPEN_TOTALS not in problem.state.blocks:
            problem.state = State([*problem.state.blocks, OPEN_TOTALS])
        if periods := self.record.periods | observer.variable_periods():
            of_angles = Observer(operator_of(self.model, Sensor(period=periods)), list(periods))
            angles = angles_of(problem.stepper, of_angles)
            problem.angles = None if angles is None else angles._replace(outputs=None)
        return problem

    def intervals(self) -> np.ndarray:
        """The model time before each of its rows."""
        clock = self.model.system.clock
        if not len(self.record.times):
            return np.empty(0)
        elapsed = clock.since_epoch(self.record.times, may_precede=True)
        return np.diff(elapsed, prepend=min(clock.start_since_epoch, elapsed[0]))

    def rows(self, problem: FilterProblem, leads: np.ndarray) -> tuple[np.ndarray, list[Row]]:
        """The times that lie so far ahead, and a blank row at each."""
        clock = self.model.system.clock
        done = self.record.times
        now = clock.t_at_start
        if len(done):
            now = clock.t_at_epoch + clock.since_epoch(done[-1:])[0]
        times = clock.after(done[-1] if len(done) else clock.start, leads)
        require_whole_steps(problem.stepper, leads, times)
        self.model.system.forcing.require_covered(now, now + leads[-1])
        pairs = zip(np.diff(leads, prepend=0).tolist(), (now + leads).tolist(), strict=True)
        return times, [
            blank(number, interval, t, problem)
            for number, (interval, t) in enumerate(pairs, len(done))
        ]

    def carry_on(
        self,
        problem: FilterProblem,
        template: xr.Dataset,
        times: np.ndarray,
        rows: list[Row],
        compute: Compute,
        progress: bool,
    ) -> Journal:
        """Take copies of the particles through these rows. The run stays as it is."""
        with compute:
            row_values = sum(np.prod(v.shape[1:]) for v in template.data_vars.values())
            compute.require_memory(problem, besides=16.0 * len(rows) * float(row_values))
            stepper = problem.stepper
            if (
                self.closure
                and isinstance(stepper, ClosureStepper)
                and not problem.observer.function
            ):
                stepper.adopt(self.closure)
            else:
                provide_fit(problem, self.model, compute)
            sizes = self._sizes()
            shape = sizes["slow"], sizes["replica"], sizes["fast"]
            if shape != (problem.system.slow.size, *stepper.fast_shape):
                raise InputError(_OTHER_SHAPE)

            origin: Origin = (
                self.particles
                if isinstance(self.particles, store.Checkpoint)
                else datasets.held_in(self.particles, compute.client, problem)
            )
            journal = PassingJournal(template, Progress(0, origin, self.mean))
            journal.expect(times, rows)
            session = Session(
                compute, problem, journal, Output(checkpoint_every=len(rows)), progress
            )
            compute.callback(session.close)
            session.start(trial(problem, rows) if compute.scheduler != "sync" else 0.0, len(rows))
            session.run(lambda: None, "finished")
        return journal

    def _sizes(self) -> dict[str, int]:
        """Of the dimensions of the particles' arrays."""
        if isinstance(self.particles, store.Checkpoint):
            return self.particles.sizes
        return {"extra": 0} | {str(dim): size for dim, size in self.particles.sizes.items()}
