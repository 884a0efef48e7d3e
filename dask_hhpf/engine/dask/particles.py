"""Particles on a cluster: find, fetch, keep and save them, with or without a shared disk.

After a segment they are `Parked` on its workers, where the next finds them. Those that must last
longer are handed to Dask, as futures, which it moves if their worker retires.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise

from distributed import Future

from dask_hhpf.engine.dask import commands, tasks
from dask_hhpf.engine.dask.links import Links
from dask_hhpf.engine.dask.packing import packed, unpacked
from dask_hhpf.engine.dask.segment_state import Parked
from dask_hhpf.engine.dask.worker_monitor import WorkerMonitor
from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.engine.segment import Held
from dask_hhpf.engine.shares import Shares
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.shards import Shard, join
from dask_hhpf.store import Checkpoint


def token_of(origin: object) -> str | None:
    """Of the segment that has parked these particles, if one has."""
    if isinstance(origin, Held) and isinstance(origin.shards[0], Parked):
        return origin.shards[0].token
    return None


def parked(token: str, shares: Shares) -> Held:
    size = shares.chunk_size
    chunks = [
        Parked(token, worker, first, min(first + size, stop))
        for worker, (start, stop) in zip(shares.workers, pairwise(shares.edges), strict=True)
        for first in range(start, stop, size)
    ]
    return Held(size, chunks)


class Particles:
    def __init__(self, problem: FilterProblem, monitor: WorkerMonitor, links: Links) -> None:
        self._problem = problem
        self._monitor = monitor
        self._dispatcher = monitor.dispatcher
        self._links = links
        self._sees_store: dict[str, bool] = {}  # By worker.
        self._has_told = False

    def holders(self, held: Held) -> list[str]:
        """A worker that has each shard, unless the client has. Raises if one is nowhere."""
        if token_of(held):
            return [shard.worker for shard in held.shards]
        keys = [shard.key for shard in held.shards if not isinstance(shard, Shard)]
        if not keys:
            return []
        dispatcher = self._dispatcher
        places = dispatcher.ask(lambda: dispatcher.client.scheduler.who_has(keys=keys))
        if any(shard.client is not dispatcher.client for shard in held.shards):
            raise WorkersLost("The particles were lost with the connection to the scheduler.")
        if not all(places.get(key) for key in keys):
            raise WorkersLost("A worker has left, and its particles with it.")
        return [places[key][0] for key in keys]

    def _requiring(self, workers: list[str], to_start: bool = False) -> Callable[[], None]:
        return partial(self._monitor.require, workers, to_start)

    def as_futures(self, held: Held) -> Held:
        """Of parked particles. Those of a worker that is leaving go to others."""
        holders = self.holders(held)
        calls = [(shard,) for shard in held.shards]
        futures = self._dispatcher.submit("shard", tasks.collect, calls, holders)
        try:
            self._dispatcher.finish(futures, self._requiring(holders))
        except BaseException:
            _release(futures)
            raise
        return Held(held.chunk_size, futures)

    def fetch(self, held: Held) -> Shard:
        holders = self.holders(held)
        if token_of(held):
            return join([self._fetched(shard) for shard in held.shards])
        if holders:
            return join(self._dispatcher.results(held.shards, self._requiring(holders)))
        return join(held.shards)

    def _fetched(self, shard: Parked) -> Shard:
        message = {"op": "dask_hhpf_shard", "token": shard.token}
        size = (shard.stop - shard.first) * self._problem.particle_bytes
        answer = self._links.call(
            shard.worker,
            {**message, "first": shard.first, "stop": shard.stop},
            self._requiring([shard.worker]),
            size,
        )
        if (found := unpacked(answer)) is None:
            raise WorkersLost(f"Particles were lost with the worker {shard.worker}.")
        return found

    def save(self, held: Held, checkpoint: Checkpoint) -> None:
        """Each worker writes its own, and the client whatever they cannot."""
        holders = self.holders(held)
        if token := token_of(held):
            require_all = self._requiring(holders)
            by_worker = self._dispatcher.run_on(
                holders, require_all, commands.save, token, checkpoint
            )
            answers = list(by_worker.items())
        else:
            calls = [(checkpoint, shard) for shard in held.shards]
            futures = self._dispatcher.submit("checkpoint", tasks.save, calls, holders, strict=True)
            try:
                results = self._dispatcher.results(futures, self._requiring(holders, to_start=True))
            finally:
                _release(futures)
            answers = list(zip(holders, results, strict=True))
        for worker, unwritten in answers:
            for first in unwritten.firsts:
                shard = self.fetch(Held(held.chunk_size, [held.shards[first // held.chunk_size]]))
                checkpoint.write(first, shard.as_stored())
                self._tell(worker, unwritten.reason)
                self._keep_waiting(token, holders)

    def _keep_waiting(self, token: str | None, holders: list[str]) -> None:
        if token and (leaving := self._monitor.leaving(holders)):
            with suppress(WorkersLost):  # It may have had nothing left to give.
                self._dispatcher.run_on(
                    leaving, self._requiring(leaving), commands.ranks_started, token
                )

    def upload(self, checkpoint: Checkpoint, token: str, shares: Shares) -> set[int]:
        """Read for the ranks whose workers cannot see the checkpoint. Returns those ranks."""
        require_all = self._requiring(shares.workers)
        if unknown := set(shares.workers) - self._sees_store.keys():
            signature = checkpoint.signature()
            self._sees_store |= self._dispatcher.run_on(
                unknown, require_all, commands.sees, checkpoint, signature
            )
        ranks = {rank for rank, name in enumerate(shares.workers) if not self._sees_store[name]}
        size = checkpoint.chunk_size
        for rank in sorted(ranks):
            worker = shares.workers[rank]
            first, stop = shares.edges[rank : rank + 2]
            for start in range(first - first % size, stop, size):
                slots = max(start, first), min(start + size, stop)
                shard = self._problem.restored(slots[0], checkpoint.read(*slots))
                self._tell(worker, f"It does not see {checkpoint.location}")
                message = {"op": "dask_hhpf_upload", "token": token, "rank": rank}
                self._links.call(
                    worker, {**message, "data": packed(shard)}, require_all, shard.nbytes
                )
        return ranks

    def _tell(self, worker: str, reason: str) -> None:
        if not self._has_told:
            self._has_told = True
            logging.getLogger("dask_hhpf").warning(
                "The worker %s cannot use the store. %s. The client reads and writes for it, and "
                "for any other such worker, a shard at a time. A shared disk or S3 is faster.",
                worker,
                reason.rstrip("."),
            )


def _release(futures: list[Future]) -> None:
    """By hand, since a traceback may refer to them."""
    for future in futures:
        future.release()
