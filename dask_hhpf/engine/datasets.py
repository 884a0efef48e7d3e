"""An ensemble as an xarray Dataset, and back."""

import uuid
from operator import getitem
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf.engine.segment import Held
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.system.fields import Fields

# In the order of a shard's fields.
DIMENSIONS = {
    "slow_state": ("particle", "slow"),
    "fast_state": ("particle", "replica", "fast"),
    "log_weight": ("particle",),
    "extra_state": ("particle", "extra"),
}


def in_memory(shard: Shard) -> xr.Dataset:
    """Copied, since the run may go on from the shard."""
    pairs = zip(DIMENSIONS.items(), shard[1:], strict=True)
    return xr.Dataset(
        {
            name: (dims, values.copy())
            for (name, dims), values in pairs
            if name != "extra_state" or values.size
        }
    )


def lazy(held: Held, problem: Problem) -> xr.Dataset:
    """Dask arrays whose chunks are the shards, wherever those are."""
    from dask.array import Array
    from dask.task_spec import Task

    stepper, size = problem.stepper, problem.filter.particles
    lengths = tuple(min(held.chunk_size, size - first) for first in range(0, size, held.chunk_size))
    shapes = (
        (stepper.system.slow.size,),
        stepper.fast_shape,
        (),
        *[(problem.extra_size,)] * bool(problem.extra_size),
    )
    variables = {}
    for field, ((name, dims), shape) in enumerate(zip(DIMENSIONS.items(), shapes, strict=False), 1):
        label, graph = f"{name}-{uuid.uuid4().hex}", dict[Any, Any]()
        for index, shard in enumerate(held.shards):
            key = (label, index, *[0] * len(shape))
            if isinstance(shard, Shard):
                graph[key] = Task(key, np.copy, shard[field])
            else:
                graph |= {key: Task(key, getitem, shard, field), shard.key: shard}
        chunks = lengths, *((length,) for length in shape)
        dtype = stepper.dtype if field < 3 else np.dtype(np.float64)
        variables[name] = dims, Array(graph, label, chunks, meta=np.empty([0] * len(dims), dtype))
    return xr.Dataset(variables)


def with_fields(particles: xr.Dataset, fields: Fields) -> xr.Dataset:
    """Beside a lazy `slow_state`, each field on its grid."""
    slow, variables = particles["slow_state"].data, {}
    for field in fields.each:
        grid = slow[:, field.span].map_blocks(
            field.grid,
            chunks=(slow.chunks[0], *field.shape),
            drop_axis=1,
            new_axis=list(range(1, 1 + len(field.shape))),
            meta=np.empty([0] * (1 + len(field.shape)), slow.dtype),
        )
        variables[field.name] = ("particle", *field.dims), grid, field.attrs
    return particles.assign(variables).assign_coords(fields.coords)


def owner(run: xr.Dataset) -> Any:
    """The client of the cluster that holds the run's particles, or None."""
    if "log_weight" not in run or run["log_weight"].chunks is None:
        return None
    from distributed import futures_of

    return next((future.client for future in futures_of(run["log_weight"].data)), None)


def _bare(
    first: int, slow: np.ndarray, fast: np.ndarray, log_weight: np.ndarray, *extra: np.ndarray
) -> Shard:
    return Shard(first, slow, fast, log_weight, *extra or [np.empty((len(slow), 0))])


def held_in(run: xr.Dataset, client: Any, extra_size: int) -> Held:
    """The run's particles. If `client` is their owner, they stay on its workers."""
    variables = [run[name] for name in DIMENSIONS if name != "extra_state"]
    if extra_size:
        variables.append(run["extra_state"][:, -extra_size:])
    if client is None or client is not owner(run):
        return Held.whole(_bare(0, *(variable.values for variable in variables)))
    from dask import delayed
    from distributed import wait

    size, arrays = run["log_weight"].data.chunksize[0], [variable.data for variable in variables]
    firsts = range(0, run.sizes["particle"], size)
    shards = client.compute([delayed(_bare)(i, *(a[i : i + size] for a in arrays)) for i in firsts])
    wait(shards)
    return Held(size, shards)
