"""Give closure dynamics their fit: read it from its path, or learn it in parallel and save it."""

import json
import logging
import math
from typing import Any

import numpy as np

from dask_hhpf import store
from dask_hhpf.dynamics.closure import learning
from dask_hhpf.dynamics.closure.homogenizing import Homogenizer
from dask_hhpf.dynamics.closure.stepper import ClosureStepper, Fit
from dask_hhpf.dynamics.mixing import Mixing, measure_mixing
from dask_hhpf.engine.blas import one_blas_thread
from dask_hhpf.engine.compute import Compute
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.kernels.random import Stream
from dask_hhpf.run import provenance, saved_closures
from dask_hhpf.system.model import Model
from dask_hhpf.system.system import System

log = logging.getLogger("dask_hhpf")

_AVERAGING = ("micro_step", "skip", "window", "replicas", "integrator", "fluctuations")
_SECONDS_PER_VALUE = 4e-9  # Of the compiled micro-solver, per fast variable and step.
_NUMPY_SLOWDOWN = 20
_PROBED_VALUES = 2**15  # Fast variables times states, in one task.


def provide_fit(
    problem: FilterProblem, model: Model, compute: Compute, is_told: bool = True
) -> Fit | None:
    stepper = problem.stepper
    if not isinstance(stepper, ClosureStepper):
        return None
    if sensor := problem.observer.function:
        stepper.require_timeless(sensor)
    path = stepper.settings.path
    basis = _basis(problem, model)
    if path and store.exists(path, "closure"):
        fit = saved_closures.read(path, basis, stepper)
        verb = f"read from {path}"
    else:
        if path:
            store.check_writable(path, overwrite=False)
        fit = _learn(problem, stepper, compute)
        verb = "fitted"
        if path:
            store.write_dataset(
                saved_closures.as_dataset(fit, basis), path, overwrite=False, kind="closure"
            )
    stepper.adopt(fit)
    for name, errors in fit.errors.items() if is_told else ():
        log.info(
            "Closure for the %s %s: error %.3g on held-out states, where the micro-solver's "
            "sampling noise alone is about %.3g; it varies by %.3g.",
            *(name, verb, errors["held_out_error"], errors["sampling_noise"], errors["spread"]),
        )
    return fit


def effect_of(problem: FilterProblem) -> dict[str, list[float]]:
    """A few numbers that change when the fast scale's effect does, and so the closure."""
    stepper = problem.stepper
    system = problem.system
    x, z = system.probe()
    fast = system.fast
    assert fast
    values = {
        "epsilon": system.epsilon,
        "noise": fast.noise.signature(),
        "typical": fast.prior_mean,
    }
    for function in [*system.functions(), *filter(None, [problem.observer.function])]:
        if function in (system.slow.drift, problem.observer.function):
            probed = stepper.solver.evaluate(function, x, z, 0)
            typical = stepper.solver.evaluate(function, x, stepper.typical_fast(), 0)
            values[function.name] = probed - typical
        elif function is not system.slow.diffusion or function.reads_fast:
            values[function.name] = function.sample
    return {name: provenance.sketch(value) for name, value in values.items()}


def record_of(fit: Fit) -> str:
    """What a run remembers of its closure."""
    sketch = provenance.sketch(fit.polynomials["drift"].coefficients)
    return json.dumps({"errors": fit.errors, "sketch": sketch})


def _basis(problem: FilterProblem, model: Model) -> dict[str, Any]:
    """What the averages depend on. The slow prior sets the states that functions are probed at."""
    behaviour = provenance.behaviour(model)
    del behaviour["model.noise_covariance"]
    if (sensor := problem.observer.function) and sensor.reads_fast:
        behaviour |= provenance.function_behaviour(sensor)
    settings = {key: value for key, value in problem.stepper.settings if key in _AVERAGING}
    sources = provenance.source_hashes({"model": provenance.model_table(model)})
    return {"behaviour": behaviour, "settings": settings, "sources": sources}


def _sample(context: Any, bounds: tuple[int, int]) -> dict[str, np.ndarray]:
    stepper, sensor = context
    return learning.sample(stepper, sensor, *bounds)


def _probe(_: Any, task: tuple[Any, ...]) -> dict[str, np.ndarray]:
    probe, *arguments = task
    return probe(*arguments)


def _seconds(system: System, micro_steps: float) -> float:
    return (
        micro_steps
        * system.fast_size
        * _SECONDS_PER_VALUE
        * (1 if system.is_compiled else _NUMPY_SLOWDOWN)
    )


def _learn(problem: FilterProblem, stepper: ClosureStepper, compute: Compute) -> Fit:
    settings = stepper.settings
    system = stepper.system
    # A stepper of its own, so that the fit does not depend on the filter's settings.
    trainer = ClosureStepper(
        settings.model_copy(update={"batch": 8}), system, settings.trajectories, 1.0
    )
    mixing = measure_mixing(trainer) if settings.fluctuations else Mixing.none()
    if mixing.matters:
        return _homogenize(problem, mixing, compute)
    if 3 * trainer.skip < mixing.lag or 3 * trainer.window < 2 * mixing.lag:
        trainer.skip = max(trainer.skip, mixing.lag)
        trainer.window = max(trainer.window, 2 * mixing.lag)
    steps = settings.training_steps * (trainer.skip + trainer.window) * settings.replicas
    seconds = _seconds(system, settings.trajectories * steps)
    pool = compute.pool((trainer, problem.observer.function), seconds, seconds)
    size = 8 * math.ceil(settings.trajectories / pool.threads / 8)
    total = settings.trajectories
    bounds = [(first, min(size, total - first)) for first in range(0, total, size)]
    samples = pool.map("train", _sample, bounds)
    with one_blas_thread():
        fit = learning.learn(trainer, problem.observer.operator.points, samples)
    return fit._replace(lengths=(trainer.skip, trainer.window))


def _homogenize(problem: FilterProblem, mixing: Mixing, compute: Compute) -> Fit:
    settings = problem.stepper.settings
    system = problem.system
    rows = 8 * int(np.clip(_PROBED_VALUES // system.fast_size // 8, 1, settings.trajectories * 8))
    exact = settings.model_copy(update={"batch": rows, "precision": "float64"})
    trainer = ClosureStepper(exact, system, max(rows, 8 * settings.trajectories), 1.0)
    trainer.solver.block = rows * settings.replicas
    trainer.solver.pads = False
    seconds = _seconds(system, settings.trajectories * settings.training_steps * 40 * mixing.lag)
    pool = compute.pool(None, seconds, seconds)

    def each(
        probe: Any, stepper: ClosureStepper, x: np.ndarray, stream: Stream
    ) -> dict[str, np.ndarray]:
        tasks = [
            (probe, stepper, x[n : n + rows], Stream(stream.key, n)) for n in range(0, len(x), rows)
        ]
        parts = pool.map("train", _probe, tasks)
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    diffusion = np.zeros(system.slow.size)
    diffusion[mixing.variables] = mixing.diffusion
    with one_blas_thread(), np.errstate(all="ignore"):
        observer = problem.observer
        return Homogenizer(trainer, observer.function, observer.operator.points, each).fit(
            mixing.lag, diffusion
        )
