"""Find how a function takes what differs from particle to particle, for all of them at once."""

import itertools
from collections.abc import Callable, Mapping

import numpy as np

from dask_hhpf.system.entries import PARAMETER_SHAPES
from dask_hhpf.system.keywords import MEMBER

_OF_SLOTS = ((), (1,), (1, 1), (1, 1, 1))

Shapes = dict[str, tuple[int, ...]]
# The function's result for some of the tried states, with these values of its keywords.
Trial = Callable[[slice, Mapping[str, object]], np.ndarray]


def shapes_by_trial(trial: Trial, values: Mapping[str, np.ndarray], axes: int) -> Shapes | None:
    """`values` has a number for each tried state. None if it needs plain numbers.

    Of the shapes that will do, one is preferred that goes with a state of so many `axes`.
    """
    count = len(next(iter(values.values())))
    singles = [slice(row, row + 1) for row in range(count)]
    preferred = sorted(PARAMETER_SHAPES, key=lambda shape: len(shape) != axes)
    of_series = preferred if values.keys() - {MEMBER} else [()]
    of_slots = _OF_SLOTS if MEMBER in values else [()]
    for series, slots in itertools.product(of_series, of_slots):
        shapes: Shapes = {name: slots if name == MEMBER else series for name in values}
        shaped = {name: values[name].reshape(-1, *shapes[name]) for name in values}
        try:
            at_once = trial(slice(0, count), shaped)
            singly = np.concatenate(
                [trial(row, {name: each[row] for name, each in shaped.items()}) for row in singles]
            )
        except Exception:  # It cannot take that shape.
            continue
        rounding = 1e-12 * np.abs(np.nan_to_num(singly)).max()
        if at_once.shape == singly.shape and np.allclose(at_once, singly, 0, rounding, True):
            return shapes
    return None
