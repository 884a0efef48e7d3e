"""What runs on a cluster's workers as Dask tasks."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from dask.system import CPU_COUNT
from distributed import Worker, get_worker, secede
from distributed.system import MEMORY_LIMIT
from distributed.utils import sync

from dask_hhpf.engine.blas import one_blas_thread
from dask_hhpf.engine.dask.commands import Unwritten, write
from dask_hhpf.engine.dask.network import is_there
from dask_hhpf.engine.dask.segment_state import Parked
from dask_hhpf.engine.dask.transport import WorkerTransport, fetched, parked_here
from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.engine.phases import Times
from dask_hhpf.engine.rank import Rank, Source
from dask_hhpf.engine.serialization import Packed
from dask_hhpf.engine.spill import Spill
from dask_hhpf.ensemble.row_result import Result
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.store import Checkpoint

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def same(value: Item) -> Item:
    """As a task, this puts a value on the workers."""
    return value


def apply(context: Packed, function: Callable[[Any, Item], Answer], item: Item) -> Answer:
    """One task of a pool."""
    with np.errstate(all="ignore"), one_blas_thread():
        return function(context.open(), item)


class Uploaded:
    """A rank's particles, which the client has sent to its worker beforehand."""


def rank(
    problem: Packed,
    plan: bytes,
    token: str,
    number: int,
    source: list[Shard] | list[Parked] | Checkpoint | Uploaded | None,
) -> None:
    """One rank's rows. Its particles stay parked on the worker."""
    # Ranks wait for each other, so none may hold a thread that another run's rank is waiting for.
    secede()
    worker = get_worker()
    segment, workers = pickle.loads(plan)
    transport = WorkerTransport(worker, worker.get_current_task(), token, number, workers)
    state = transport.state

    def report(results: list[Result], times: Times) -> None:
        state.times = Times(dict(times.seconds), dict(times.loads))
        state.results += results

    def particles() -> Source:
        if isinstance(source, Uploaded):
            return [shard for _, shard in sorted(state.uploads.pop(number).items())]
        if not isinstance(source, list):
            return source
        slots = segment.edges[number : number + 2]
        if isinstance(source[0], Parked):  # If they are still as they lie, they need no copy.
            whole = parked_here(worker, Parked(source[0].token, worker.address, *slots))
            if whole is not None:
                return [whole]
        return [
            fetched(worker, part, transport.require_wanted) if isinstance(part, Parked) else part
            for part in source
        ]

    spill = _spill_on(worker, ranks=workers.count(worker.address))
    state.running.add(number)
    try:
        with one_blas_thread():
            Rank(problem.open(), segment, number, transport, report, spill).run(particles)
    except BaseException:
        state.has_failed |= number == 0
        raise
    finally:
        state.running.discard(number)
        if number == 0:
            worker.loop.add_callback(state.ended.set)


def _spill_on(worker: Worker, ranks: int) -> Spill | None:
    """For each of so many ranks, unless Dask has been told not to spill."""
    manager = worker.memory_manager
    if manager.memory_spill_fraction is False:
        return None
    # Without a limit, take the one that Dask would choose: the machine's memory, shared by core.
    memory = manager.memory_limit or MEMORY_LIMIT * min(worker.state.nthreads / CPU_COUNT, 1)
    disk = float("inf") if manager.max_spill is False else manager.max_spill
    return Spill(worker.local_directory, memory / ranks, disk / ranks)


def collect(parked: Parked) -> Shard:
    """Hand a shard over to Dask.

    This task depends on no other, so the scheduler can forget the rows that made the shard.
    """
    worker = get_worker()
    lost = WorkersLost(
        f"Particles were lost with the worker {parked.worker}. Ask for `ensemble` again to recover "
        "them."
    )
    if parked.worker != worker.address and not sync(worker.loop, is_there, parked.worker):
        raise lost
    try:
        return fetched(worker, parked, lambda: None)
    except WorkersLost:
        raise lost from None


def save(checkpoint: Checkpoint, shard: Shard) -> Unwritten:
    return write(checkpoint, [shard])
