"""Carry a run's final particles on, with no observations."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.closure.stepper import ClosureStepper, Fit
from dask_hhpf.engine import datasets
from dask_hhpf.engine.compute import Compute
from dask_hhpf.engine.journal import Journal, PassingJournal, State
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Row
from dask_hhpf.errors import InputError
from dask_hhpf.observations import add_time, model_times
from dask_hhpf.run.closures import provide_fit
from dask_hhpf.run.preflight import trial
from dask_hhpf.run.session import Session
from dask_hhpf.run.timing import require_whole_steps
from dask_hhpf.sections import Output
from dask_hhpf.system.model import Model


class Ending(NamedTuple):
    """Where a run stands: its particles, in a checkpoint or a Dataset, after rows at `times`."""

    particles: store.Checkpoint | xr.Dataset
    times: np.ndarray
    settings: dict[str, Any]  # The run's configuration.
    model: Model
    dynamics: Dynamics
    fit: Fit | None = None  # Its closure, if that is at hand.

    def compute(self, scheduler: Any, workers: int | None, chunk_size: int | None) -> Compute:
        """By default, the cluster that holds the particles."""
        owner = isinstance(self.particles, xr.Dataset) and datasets.owner(self.particles)
        return Compute((scheduler == "auto" and owner) or scheduler, workers, chunk_size)

    def elapsed(self) -> np.ndarray:
        system = self.model.system
        return (
            model_times(self.times, system.start, system.time_unit)
            if len(self.times)
            else np.zeros(1)
        )

    def rows(self, problem: Problem, leads: np.ndarray) -> tuple[np.ndarray, list[Row]]:
        """The times that lie so far ahead, and a row without readings at each."""
        system, stepper = self.model.system, problem.stepper
        times = add_time(
            self.times[-1] if len(self.times) else system.start, leads, system.time_unit
        )
        clock, nothing = system.forcing.origin + self.elapsed()[-1] + leads, np.empty(0)
        require_whole_steps(stepper, leads, times)
        system.forcing.require_covered(clock[-1])
        pairs = zip(np.diff(leads, prepend=0).tolist(), clock.tolist(), strict=True)
        return times, [
            Row(n, gap, nothing, nothing, t) for n, (gap, t) in enumerate(pairs, len(self.times))
        ]

    def _require_shape(self, problem: Problem) -> None:
        own, stepper = self.particles, problem.stepper
        if isinstance(own, store.Checkpoint):
            shape = own.slow_size, own.replicas, own.fast_size
        else:
            shape = own.sizes["slow"], own.sizes["replica"], own.sizes["fast"]
        if shape != (stepper.system.slow.size, *stepper.fast_shape):
            raise InputError("The model and dynamics must have the run's variables and replicas.")

    def carry_on(
        self,
        problem: Problem,
        template: xr.Dataset,
        times: np.ndarray,
        rows: list[Row],
        compute: Compute,
        progress: bool,
    ) -> Journal:
        with compute:
            results = sum(
                16.0 * len(rows) * np.prod(v.shape[1:]) for v in template.data_vars.values()
            )
            compute.require_memory(problem, besides=results)
            if (
                self.fit
                and isinstance(problem.stepper, ClosureStepper)
                and not problem.observer.function
            ):
                problem.stepper.adopt(self.fit)
            else:
                provide_fit(problem, self.model, compute)
            self._require_shape(problem)
            origin: Any = self.particles
            if isinstance(origin, xr.Dataset):
                origin = datasets.held_in(origin, compute.client, problem.extra_size)
            journal = PassingJournal(template, State(0, origin, self.model.system.slow.prior_mean))
            journal.expect(times, rows)
            session = Session(
                compute, problem, journal, Output(checkpoint_every=len(rows)), progress
            )
            compute.callback(session.close)
            session.start(trial(problem, rows) if compute.scheduler != "sync" else 0.0, len(rows))
            session.run(lambda: None, "finished")
        return journal
