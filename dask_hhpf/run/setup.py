"""Check the user's model, sensor, dynamics and filter against each other, and bind them."""

import logging
from typing import Any

from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.homogenized import Homogenized
from dask_hhpf.ensemble.problem import Filter, Problem
from dask_hhpf.errors import InputError
from dask_hhpf.extensions.tracking.checks import Ranges, suited_dynamics, tracked_in
from dask_hhpf.filters.registry import default_filter
from dask_hhpf.sections import Seed
from dask_hhpf.sensors.field_outputs import FieldOutputs
from dask_hhpf.sensors.sensor import Observer, Outputs, Sensor
from dask_hhpf.system.model import Model
from dask_hhpf.system.priors import Members

MOST_STEPS = 10**7  # Between two rows.
_MOST_SAMPLED = 100_000  # Variables. Beyond, a row's sample would be most of the store.


def require(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be an object such as {example}, not {value!r:.80}.")


def outputs_of(model: Model, sensor: Sensor) -> Outputs:
    require("model", model, Model, "Model(...) or models.lorenz63()")
    require("sensor", sensor, Sensor, "Sensor(variance=1.0)")
    return (FieldOutputs if model.system.fields else Outputs)(sensor, model.system)


def chosen(
    model: Model, sensor: Sensor, dynamics: Dynamics | None, filter: Filter | None
) -> tuple[Dynamics, Filter]:
    dynamics, filter = dynamics or Homogenized(), filter or default_filter(model, sensor)()
    require("dynamics", dynamics, Dynamics, "Homogenized() or Full()")
    require("filter", filter, Filter, "Optimal(particles=100) or Local()")
    if type(filter).assimilate is Filter.assimilate:
        raise InputError(
            f"{type(filter).__name__} has no method assimilate(self, ensemble, readings). Add one."
        )
    return dynamics, filter


def problem_for(
    model: Model,
    observer: Observer,
    dynamics: Dynamics | None,
    filter: Filter | None,
    seed: int,
    track: Ranges | None = None,
) -> Problem:
    dynamics, filter = chosen(model, observer.sensor, dynamics, filter)
    dynamics = suited_dynamics(dynamics, model.system, track or {})
    stepper = dynamics.stepper(model.system, filter.particles, filter.noise_inflation)
    if observer.needs_fast_state and not stepper.tracks_fast:
        raise InputError(
            "The sensor reads the fast scale, and only an error that is added can be averaged over "
            'that. Set dynamics.kind = "full".'
        )
    problem = Problem(stepper, observer, filter, Seed(seed=seed).seed)
    problem.keeps_sample = not model.system.fields and model.system.slow.size <= _MOST_SAMPLED
    problem.filter = filter.bound_to(problem)
    problem.tracked = tracked_in(problem, track or {})
    return problem


def warn_of_few_members(problem: Problem) -> None:
    members, particles = problem.stepper.system.slow.members, problem.filter.particles
    if isinstance(members, Members) and 1 < (count := len(members.slow)) < particles:
        logging.getLogger("dask_hhpf").warning(
            "model.prior has %d members, so the %d particles start as copies of them. Set "
            "filter.particles = %d to use them as they are.",
            *(count, particles, count),
        )
