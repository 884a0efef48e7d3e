"""Warn of settings that are accepted, but that have nothing to act on in this run."""

import logging
from collections.abc import Iterator

from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.closure.stepper import Closure
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.sensors.laws.additive import StudentT
from dask_hhpf.sensors.laws.user_function import FunctionLaw
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.settings import Settings
from dask_hhpf.system.functions import Role
from dask_hhpf.system.model import Model
from dask_hhpf.system.prior_function import Sampler

_OF_THE_FAST_SCALE = (
    "fast_noise_covariance",
    "fast_diffusion",
    "fast_prior_mean",
    "fast_prior_covariance",
)


def warn_of_idle_settings(
    model: Model, observer: Observer, dynamics: Dynamics, filter: Filter
) -> None:
    """The dynamics and the filter are as the user gave them, with no defaults filled in."""
    found = [
        *_of_model(model, observer),
        *_of_sensor(observer),
        *_of_dynamics(model, dynamics),
        *_of_filter(model, filter),
    ]
    for setting, reason in found:
        logging.getLogger("dask_hhpf").warning("%s has no effect, since %s.", setting, reason)


def _changed(settings: Settings) -> set[str]:
    """The keys whose values are not the defaults."""
    fields = type(settings).model_fields
    return {
        key
        for key, value in settings
        if key in settings.model_fields_set and not _is_default(value, fields[key].default)
    }


def _is_default(value: object, default: object) -> bool:
    return value is default or (isinstance(value, (int, float, str)) and value == default)


def _of_model(model: Model, observer: Observer) -> Iterator[tuple[str, str]]:
    system = model.system
    changed = _changed(model)
    if not system.program:
        for key in sorted(changed & {"timeout", "template", "restart"}):
            yield f"model.{key}", "there is no model.program"
    if "noise_length" in changed and system.slow.noise.is_zero:
        yield "model.noise_length", "there is no model.noise_covariance"
    has_coordinates = model.positions is not None and not isinstance(model.positions, str)
    if "period" in changed and not (has_coordinates or system.layout.is_gridded):
        yield "model.period", "model.positions gives no coordinates"
    if not system.fast:
        for key in sorted(changed.intersection(_OF_THE_FAST_SCALE)):
            yield f"model.{key}", "there are no model.fast_variables"
    if "inputs" not in changed:
        for key in sorted(changed & {"interpolation", "input_format"}):
            yield f"model.{key}", "there are no model.inputs"
    elif not (system.forcing.timings or system.program):
        yield "model.inputs", "nothing takes one of them by name"
    if unused := _unused_parameters(model, observer):
        yield f"{', '.join(unused)} in model.parameters", "no function has such a keyword"


def _unused_parameters(model: Model, observer: Observer) -> list[str]:
    system = model.system
    if system.program:  # It finds them all in its input file.
        return []
    keywords = [function.keywords for function in system.functions()]
    if observer.function:
        keywords.append(observer.function.keywords)
    if isinstance(observer.law, FunctionLaw):
        keywords.append(observer.law.keywords)
    if isinstance(system.slow.members, Sampler):
        keywords.append(system.slow.members.keywords)
    taken = {name for each in keywords for name in each.constants}
    return [repr(name) for name in model.parameters if name not in taken]


def _of_sensor(observer: Observer) -> Iterator[tuple[str, str]]:
    changed = _changed(observer.operator.sensor)
    if "degrees_of_freedom" in changed and not isinstance(observer.law, StudentT):
        yield "sensor.degrees_of_freedom", 'sensor.error is not "student-t"'
    if "positions" in changed and observer.operator.system.space is None:
        yield "sensor.positions", "there are no model.positions"


def _of_dynamics(model: Model, dynamics: Dynamics) -> Iterator[tuple[str, str]]:
    """Settings for a fast scale are left alone, so that one file can serve several models."""
    functions = model.system.functions()
    if dynamics.batch and isinstance(dynamics, Closure):
        yield "dynamics.batch", "a closure is learned in batches of its own"
    elif dynamics.batch and not any(f.role is Role.STEP and not f.is_compiled for f in functions):
        yield "dynamics.batch", "the model has no step in the NumPy form"
    if dynamics.integrator == "euler" and not any(f.role is Role.DRIFT for f in functions):
        yield "dynamics.integrator", "the model has no drift to integrate"


def _of_filter(model: Model, filter: Filter) -> Iterator[tuple[str, str]]:
    system = model.system
    if filter.noise_inflation != 1 and not (system.slow.has_noise or system.fast):
        yield "filter.noise_inflation", "there is no model.noise_covariance or model.diffusion"
