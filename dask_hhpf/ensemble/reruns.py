"""Run members over a stretch of time again, from other states but with the same random numbers."""

import math
from collections.abc import Sequence

import numpy as np

from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.propagation import Forecast, folded, propagate
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block, split
from dask_hhpf.sensors.rows import Predicted


def rerun(ensemble: Ensemble, start: Shard, rows: Sequence[Readings]) -> Forecast:
    """From `start` through these rows, with no update. The ensemble itself stays as it is.

    Members that the ensemble has lost are not run.
    """
    is_lost = np.isneginf(ensemble.log_weight)
    slow = np.where(is_lost[:, None], np.nan, start.slow) if is_lost.any() else start.slow
    start = start._replace(slow=slow, log_weight=ensemble.shard.log_weight)
    peers = ensemble.peers
    for readings in rows:
        with peers.phase("forecast"):
            forecast, _ = propagate(start, readings, ensemble.chunk_size, peers=peers)
        forecast = folded(peers, forecast, readings, ensemble.centre)
        start = forecast.shard
    return forecast


def in_one_piece(ensemble: Ensemble, shard: Shard) -> Shard:
    """With no cloud of angles cut in two by its seam, which a prior's may be."""
    if ensemble.problem.angles is None:
        return shard
    row = ensemble.readings.row
    readings = Readings(ensemble.problem, row.blank(row.number, 0.0, row.time))
    count = len(shard.slow)
    nobody = np.zeros(count, bool)
    shard = shard._replace(log_weight=ensemble.shard.log_weight)
    still = Forecast(shard, Predicted(np.empty((count, 0))), nobody, nobody, [], owns_fast=False)
    return folded(ensemble.peers, still, readings, ensemble.centre).shard


def parts_members(problem: Problem) -> bool:
    """Whether members that start alike may part by themselves, even with no noise added.

    A step's own draws, a fast scale, members of the inputs and a program's seed all part them.
    """
    system = problem.system
    functions = [*system.functions(), *filter(None, [problem.observer.function])]
    if any(function.keywords.draws or function.keywords.personal for function in functions):
        return True
    return bool(system.fast or system.driving.members or system.program)


class Snapshot:
    """All that a forecast changes in the particles, as the columns of one block."""

    def __init__(self, problem: Problem, besides: Sequence[Block] = ()) -> None:
        blocks = [*problem.moving_blocks, *besides]
        self._blocks = {block.name: block.size for block in blocks}
        self._slow_size = problem.system.slow.size
        self._fast_size = math.prod(problem.stepper.fast_shape)
        self.size = self._slow_size + self._fast_size + sum(self._blocks.values())

    def of(self, shard: Shard) -> np.ndarray:
        fast = shard.fast.reshape(len(shard.slow), self._fast_size)
        blocks = (shard.blocks[name] for name in self._blocks)
        return np.hstack([shard.slow, fast, *blocks], dtype=np.float64)

    def restored(self, columns: np.ndarray, shard: Shard) -> Shard:
        """The particles of `shard`, as they were."""
        edges = [self._slow_size, self._slow_size + self._fast_size]
        slow, fast, blocks = np.split(columns, edges, axis=1)
        return shard._replace(
            slow=np.ascontiguousarray(slow, shard.slow.dtype),
            fast=np.ascontiguousarray(fast, shard.fast.dtype).reshape(shard.fast.shape),
        ).with_blocks(split(blocks, self._blocks))
