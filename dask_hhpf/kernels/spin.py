"""Wait for another thread without Python's lock, and without letting the core fall asleep."""

import numpy as np
from numba import types

from dask_hhpf.kernels.cache import kernel

_give_way = types.ExternalFunction("sched_yield", types.int32())  # POSIX only.


@kernel
def spin(counter: np.ndarray, seen: int, tries: int) -> None:
    """Until `counter[0]` is no longer `seen`. Any other thread that is ready runs first."""
    for _ in range(tries):
        if counter[0] != seen:
            return
        _give_way()
