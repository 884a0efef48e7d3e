"""How fast a model's errors grow: its Lyapunov spectrum."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.api.lyapunov.tangents import Bundle, kaplan_yorke
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.checks.reduction import compare
from dask_hhpf.dynamics.closure.stepper import Closure, ClosureStepper
from dask_hhpf.dynamics.homogenized import Homogenized
from dask_hhpf.dynamics.mixing import Mixing
from dask_hhpf.engine.blas import one_blas_thread
from dask_hhpf.engine.compute import Compute
from dask_hhpf.errors import InputError, RunError
from dask_hhpf.filters.direct import Direct
from dask_hhpf.kernels.random import Stream
from dask_hhpf.run.closures import provide_fit
from dask_hhpf.run.setup import MOST_STEPS, no_observer, problem_for, require
from dask_hhpf.sections import Lyapunov
from dask_hhpf.system.functions import describe_failure
from dask_hhpf.system.model import Model

_USUAL_STEPS = 20_000
_USUAL_ROWS = 1000
_BATCHES = 10
_MOST_BY_DEFAULT = 100
_MOST_VALUES = 10**8


def lyapunov(
    model: Model,
    *,
    duration: float | None = None,
    count: int | None = None,
    interval: float | None = None,
    spin_up: float | None = None,
    dynamics: Dynamics | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """The `count` largest `exponents`, with `standard_error`, `dimension` and `doubling_time`.

    They are means over `duration`, after `spin_up`; `finite_time_exponents` are over each
    `interval`. With a fast scale they are the averaged model's, unless `dynamics` is `Full()`.
    """
    request = Lyapunov(duration=duration, count=count, interval=interval, spin_up=spin_up)
    observer = no_observer(model)
    system = model.system
    require("dynamics", dynamics := dynamics or Homogenized(), Dynamics, "Full()")
    if out is not None:
        store.check_writable(out, overwrite=overwrite)
    if system.program and system.program.restart:
        raise InputError(
            "The exponents need the whole state, and model.restart hides a part of it. Put that "
            "into the program's input and output."
        )
    if type(dynamics) is Homogenized and system.fast and not system.slow.has_stepper:
        dynamics = Closure(**dict(dynamics))  # A window's average is too rough to differentiate.
    size = system.slow.size + system.fast_size * (not isinstance(dynamics, Closure))
    count = request.count or min(size, _MOST_BY_DEFAULT)
    if count > size or count * size > _MOST_VALUES:
        raise InputError(
            f"count = {count} is too many for {size:,} variables. Give at most "
            f"{min(size, _MOST_VALUES // size):,}."
        )
    dynamics = dynamics.model_copy(update={"precision": "float64"})
    if isinstance(dynamics, Homogenized):
        dynamics = dynamics.model_copy(update={"replicas": 1})
    problem = problem_for(model, observer, dynamics, Direct(particles=count + 1, jitter=0), seed)
    stepper = problem.stepper
    if not np.isfinite(stepper.step):
        raise InputError("A program's exponents need a step. Set dynamics.macro_step.")
    steps = max(round(request.duration / stepper.step), 1) if request.duration else _USUAL_STEPS
    each = max(
        round(request.interval / stepper.step) if request.interval else steps // _USUAL_ROWS, 1
    )
    before = max(
        steps // 10 if request.spin_up is None else round(request.spin_up / stepper.step), 2
    )
    if not each <= steps <= 10 * MOST_STEPS:
        raise InputError(
            f"The duration is {steps:,} steps. Make it at least one interval, and at most "
            f"{10 * MOST_STEPS:,} steps."
        )
    origin = system.forcing.origin
    system.forcing.require_covered(origin, origin + (before + steps) * stepper.step)
    with Compute("threads") as compute:
        provide_fit(problem, model, compute)
    if isinstance(stepper, ClosureStepper):
        _warn_if_doubtful(stepper)
        stepper.adopt(stepper.fit._replace(fluctuation=None))
        stepper.falls_back = False
        stepper.mixing = Mixing.none()

    try:
        with one_blas_thread():
            bundle = Bundle(stepper, count, Stream(problem.seed).split("lyapunov"))
            bundle.settle(before // 2)
            bundle.growths(before - before // 2)
            rates = np.array([bundle.growths(each) for _ in range(steps // each)]) / (
                each * stepper.step
            )
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(f"The model failed: {describe_failure(error)}") from error
    times = origin + stepper.step * (before + each * np.arange(1, len(rates) + 1))
    result = _spectrum(rates, times, is_whole=count == size)
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="lyapunov")
    return result


def _warn_if_doubtful(stepper: ClosureStepper) -> None:
    log = logging.getLogger("dask_hhpf")
    if warning := stepper.variance_warning():
        log.warning("%s", warning)
    with np.errstate(all="ignore"):
        comparison = compare(stepper)
    if comparison and comparison.excess > 1:
        log.warning(
            "The closure parts from the full model in %s within %d steps, so its exponents may "
            'say little of that. Raise dynamics.trajectories, or set dynamics.kind = "full".',
            stepper.system.names[comparison.variable],
            comparison.steps,
        )


def _spectrum(rates: np.ndarray, times: np.ndarray, is_whole: bool) -> xr.Dataset:
    rates = rates[:, np.argsort(-rates.mean(axis=0), stable=True)]
    exponents = rates.mean(axis=0)
    batches = np.array_split(rates, min(_BATCHES, len(rates)))
    with np.errstate(invalid="ignore", divide="ignore"):
        error = np.std([batch.mean(axis=0) for batch in batches], axis=0) / np.sqrt(
            len(batches) - 1
        )
    dimension = kaplan_yorke(exponents)
    if np.isnan(dimension) and is_whole:
        dimension = float(len(exponents))
    elif np.isnan(dimension):
        logging.getLogger("dask_hhpf").info("The dimension needs more exponents: raise `count`.")
    variables: dict[str, Any] = {
        "exponents": ("index", exponents),
        "standard_error": ("index", error),
        "finite_time_exponents": (("time", "index"), rates),
        "dimension": dimension,
        "doubling_time": np.log(2) / exponents[0] if exponents[0] > 0 else np.inf,
    }
    return xr.Dataset(variables, {"time": times, "index": np.arange(1, len(exponents) + 1)})
