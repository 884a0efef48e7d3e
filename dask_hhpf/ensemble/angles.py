"""Variables that are read as angles, and whose whole turns make no difference to the model.

Their particles are kept within half a turn of one point, so that means and spreads make sense.
"""

from typing import NamedTuple

import numpy as np

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.sensors.sensor import Observer
from dask_hhpf.system.functions import Role


class Angles(NamedTuple):
    outputs: np.ndarray  # The observer's columns.
    variables: np.ndarray
    periods: np.ndarray


def wrapped(residual: np.ndarray, periods: np.ndarray | None) -> np.ndarray:
    """The short way round, where the period is not 0."""
    if periods is None:
        return residual
    return residual - periods * np.round(residual / np.where(periods > 0, periods, np.inf))


def angles_of(stepper: Stepper, observer: Observer) -> Angles | None:
    system = stepper.system
    if observer.periods is None or not observer.reads_variables or system.program:
        return None
    outputs = np.flatnonzero(observer.periods)
    outputs = outputs[~np.isin(observer.columns[outputs], system.bounds.columns)]
    variables, periods = observer.columns[outputs], observer.periods[outputs]
    (x, z), turns = system.probe(), np.zeros(system.slow.size)
    turns[variables] = periods
    # Some turn while others do not, so that a coupling through their differences shows.
    turned = x + turns * (1 + (np.arange(len(x))[:, None] + np.arange(len(turns))) % 3)
    solver = stepper.at(system.forcing.origin, stepper.step).solver
    for function in system.functions():
        here, there = (solver.evaluate(function, state, z, 0) for state in (x, turned))
        is_state = function.role is Role.STEP and function is system.slow.drift
        gap = wrapped(there - here, turns if is_state else None)
        tolerance = np.finfo(stepper.dtype).eps ** 0.5 * np.abs(here).max(axis=0)
        if not (np.abs(gap) <= tolerance).all():
            return None
    return Angles(outputs, variables, periods) if outputs.size else None
