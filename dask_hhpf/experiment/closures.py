"""Give closure dynamics their fit: read it from its path, or learn it in parallel and save it."""

import json
import logging
import math
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.cluster.compute import Compute
from dask_hhpf.dynamics import learning
from dask_hhpf.dynamics.closure import ClosureStepper, Fit
from dask_hhpf.dynamics.regression import Polynomial
from dask_hhpf.engine.blas import one_blas_thread
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.experiment import identity
from dask_hhpf.models.model import Model

log = logging.getLogger("dask_hhpf")

_AVERAGING = ("micro_step", "skip", "window", "replicas", "integrator")
_SECONDS_PER_VALUE = 4e-9  # Of the compiled micro-solver, per fast variable and step.
_NUMPY_SLOWDOWN = 20


def provide_fit(problem: Problem, model: Model, compute: Compute) -> Fit | None:
    stepper = problem.stepper
    if not isinstance(stepper, ClosureStepper):
        return None
    if sensor := problem.observer.function:
        stepper.require_timeless(sensor)
    path, basis = stepper.settings.path, _basis(problem, model)
    if path and store.exists(path, "closure"):
        stepper.fit, verb = _read(path, basis), f"read from {path}"
    else:
        if path:
            store.check_writable(path, overwrite=False)
        stepper.fit, verb = _learn(problem, stepper, compute), "fitted"
        if path:
            store.write_dataset(_dataset(stepper.fit, basis), path, overwrite=False, kind="closure")
    for name, errors in stepper.fit.errors.items():
        log.info(
            "Closure for the %s %s: error %.3g on held-out states, of which %.3g is the "
            "micro-solver's sampling noise; it varies by %.3g.",
            *(name, verb, errors["held_out_error"], errors["sampling_noise"], errors["spread"]),
        )
    return stepper.fit


def record_of(fit: Fit) -> str:
    """What a run remembers of its closure."""
    sketch = identity.sketch(fit.polynomials["drift"].coefficients)
    return json.dumps({"errors": fit.errors, "sketch": sketch})


def _basis(problem: Problem, model: Model) -> dict[str, Any]:
    """What the averages depend on. The slow prior sets the states that functions are probed at."""
    behaviour = identity.behaviour(model)
    del behaviour["model.noise_covariance"]
    if (sensor := problem.observer.function) and sensor.reads_fast:
        behaviour |= identity.function_behaviour(sensor)
    settings = {key: getattr(problem.stepper.settings, key) for key in _AVERAGING}
    sources = identity.source_hashes({"model": identity.model_table(model)})
    return {"behaviour": behaviour, "settings": settings, "sources": sources}


def _sample(context: Any, bounds: tuple[int, int]) -> dict[str, np.ndarray]:
    stepper, sensor = context
    return learning.sample(stepper, sensor, *bounds)


def _learn(problem: Problem, stepper: ClosureStepper, compute: Compute) -> Fit:
    settings, system = stepper.settings, stepper.system
    # A stepper of its own, so that the fit does not depend on the filter's settings.
    trainer = ClosureStepper(
        settings.model_copy(update={"batch": 8}), system, settings.trajectories, 1.0
    )
    steps = settings.training_steps * (settings.skip + settings.window) * settings.replicas
    seconds = settings.trajectories * steps * system.fast_size * _SECONDS_PER_VALUE
    seconds *= 1 if system.is_compiled else _NUMPY_SLOWDOWN
    pool = compute.pool((trainer, problem.observer.function), seconds, seconds)
    size = 8 * math.ceil(settings.trajectories / pool.threads / 8)
    total = settings.trajectories
    bounds = [(first, min(size, total - first)) for first in range(0, total, size)]
    samples = pool.map("train", _sample, bounds)
    with one_blas_thread():
        return learning.learn(trainer, problem.observer.all_points, samples)


def _dataset(fit: Fit, basis: dict[str, Any]) -> xr.Dataset:
    variables: dict[str, Any] = {"low": ("slow", fit.low), "high": ("slow", fit.high)}
    for name, polynomial in fit.polynomials.items():
        output, term = f"{name}_output", f"{name}_term"
        dimensions = (output, f"{name}_input"), term, term, (output, term)
        for field, dims, values in zip(Polynomial._fields, dimensions, polynomial, strict=True):
            variables[f"{name}_{field}"] = dims, values
    return xr.Dataset(
        variables, attrs={"basis": json.dumps(basis), "errors": json.dumps(fit.errors)}
    )


def _read(path: str, basis: dict[str, Any]) -> Fit:
    saved = store.open_run(path)
    stored, errors = json.loads(saved.attrs["basis"]), json.loads(saved.attrs["errors"])
    if "sensor.function" not in basis["behaviour"]:  # A fitted sensor may go unused.
        stored["behaviour"].pop("sensor.function", None)
    changes = identity.changed_behaviour(stored["behaviour"], basis["behaviour"])
    changes += identity.changed_sources(stored["sources"], basis["sources"])
    for key, value in stored["settings"].items():
        changes += [f"dynamics.{key} was {value}"] * (basis["settings"][key] != value)
    identity.refuse(
        changes,
        f"The closure in {path} was fitted to something else",
        "Give another dynamics.path, or delete that one, to fit anew.",
    )
    polynomials = {
        name: Polynomial(*(saved[f"{name}_{field}"].values for field in Polynomial._fields))
        for name in errors
    }
    return Fit(saved["low"].values, saved["high"].values, polynomials, errors)
