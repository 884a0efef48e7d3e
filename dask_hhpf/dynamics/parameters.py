"""Numbers of the model or the sensor that differ from particle to particle."""

import logging
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dask_hhpf.kernels.lanes import Lanes
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.entries import Constants, Stacking, stacking_by_trial, taken_of
from dask_hhpf.system.functions import Shape, StateFunction
from dask_hhpf.system.system import System

Shapes = Mapping[str, Shape]


class ParticleParameters(NamedTuple):
    """Some particles' `values` of the parameters `names`, a column for each."""

    names: list[str]
    values: np.ndarray
    #: By function, how a particle's value is shaped for it to take all of them at once.
    shapes: Shapes


class ParticleValues(NamedTuple):
    """All that may differ. The variances have one column, or one for each variable or output."""

    parameters: ParticleParameters | None = None
    noise_variance: np.ndarray | None = None  # In place of the slow noise's.
    error_variance: np.ndarray | None = None  # In place of the sensor's, and no less than that.
    #: Whole numbers in two columns: each particle's slot, and its member of the inputs.
    members: np.ndarray | None = None
    #: Those that the sensor's own law takes, stacked as it takes them.
    law_parameters: Constants | None = None

    def besides(self, other: "ParticleValues") -> "ParticleValues":
        """With the other's, where it has none."""
        given = {name: value for name, value in self._asdict().items() if value is not None}
        return other._replace(**given)


def shapes_for(
    functions: Iterable[StateFunction],
    names: list[str],
    values: np.ndarray,
    lanes: Lanes,
    system: System,
) -> Shapes:
    """Found by trial, with `values` for the system's probed states.

    A function that has no shape is called for one particle at a time.
    """
    shapes: dict[str, Shape] = {}
    for function in functions:
        taken = taken_of(names, function.keywords.constants)
        if not taken:
            continue
        if (shape := shape_for(function, names, values, lanes, system)) is not None:
            shapes[function.name] = shape
            continue
        logging.getLogger("dask_hhpf").warning(
            "%s is called for one particle at a time, which is slow, since it cannot take a value "
            "of %s for each. %s",
            function.name,
            " and ".join(taken),
            "Use that in arithmetic, np.where and NumPy's functions alone."
            if function.fills_out
            else "Write it for an array of shape (particles, 1), or of (particles,).",
        )
    return shapes


def shape_for(
    function: StateFunction, names: list[str], values: np.ndarray, lanes: Lanes, system: System
) -> Shape | None:
    """How it takes many particles' values at once, if it can."""
    if function.takes_in_lanes(lanes, names):
        return "lanes"
    if function.fills_out or any(np.ndim(function.keywords.constants.get(n, 0)) for n in names):
        return None
    x, z = system.probe()
    now = system.forcing.clock(np.array(system.forcing.origin), 0.01)

    def result(rows: slice, stacking: Stacking | None) -> np.ndarray:
        assigned = function.private()
        assigned.assign(names, values[rows], stacking)
        with np.errstate(all="ignore"):
            return np.asarray(assigned(x[rows], z[rows], now, Stream(0, rows.start)))

    return stacking_by_trial(result, len(x), names)
