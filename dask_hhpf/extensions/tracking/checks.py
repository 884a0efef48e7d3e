"""Refuse to track numbers that a run could not learn."""

from collections.abc import Sequence

import numpy as np

from dask_hhpf.dynamics.closure.stepper import ClosureStepper
from dask_hhpf.dynamics.parameters import ParticleParameters
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.extensions.tracking.ranges import NOISE, VARIANCE, Ranges, name_of
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.entries import taken_of
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.prior_function import Sampler
from dask_hhpf.system.system import System

_USE_FIT = "Estimate it with `fit`."


def functions_of(problem: Problem) -> list[StateFunction]:
    """The model's and the sensor's."""
    sensor = problem.observer.function
    return problem.system.functions() + ([sensor] if sensor else [])


def taken_by_prior(system: System) -> set[str]:
    """The parameters of a prior that is a function."""
    prior = system.slow.members
    return set(prior.keywords.constants) if isinstance(prior, Sampler) else set()


def require_trackable_variance(sensor: Sensor, ranges: Ranges) -> None:
    is_at_row_time = not (sensor.increments or sensor.window)
    if not (sensor.is_additive and is_at_row_time and ranges[VARIANCE][0] > 0):
        raise InputError(
            f"track: {VARIANCE} needs a range above 0, and an error that is added to a reading at "
            f"the row's time. {_USE_FIT}"
        )


def require_trackable(problem: Problem, ranges: Ranges) -> None:
    if NOISE in ranges:
        noise = problem.system.slow.noise
        is_one_number = not noise.bandwidth and not np.ptp(noise.variance)
        if not (is_one_number and noise.variance[0] > 0 and ranges[NOISE][0] >= 0):
            raise InputError(
                f"track: {NOISE} must be one number above 0, with no negative bound. {_USE_FIT}"
            )
    method = problem.filter
    if not method.capabilities.assimilates:  # A forecast's model may have no use for some.
        return
    law = problem.observer.law
    trackable = _single_parameters(problem)
    for column in ranges.parameter_columns:
        key = ranges.keys[column]
        if name_of(key) in law.parameters:
            raise InputError(f"track: {key} enters the sensor's own law. {_USE_FIT}")
        if name_of(key) not in trackable:
            hint = nearest(key, [*(f"model.{name}" for name in trackable), NOISE, VARIANCE])
            raise InputError(
                f"track: {key} is not a number in model.parameters that a function takes by name. "
                f"Make it one, or estimate it with `fit`. {hint}"
            )
    if method.capabilities.has_equal_weights and not problem.observer.has_stand_in:
        raise method.refusal("sensor.likelihood alone to track by", "Give sensor.variance too.")


def _single_parameters(problem: Problem) -> list[str]:
    """Those that are one number, and that something takes."""
    system = problem.system
    taken = {name for function in functions_of(problem) for name in function.keywords.constants}
    taken |= taken_by_prior(system)
    return [
        name
        for name, value in system.forcing.parameters.items()
        if (name in taken or system.program) and np.size(value) == 1
    ]


def require_one_closure(problem: Problem, ends: Sequence[ParticleParameters]) -> None:
    """A closure is learned once, so the fast scale's effect must be the same for all values.

    `ends` are those of two particles, one low in the ranges and one high.
    """
    stepper = problem.stepper
    if not isinstance(stepper, ClosureStepper):
        return
    x, z = problem.system.probe()
    solvers = [stepper.of_particles(parameters).solver for parameters in ends]
    for function in functions_of(problem):
        if not taken_of(ends[0].names, function.keywords.constants):
            continue
        values = np.array(
            [
                [solver.evaluate(function, x, fast, 0) for fast in (z, stepper.typical_fast())]
                for solver in solvers
            ]
        )
        effects = values[:, 0] - values[:, 1]
        rounding = 64 * np.spacing(np.abs(values).max(axis=(0, 1)))
        is_averaged = function.name.startswith("model.fast_") or (
            function.role is Role.DIFFUSION and function.reads_fast
        )
        if is_averaged or (np.ptp(effects, axis=0) > rounding).any():
            raise InputError(
                f"track: in {function.name}, the fast scale's effect depends on a tracked number, "
                'and a closure holds for one value. Set dynamics.kind = "homogenized".'
            )
