"""Compile the analysis in a second process, while the first compiles the solver.

They meet only in the cache on disk. If the helper fails or is late, the first compiles it all.
"""

import atexit
import os
import subprocess
import sys

import numpy as np

from dask_hhpf.kernels import (
    bootstrap,
    cache,
    localized,
    moments,
    neighbours,
    offspring,
    rowwise,
    square_root,
)
from dask_hhpf.kernels.random import Stream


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
    rows = np.ones((1, particles))
    ones = np.ones(1)
    tapers = np.array([0, 1], np.int32), np.zeros(1, np.int32), ones
    if method in ("local", "letkf"):
        square_root.transform(rows, rows, ones, *tapers, ones)
        if method == "local":
            localized.transport(rows, rows.argsort(), rows, *tapers, ones)
        rowwise.race(ones, Stream(0).uniform(1), 0, 1)
        rowwise.centred(rows.T)
        neighbours.within(rows[:, :1], rows[:, :1], neighbours.gaspari_cohn(ones), 1.0)
        return
    if method == "direct":
        bootstrap.analyse.like(*bootstrap.examples(np.dtype(float)))
        moments.address_of_fold()
        return
    moments.merge_moments([moments.partial_moments(rows, ones, 0)])
    counts = offspring.one_per_stratum(np.ones(1, np.int64), 0, 1, 1, ones / 2)
    parents, edges, vacant = offspring.copies_and_vacancies(counts)
    offspring.refilled(rows, vacant, offspring.parent_of_each(parents, edges, 0, 0))
    rowwise.race(ones, Stream(0).uniform(1), 0, 1)


if __name__ == "__main__":
    _compile(sys.argv[1], int(sys.argv[2]))
