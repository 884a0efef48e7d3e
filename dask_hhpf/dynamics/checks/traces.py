"""Check each traced function against its original, on states that the model itself reaches."""

import numpy as np

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.system.functions import StateFunction, describe_failure

_STATES = 24
_STEPS = 8
_LATER = np.array([0.0, 7.0, 61.0, 997.0])  # Steps after the start.


def verify_all(stepper: Stepper, observer: Observer) -> None:
    functions = [*stepper.system.functions(), *filter(None, [observer.function])]
    try:
        verify_traces(stepper, functions)
        _verify_law(stepper, observer)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The model failed in its first steps: {describe_failure(error)}"
        ) from error


def _visited_states(stepper: Stepper) -> tuple[np.ndarray, np.ndarray]:
    """Slow and fast states from the prior, and those some steps later."""
    system = stepper.system
    count = min(_STATES, stepper.particles)
    x = stepper.slow_prior(Stream(0), count)
    z = stepper.fast_prior(Stream(1), count, 1, system.fast_size)
    later_x = x
    later_z = z
    if not system.program and stepper.estimates_fast:
        with np.errstate(all="ignore"):
            later_x, later_z, _ = stepper.run(x, z, stepper.step, _STEPS, Stream(2))
    slow = np.concatenate([x, later_x])
    fast = np.concatenate([z, later_z])[:, 0]
    is_tame = (np.abs(np.hstack([slow, fast])) < 1e30).all(axis=1)
    return slow[is_tame], fast[is_tame]


def verify_traces(stepper: Stepper, functions: list[StateFunction]) -> None:
    """At a few times, if they matter."""
    if not (functions := [function for function in functions if function.traced]):
        return
    x, z = _visited_states(stepper)
    forcing = stepper.system.forcing
    step = min(stepper.step, 1.0) if stepper.system.program else stepper.step
    for function in functions if len(x) else ():
        times = len(_LATER) if function.keywords.varies_in_time else 1
        for time in forcing.origin + step * _LATER[:times]:
            function.verify(stepper.solver.lanes.width, x, z, forcing.clock(np.array(time), step))


def _verify_law(stepper: Stepper, observer: Observer) -> None:
    """A user's own, on what the sensor gives for the prior, with one of those as the reading."""
    if observer.compiled_law is None or not observer.compiled_law.is_users:
        return
    x, z = _visited_states(stepper)
    operator = observer.operator
    outputs = np.zeros((len(x), len(operator.names)))
    if operator.matrix is not None:
        outputs += (operator.matrix @ x.T).T
    if observer.function and len(x):
        outputs += stepper.solver.sample(observer.function, x, z, Stream(3))
    predicted = outputs[:, observer.columns]
    for values in (*predicted[-1:], *np.abs(predicted[:1]).round()):  # The second suits counts.
        observer.compiled_law.verify(
            stepper.solver.lanes.width, values, observer.variance, predicted
        )
