"""Tell a function that is written for one particle, and try it in plain Python."""

import dis
import inspect
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dask_hhpf.kernels.draws import Draws, Size


def required_arguments(function: Callable[..., Any]) -> list[str]:
    """Its positional arguments that have no default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return ["x"]
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return [p.name for p in parameters if p.default is p.empty and p.kind in positional]


def fills_out(function: Callable[..., Any], has_fast: bool) -> bool:
    """Its `out` may have another name. Then (x, z) is told from (x, out) by returning a value."""
    names = required_arguments(function)
    if "out" in names or len(names) != 2 or not has_fast:
        return "out" in names or len(names) > 1
    if not inspect.isfunction(function):
        return False
    steps = pairwise(dis.get_instructions(function))
    return not any(
        step.opname == "RETURN_VALUE" and before.opname != "LOAD_CONST" for before, step in steps
    )


class Assignments:
    """Stands in for `out` when a compiled function is tried in plain Python."""

    def __init__(self, size: int, count: int) -> None:
        self.values = np.zeros((size, count))
        self.times = np.zeros(size, int)

    def __len__(self) -> int:
        return len(self.times)

    def __setitem__(self, index: int, value: float | np.ndarray) -> None:
        self.values[index] = value
        self.times[index] += 1

    def __getitem__(self, index: int) -> None:
        raise TypeError("`out` cannot be read; add up in a local variable and assign it once")


class OneParticleDraws(Draws):
    """Stands in for `random` then."""

    def multinomial(self, n: ArrayLike, pvals: Any, size: Size = None) -> Any:
        return tuple(self.by_category(n, pvals, size))


class Variable(np.ndarray):
    """One variable of several particles that, like a number, is never changed in place."""

    def _not_in_place(self, other: object) -> Any:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = _not_in_place
