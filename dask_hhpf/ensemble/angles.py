"""Variables that are read as angles, and whose whole turns make no difference to the model.

Their particles are kept within half a turn of one point, so that means and spreads make sense.
"""

import numpy as np

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.operators.base import AngleColumns
from dask_hhpf.sensors.rows import wrapped
from dask_hhpf.system.functions import Role


def angles_of(stepper: Stepper, observer: Observer) -> AngleColumns | None:
    """Those without bounds, if a trial shows that no function of the model minds their turns."""
    system = stepper.system
    read = observer.angle_columns()
    if read is None or system.program:
        return None
    is_free = ~np.isin(read.variables, system.bounds.columns)
    if not is_free.any():
        return None
    outputs = None if read.outputs is None else read.outputs[is_free]
    angles = AngleColumns(read.variables[is_free], read.periods[is_free], outputs)

    x, z = system.probe()
    turns = np.zeros(system.slow.size)
    turns[angles.variables] = angles.periods
    # Some turn further than others, so that a coupling through their differences shows.
    turned = x + turns * (1 + (np.arange(len(x))[:, None] + np.arange(len(turns))) % 3)
    solver = stepper.at(system.forcing.origin, stepper.step).solver
    for function in system.functions():
        here = solver.evaluate(function, x, z, 0)
        there = solver.evaluate(function, turned, z, 0)
        is_state = function.role is Role.STEP and function is system.slow.drift
        gap = wrapped(there - here, turns if is_state else None)
        tolerance = np.finfo(stepper.dtype).eps ** 0.5 * np.abs(here).max(axis=0)
        if not (np.abs(gap) <= tolerance).all():
            return None
    return angles
