"""dask-hhpf as a contender, at three depths: the kernel, the filter's step and the whole call."""

import time
from typing import Any

import xarray as xr

import dask_hhpf as hh
from benchmarks.speed.timing import Contender, timed
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.engine.blas import one_blas_thread
from dask_hhpf.engine.compute import Compute
from dask_hhpf.engine.segment import Origin, Runner
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.kernels.random import Stream
from dask_hhpf.run import series
from dask_hhpf.run.closures import provide_fit
from dask_hhpf.run.preflight import trial
from dask_hhpf.run.setup import operator_of, problem_for
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.rows import Row

SENSOR = hh.Sensor(variance=1.0)


def twin(model: hh.Model, rows: int) -> xr.Dataset:
    return hh.simulate(model, SENSOR, duration=rows * float(model.macro_step or 0), seed=1)


def paper_filter(particles: int) -> Filter:
    return hh.Optimal(particles=particles, noise_inflation=4.0)


def micro_solver(model: hh.Model, particles: int, precision: Any, calls: int = 1) -> Contender:
    """One macro-step's micro-steps, with their noise and the averaged drift."""
    stepper: Any = hh.Homogenized(precision=precision).stepper(model.system, particles, 1.0)
    x, z = stepper.prior(Stream(1), particles)
    drift = model.system.slow.drift
    return timed(lambda: stepper.micro_solve(x, z, Stream(2), drift, None), calls)


class Prepared:
    """A run as `assimilate` sets it up, so that its steps can be timed without the set-up."""

    def __init__(
        self,
        model: hh.Model,
        observations: xr.Dataset,
        dynamics: Dynamics,
        filter: Filter,
        **where: Any,
    ) -> None:
        outputs = operator_of(model, SENSOR)
        observer = Observer(outputs, outputs.names)
        self.problem = problem_for(model, observer, dynamics, filter, seed=1)
        self.rows = series.rows_of(series.read(outputs, observations, None), self.problem)
        self.where: dict[str, Any] = {"scheduler": "sync"} | where
        with Compute("sync") as compute:
            provide_fit(self.problem, model, compute)
        self.estimate, self.centre = trial(self.problem, self.rows), model.system.slow.prior_mean

    def advance(self, runner: Runner, origin: Origin, rows: list[Row]) -> Origin:
        with one_blas_thread():
            return runner.advance(origin, rows, self.centre, lambda _: None)

    def filter_step(self) -> float:
        """Seconds per row in one segment, leaving out the first row, which draws the prior."""
        with Compute(**self.where) as compute:
            runner = compute.runner(self.problem, self.estimate, self.estimate * len(self.rows))
            compute.callback(runner.close)
            begun, started = self.advance(runner, None, self.rows[:1]), time.perf_counter()
            self.advance(runner, begun, self.rows[1:])
            return (time.perf_counter() - started) / (len(self.rows) - 1)

    def dynamics_step(self, calls: int) -> Contender:
        """One macro-step of the whole ensemble with its noise, and no observation."""
        stepper, shard = self.problem.stepper, self.problem.prior(0, self.problem.filter.particles)
        span = stepper.settings.macro_step
        count = round(span / stepper.step)
        return timed(
            lambda: stepper.run(shard.slow, shard.fast, span / count, count, Stream(2)), calls
        )


class WholeRun:
    """One call of `assimilate`, from the observations to the result, which is kept as `run`."""

    def __init__(self, model: hh.Model, observations: xr.Dataset, **settings: Any) -> None:
        self.model, self.observations = model, observations
        self.settings: dict[str, Any] = {"scheduler": "sync", "seed": 1} | settings

    def __call__(self) -> float:
        started = time.perf_counter()
        self.run = hh.assimilate(self.model, SENSOR, self.observations, **self.settings)
        return time.perf_counter() - started

    def warm_up(self) -> None:
        """Compile, or load the compiled code, on a few rows."""
        hh.assimilate(self.model, SENSOR, self.observations.isel(time=slice(2)), **self.settings)
