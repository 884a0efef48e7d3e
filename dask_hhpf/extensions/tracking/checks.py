"""Bind the numbers that a run is to track, and refuse those that it could not learn."""

from collections.abc import Mapping

import numpy as np

from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.closure.stepper import ClosureStepper
from dask_hhpf.dynamics.tracked import NOISE, VARIANCE, Tracked
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.system import System

Ranges = Mapping[str, tuple[float, float]]
_USE_FIT = "Estimate it with `fit`."


def suited_sensor(sensor: Sensor, ranges: Ranges) -> Sensor:
    """With the least variance that is tracked, to which each particle adds its own."""
    if VARIANCE not in ranges:
        return sensor
    if not sensor.is_additive or sensor.increments or sensor.window or ranges[VARIANCE][0] <= 0:
        raise InputError(
            f"track: {VARIANCE} needs a range above 0, and an error that is added to a reading at "
            f"the row's time. {_USE_FIT}"
        )
    return sensor.model_copy(update={"variance": ranges[VARIANCE][0]})


def suited_dynamics(dynamics: Dynamics, system: System, ranges: Ranges) -> Dynamics:
    """A linear model's exact transition would hold for one value only."""
    if system.drift_matrix is None or not ranges.keys() - {VARIANCE}:
        return dynamics
    if dynamics.integrator == "exact":
        raise InputError('track cannot use dynamics.integrator = "exact". Remove that setting.')
    rate = np.abs(ranges.get("model.drift", 0.0)).max()
    step = min(system.macro_step or np.inf, 0.3 / rate if rate else np.inf)
    settings = {
        "integrator": dynamics.integrator or "strang",
        "macro_step": dynamics.macro_step or step,
    }
    return dynamics.model_copy(update=settings)


def tracked_in(problem: Problem, ranges: Ranges) -> Tracked | None:
    if not ranges:
        return None
    system, observer, method = problem.stepper.system, problem.observer, problem.filter
    functions = [*system.functions(), *filter(None, [observer.function])]
    taken = {name for function in functions for name in function.keywords.constants}
    parameters = system.forcing.parameters
    names = [
        name
        for name in parameters
        if (name in taken or system.program) and np.size(parameters[name]) == 1
    ]
    for key in ranges.keys() - {NOISE, VARIANCE} if method.learns else ():
        name = key.removeprefix("model.").removeprefix("parameters.")
        if name not in names:
            raise InputError(
                f"track: {key} is not a number in model.parameters that a function takes by name. "
                f"Make it one, or estimate it with `fit`. "
                f"{nearest(key, [*(f'model.{own}' for own in names), NOISE, VARIANCE])}"
            )
        if observer.own_law and name in observer.own_law.keywords.constants:
            raise InputError(f"track: {key} enters the sensor's own law. {_USE_FIT}")
    for key in ranges.keys() & {NOISE, VARIANCE} if method.learns else ():
        if method.unbiased_variance or not method.has_likelihood:
            raise method.refusal(
                f"track for {key}, since only weights can learn a variance",
                f'Set filter.method to "direct" or "optimal". Or: {_USE_FIT}',
            )
    if NOISE in ranges:
        variance = system.slow.noise.variance
        if (
            system.slow.noise.bandwidth
            or np.ptp(variance)
            or not variance[0]
            or ranges[NOISE][0] < 0
        ):
            raise InputError(
                f"track: {NOISE} must be one number above 0, with no negative bound. {_USE_FIT}"
            )
    if method.unbiased_variance and observer.likelihood and np.isnan(observer.variance).any():
        raise method.refusal("sensor.likelihood alone to track by", "Give sensor.variance too.")
    tracked = Tracked(ranges, system, observer.function)
    if isinstance(problem.stepper, ClosureStepper):
        _require_one_closure(problem.stepper, tracked, functions)
    return tracked


def _require_one_closure(
    stepper: ClosureStepper, tracked: Tracked, functions: list[StateFunction]
) -> None:
    x, z = stepper.system.probe()
    solvers = [
        stepper.of_particles(tracked.given(np.full((1, len(tracked.keys)), end))).solver
        for end in (-1, 1)
    ]
    for function in functions:
        if function.keywords.constants.keys().isdisjoint(tracked.names):
            continue
        values = np.array(
            [
                [s.evaluate(function, x, own, 0) for own in (z, stepper.typical_fast())]
                for s in solvers
            ]
        )
        effects, grain = (
            values[:, 0] - values[:, 1],
            64 * np.spacing(np.abs(values).max(axis=(0, 1))),
        )
        is_averaged = function.name.startswith("model.fast_") or (
            function.role is Role.DIFFUSION and function.reads_fast
        )
        if is_averaged or (np.ptp(effects, axis=0) > grain).any():
            raise InputError(
                f"track: in {function.name}, the fast scale's effect depends on a tracked number, "
                'and a closure holds for one value. Set dynamics.kind = "homogenized".'
            )
