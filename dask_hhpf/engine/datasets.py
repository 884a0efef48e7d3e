"""An ensemble as an xarray Dataset, and back."""

import uuid
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dask_hhpf.engine.segment import Held
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import State
from dask_hhpf.store.particles import DIMENSIONS
from dask_hhpf.system.saved_run import arrays_of

if TYPE_CHECKING:
    from distributed import Client


def in_memory(shard: Shard) -> xr.Dataset:
    """Copied, since the run may go on from the shard."""
    arrays = shard.as_stored()._asdict()
    if not shard.blocks:
        del arrays["extra_state"]
    return xr.Dataset({name: (DIMENSIONS[name], values.copy()) for name, values in arrays.items()})


def lazy(held: Held, problem: FilterProblem) -> xr.Dataset:
    """Dask arrays whose chunks are the shards, wherever those are."""
    from dask.array import Array
    from dask.task_spec import Task

    count = problem.filter.particles
    lengths = tuple(
        min(held.chunk_size, count - first) for first in range(0, count, held.chunk_size)
    )
    stepper = problem.stepper
    kinds = {
        "slow_state": ((problem.system.slow.size,), stepper.dtype),
        "fast_state": (stepper.fast_shape, stepper.dtype),
        "log_weight": ((), np.dtype(np.float64)),
    }
    if problem.state.size:
        kinds["extra_state"] = (problem.state.size,), np.dtype(np.float64)
    variables = {}
    for name, (shape, dtype) in kinds.items():
        label = f"{name}-{uuid.uuid4().hex}"
        graph = {}
        for index, shard in enumerate(held.shards):
            key = (label, index, *[0] * len(shape))
            if isinstance(shard, Shard):
                graph[key] = Task(key, np.copy, _array_of(shard, name))
            else:
                graph[key] = Task(key, _array_of, shard, name)
                graph[shard.key] = shard
        chunks = lengths, *((length,) for length in shape)
        meta = np.empty([0] * (1 + len(shape)), dtype)
        variables[name] = DIMENSIONS[name], Array(graph, label, chunks, meta=meta)
    return xr.Dataset(variables)


def _array_of(shard: Shard, name: str) -> np.ndarray:
    if name != "extra_state":  # Joining the blocks would be wasted.
        shard = shard._replace(blocks={})
    return shard.as_stored()._asdict()[name]


def owner(run: xr.Dataset) -> "Client | None":
    """The client of the cluster that holds the run's particles."""
    if "log_weight" not in run or run["log_weight"].chunks is None:
        return None
    from distributed import futures_of

    return next((future.client for future in futures_of(run["log_weight"].data)), None)


def held_in(run: xr.Dataset, client: "Client | None", problem: FilterProblem) -> Held:
    """The run's particles. If `client` is their owner, they stay on its workers."""
    if client is None or client is not owner(run):
        return Held.whole(problem.restored(0, arrays_of(run)))
    from dask import delayed
    from distributed import wait

    size = run["log_weight"].data.chunksize[0]
    arrays = [run[name].data for name in DIMENSIONS if name in run]
    restore = _Restore(problem.state, problem.stored_blocks)
    tasks = [
        delayed(restore)(first, *(array[first : first + size] for array in arrays))
        for first in range(0, run.sizes["particle"], size)
    ]
    shards = client.compute(tasks)
    wait(shards)
    return Held(size, shards)


class _Restore:
    """Makes a shard on a worker, without the user's model."""

    def __init__(self, state: State, stored_blocks: dict[str, int] | None) -> None:
        self._state = state
        self._stored_blocks = stored_blocks

    def __call__(
        self,
        first: int,
        slow: np.ndarray,
        fast: np.ndarray,
        log_weight: np.ndarray,
        extra: np.ndarray | None = None,
    ) -> Shard:
        extra = np.empty((len(slow), 0)) if extra is None else extra
        return Shard(
            first, slow, fast, log_weight, self._state.unpacked(extra, self._stored_blocks)
        )
