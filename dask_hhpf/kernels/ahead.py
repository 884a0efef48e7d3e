"""Compile the analysis in a second process, while the first compiles the solver.

They meet only in the cache on disk. If the helper fails or is late, the first compiles it all.
"""

import atexit
import os
import subprocess
import sys

import numpy as np

from dask_hhpf.kernels import cache, localized, moments, neighbours, rowwise, square_root


def when_compiling(method: str, particles: int) -> None:
    """If some kernel turns out not to be cached, start a helper for those that the filter needs."""

    def start() -> None:
        quiet = subprocess.DEVNULL
        command = [sys.executable, "-m", __name__, method, str(min(particles, 64))]
        helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
        atexit.register(helper.wait)
        atexit.register(helper.kill)  # This comes first.

    if (os.cpu_count() or 1) > 1:
        cache.at_first_miss.append(start)


def _compile(method: str, particles: int) -> None:
    """In the reverse of the order of need, so that the two processes do not do one thing twice."""
    rows, ones = np.ones((1, particles)), np.ones(1)
    tapers = np.array([0, 1], np.int32), np.zeros(1, np.int32), ones
    if method in ("local", "letkf"):
        square_root.transform(rows, rows, ones, *tapers, ones)
        if method == "local":
            localized.transport(rows, rows.argsort(), rows, *tapers, ones)
        rowwise.centred(rows.T)
        neighbours.gaspari_cohn(neighbours.within(rows[:, :1], rows[:, :1], ones, 1.0)[2])
    else:
        moments.merge_moments([moments.partial_moments(rows, ones, 0)])
    rowwise.race(ones, ones / 2, 0, 1)


if __name__ == "__main__":
    _compile(sys.argv[1], int(sys.argv[2]))
