"""Make a twin experiment: a true path of the full system, and noisy observations of it."""

import json
import logging
from pathlib import Path

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.full import Full
from dask_hhpf.dynamics.trials import spread_warning
from dask_hhpf.ensemble.propagation import propagate
from dask_hhpf.ensemble.readings import Readings, Row
from dask_hhpf.errors import InputError, RunError
from dask_hhpf.experiment import identity
from dask_hhpf.experiment.parts import MOST_STEPS, outputs_of, problem_for, require
from dask_hhpf.experiment.series import require_whole_steps
from dask_hhpf.filters.direct import Direct
from dask_hhpf.kernels.random import Stream
from dask_hhpf.models import inversion, measurement
from dask_hhpf.models.functions import describe_failure
from dask_hhpf.models.model import Model
from dask_hhpf.models.sensor import Observer, Sensor
from dask_hhpf.observations import add_time
from dask_hhpf.sections import Seed, Twin

_USUAL_ROWS = 320
_MOST_VALUES = 10**8
_VAGUE = 500.0  # The variance of a stand-in reading, so that no logarithm is cut off near it.


def simulate(
    model: Model,
    sensor: Sensor,
    *,
    duration: float | None = None,
    interval: float | None = None,
    dynamics: Dynamics | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """`truth(time, slow)` and `observation(time, observed)`, every `interval` for `duration`.

    Both scales are integrated at the micro-step in float64; of `dynamics`, only the steps and the
    integrator are used. The default is 320 rows, one macro-step apart. A filter run with the same
    seed shares no random numbers with the twin.
    """
    twin, outputs = Twin(duration=duration, interval=interval), outputs_of(model, sensor)
    if out is not None:
        store.check_writable(out, overwrite=overwrite)
    observer = Observer(outputs, sensor.observe or outputs.names)
    if observer.needs_variance and np.isnan(observer.variance).any():
        raise InputError("To simulate, set sensor.variance.")
    require("dynamics", dynamics := dynamics or Full(), Dynamics, "Full()")
    full = Full(**{k: getattr(dynamics, k) for k in ("macro_step", "micro_step", "integrator")})
    stream = Stream(Seed(seed=seed).seed).split("twin")
    problem = problem_for(model, observer, full, Direct(particles=1), abs(stream.key))
    system, interval = model.system, twin.interval or problem.stepper.settings.macro_step
    if interval is None:
        raise InputError("To simulate a program, set twin.interval or dynamics.macro_step.")
    count = int(twin.duration / interval * (1 + 1e-9)) if twin.duration else _USUAL_ROWS
    if (
        not 0 < count * system.slow.size <= _MOST_VALUES
        or interval > MOST_STEPS * problem.stepper.step
    ):
        raise InputError(
            f"twin.duration and twin.interval give {count:,} rows. Choose them for at least one "
            f"row, at most {_MOST_VALUES:,} values and at most {MOST_STEPS:,} steps a row."
        )

    if warning := spread_warning(problem.stepper, interval):
        logging.getLogger("dask_hhpf").warning(warning)
    elapsed = interval * np.arange(1, count + 1)
    times, clock = (
        add_time(system.start, elapsed, system.time_unit),
        system.forcing.origin + elapsed,
    )
    require_whole_steps(problem.stepper, elapsed, times)
    system.forcing.require_covered(clock[-1])
    truth, exact = np.empty((count, system.slow.size)), np.empty((count, observer.size))
    shard, anything = problem.prior(0, 1), np.ones(observer.size)
    for number in range(count):
        readings = Readings(
            problem, Row(number, interval, anything, _VAGUE * anything, clock[number])
        )
        try:
            with np.errstate(all="ignore"):
                moved, _ = propagate(shard, readings, 1)
        except InputError:
            raise
        except Exception as error:
            raise RunError(f"The model failed: {describe_failure(error)}") from error
        if moved.failures:
            raise RunError(moved.failures[0])
        if moved.lost.any():
            cure = "Lower dynamics.micro_step or dynamics.macro_step"
            raise RunError(
                f"The simulation became NaN or infinite at time {times[number]}. "
                f"{'Check model.step' if problem.stepper.is_fixed else cure}, and run "
                "`dask-hhpf check`."
            )
        shard = moved.shard
        truth[number], exact[number] = shard.slow[0], moved.predicted.mean[0]

    generator = np.random.default_rng(abs(stream.split("error").key))
    read = _readings(observer, exact, clock, interval, generator)
    if observer.periods is not None:
        read = np.where(observer.periods > 0, read % np.maximum(observer.periods, 1e-300), read)
    settings = {"seed": seed, "model": identity.model_table(model), "sensor": dict(sensor)}
    result = xr.Dataset(
        {"truth": (("time", "slow"), truth), "observation": (("time", "observed"), read)},
        {"time": times, "slow": system.names, "observed": observer.names},
        {"configuration": json.dumps(identity.plain(settings)), "versions": identity.versions()},
    )
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="twin")
    return result


def _readings(
    observer: Observer,
    exact: np.ndarray,
    clock: np.ndarray,
    interval: float,
    generator: np.random.Generator,
) -> np.ndarray:
    """Draws about the sensor's `exact` values, which for a lognormal error are logarithms."""
    span = interval if observer.increments else 1.0
    if observer.own_law:
        variance = None if observer.likelihood else span * observer.variance
        return inversion.draw(observer.own_law, exact, variance, clock, interval, generator)
    if observer.is_count:
        return measurement.draw(observer.error, exact, None, observer.shape, generator)
    if observer.covariance is not None:
        errors = generator.standard_normal(exact.shape) @ np.linalg.cholesky(observer.covariance).T
    else:
        law = observer.error, np.zeros_like(exact), observer.variance, observer.shape
        errors = measurement.draw(*law, generator)
    read = exact + errors * span**0.5
    return np.exp(read) if observer.error == "lognormal" else read
