"""Whether each NumPy function of a model could be compiled, and what that would gain."""

import time
from collections.abc import Callable

import numpy as np

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.dynamics.checks.traces import verify_traces
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.functions import StateFunction

_MOST_TRIED = 2000  # Variables. A larger model has too many operations, and is slow to say so.
_MOST_VALUES = 2**16
_CALLS = 5


def gain_of_compiling(stepper: Stepper, function: StateFunction) -> str:
    """A sentence, for a function in the NumPy form."""
    system = stepper.system
    size = system.slow.size + system.fast_size
    if size > _MOST_TRIED:
        return f"{function.name} is too large to be traced."
    compiled = function.private()
    try:
        compiled.traced = function.trace()
        compiled.is_compiled = True
        verify_traces(stepper, [compiled])
    except InputError as refusal:
        return (
            str(refusal)
            .removesuffix(" Or remove hh.compiled.")
            .removesuffix(" Remove hh.compiled.")
        )
    count = max(min(stepper.particles, _MOST_VALUES // size), 1)
    x = stepper.slow_prior(Stream(0), count)
    z = stepper.fast_prior(Stream(1), count, 1, system.fast_size)[:, 0]
    before = _seconds(lambda: stepper.solver.sample(function, x, z, Stream(2)))
    after = _seconds(lambda: stepper.solver.sample(compiled, x, z, Stream(2)))
    return (
        f"{function.name} would compile with @hh.compiled, and a call for {count:,} particles is "
        f"then {before / after:.1f} times as fast."
    )


def _seconds(call: Callable[[], np.ndarray]) -> float:
    """The least of a few calls."""
    times = []
    for _ in range(_CALLS):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)
