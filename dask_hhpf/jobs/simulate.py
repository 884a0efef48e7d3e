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
from dask_hhpf.filters.direct import Direct
from dask_hhpf.kernels.random import Stream
from dask_hhpf.models.functions import describe_failure
from dask_hhpf.models.model import Model
from dask_hhpf.models.sensor import Observer, Sensor
from dask_hhpf.observations import add_time
from dask_hhpf.sections import Seed, Twin

_USUAL_ROWS = 320
_MOST_VALUES = 10**8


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
    if callable(observer.error) or np.isnan(observer.variance).any():
        raise InputError('To simulate, set sensor.variance and a "gaussian" or "student-t" error.')
    require("dynamics", dynamics := dynamics or Full(), Dynamics, "Full()")
    full = Full(**{k: getattr(dynamics, k) for k in ("macro_step", "micro_step", "integrator")})
    stream = Stream(Seed(seed=seed).seed).split("twin")
    problem = problem_for(model, observer, full, Direct(particles=1), abs(stream.key))
    system, interval = model.system, twin.interval or problem.stepper.settings.macro_step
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
    times = add_time(system.start, interval * np.arange(1, count + 1), system.time_unit)
    truth, exact = np.empty((count, system.slow.size)), np.empty((count, observer.size))
    shard, anything = problem.prior(0, 1), np.ones(observer.size)
    for number in range(count):
        readings = Readings(problem, Row(number, interval, anything, anything))
        try:
            with np.errstate(all="ignore"):
                moved, _ = propagate(shard, readings, 1)
        except InputError:
            raise
        except Exception as error:
            raise RunError(f"The model failed: {describe_failure(error)}") from error
        if moved.lost.any():
            raise RunError(
                f"The simulation became NaN or infinite at time {times[number]}. Lower "
                "dynamics.micro_step or dynamics.macro_step, and run `dask-hhpf check`."
            )
        shard = moved.shard
        truth[number], exact[number] = shard.slow[0], moved.predicted.mean[0]

    errors = _errors(observer, count, stream) * (interval**0.5 if observer.increments else 1.0)
    settings = {"seed": seed, "model": identity.model_table(model), "sensor": dict(sensor)}
    result = xr.Dataset(
        {"truth": (("time", "slow"), truth), "observation": (("time", "observed"), exact + errors)},
        {"time": times, "slow": system.names, "observed": observer.names},
        {"configuration": json.dumps(identity.plain(settings)), "versions": identity.versions()},
    )
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="twin")
    return result


def _errors(observer: Observer, count: int, stream: Stream) -> np.ndarray:
    generator, shape = np.random.default_rng(abs(stream.split("error").key)), (count, observer.size)
    if observer.covariance is not None:
        return generator.standard_normal(shape) @ np.linalg.cholesky(observer.covariance).T
    if observer.is_gaussian:
        return generator.standard_normal(shape) * np.sqrt(observer.variance)
    freedom = observer.degrees_of_freedom
    return generator.standard_t(freedom, shape) * np.sqrt(observer.variance * (1 - 2 / freedom))
