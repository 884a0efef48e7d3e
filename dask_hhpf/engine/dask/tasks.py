"""What runs on a cluster's workers as Dask tasks."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from distributed import get_worker, secede
from distributed.utils import sync

from dask_hhpf.engine.blas import one_blas_thread
from dask_hhpf.engine.dask.transport import WorkerTransport, extension_of
from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.engine.segment import run_rank
from dask_hhpf.engine.serialization import Packed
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


def rank(
    problem: Packed, plan: bytes, token: str, number: int, source: list[Shard] | Checkpoint | None
) -> list[int]:
    """One rank's rows. Its shards stay on the worker; returns the messages and bytes sent."""
    # Ranks wait for each other, so none may hold a thread that another run's rank is waiting for.
    secede()
    worker = get_worker()
    segment, workers = pickle.loads(plan)
    transport = WorkerTransport(worker, worker.get_current_task(), token, number, workers)
    state = transport.state

    def report(summaries: list[Result], seconds: dict[str, float]) -> None:
        state.seconds = dict(seconds)
        state.summaries += summaries

    state.running.add(number)
    try:
        with one_blas_thread():
            shard = run_rank(problem.open(), segment, number, source, transport, report)
        state.shards.update((chunk.first, chunk) for chunk in shard.cut(segment.chunk_size))
    finally:
        state.running.discard(number)
        worker.loop.add_callback(extension_of(worker).expire_later, token)
        if number == 0:
            worker.loop.add_callback(state.ended.set)
    return transport.sent


def collect(token: str, home: str, first: int) -> Shard:
    """Hand a shard over to Dask.

    This task depends on no other, so the scheduler can forget the rows that made the shard.
    """
    worker = get_worker()
    shard = None
    if worker.address == home:
        state = extension_of(worker).segments.get(token)
        if state:
            shard = state.shards.pop(first, None)
    elif sync(worker.loop, worker.scheduler.ncores, workers=[home]):  # The task was stolen.
        ask = worker.rpc(home).dask_hhpf_shard
        try:
            shard = pickle.loads(sync(worker.loop, ask, token=token, first=first))
        except OSError:
            shard = None
    if not isinstance(shard, Shard):
        raise WorkersLost(
            f"Particles were lost with the worker {home}. Ask for `ensemble` again to recover them."
        )
    return shard


def save(checkpoint: Checkpoint, shard: Shard) -> None:
    checkpoint.write(shard.first, shard.as_stored())
