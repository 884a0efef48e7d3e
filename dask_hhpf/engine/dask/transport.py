"""A rank's way to the ranks on other workers."""

import asyncio
import concurrent.futures
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from distributed import Status, Worker

from dask_hhpf.engine.backlog import Backlog, Request
from dask_hhpf.engine.dask.network import Unreachable
from dask_hhpf.engine.dask.packing import packed, unpacked
from dask_hhpf.engine.dask.segment_state import Parked
from dask_hhpf.engine.dask.worker_extension import Pickled, extension_of
from dask_hhpf.engine.mailbox import Abandoned, Address, WorkersLost
from dask_hhpf.ensemble.shards import Shard

if TYPE_CHECKING:
    from dask.typing import Key

_POLL_SECONDS = 0.1


def call(
    worker: Worker, peer: str, meanwhile: Callable[[], None], op: str, **keywords: object
) -> Any:
    """From a task's thread: the answer of another worker's handler."""
    ask = extension_of(worker).ask(peer, op, **keywords)
    asking = asyncio.run_coroutine_threadsafe(ask, worker.loop.asyncio_loop)  # type: ignore[attr-defined]
    try:
        while not concurrent.futures.wait([asking], _POLL_SECONDS).done:
            meanwhile()
        return unpacked(asking.result())
    except (OSError, RuntimeError, concurrent.futures.CancelledError):
        raise Unreachable(worker.address, peer) from None
    finally:
        asking.cancel()


def parked_here(worker: Worker, parked: Parked) -> Shard | None:
    state = extension_of(worker).segments.get(parked.token)
    return state.slots(parked.first, parked.stop) if state else None


def fetched(worker: Worker, parked: Parked, meanwhile: Callable[[], None]) -> Shard:
    """From whichever worker has them."""
    if parked.worker == worker.address:
        shard = parked_here(worker, parked)
    else:
        slots = {"token": parked.token, "first": parked.first, "stop": parked.stop}
        shard = call(worker, parked.worker, meanwhile, "dask_hhpf_shard", **slots)
    if shard is None:
        raise WorkersLost(f"Particles were lost with the worker {parked.worker}.")
    return shard


class WorkerTransport:
    """The `Transport` of the rank that runs as the task `key`.

    `workers` has every rank's address.
    """

    map: Any = map

    def __init__(
        self, worker: Worker, key: "Key", token: str, rank: int, workers: list[str]
    ) -> None:
        self._extension = extension_of(worker)
        state = self._extension.segments.get(token)
        # Dask may run a task twice; its peers will not.
        if state is None or rank in state.backlogs:
            raise WorkersLost(f"The worker {worker.address} was restarted.")
        self.state = state
        self.standing = state.standing
        self.backlog = state.backlogs[rank] = Backlog()
        self._sent = state.traffic[rank] = [0, 0]
        self._worker = worker
        self._key = key
        self._token = token
        self._rank = rank
        self._box = state.box(rank)
        self._workers = workers

    def send(self, rank: int, address: Address, message: Any) -> None:
        peer = self._workers[rank]
        if peer == self._worker.address:
            self.state.box(rank).put(address, message)
            return
        data = packed(message)
        self._sent[0] += 1
        self._sent[1] += len(data if isinstance(data, bytes) else data.data)
        envelope = (rank, *address, data)
        self._worker.loop.add_callback(self._extension.enqueue, self._token, peer, envelope)

    def receive(self, address: Address) -> Any:
        message = self._box.take(address, self.require_wanted)
        return unpacked(message.data) if isinstance(message, Pickled) else message

    def borrow(self, rank: int, request: Request) -> Shard | None:
        peer = self._workers[rank]
        if peer == self._worker.address:
            backlog = self.state.backlogs.get(rank)
            return backlog.give(request) if backlog else None
        asked = {"token": self._token, "rank": rank, "request": tuple(request)}
        return call(self._worker, peer, self.require_wanted, "dask_hhpf_borrow", **asked)

    def require_wanted(self) -> None:
        """Dask cannot stop a running task, but marks it once no client wants its result."""
        self.standing.require_wanted(self._rank)
        if self.state.failure:
            raise self.state.failure
        status = self._worker.status
        if status in (Status.closing, Status.closing_gracefully):
            return  # It has dropped its tasks, but waits for us.
        task = self._worker.state.tasks.get(self._key)
        if status in (Status.closed, Status.failed) or task is None or task.state == "cancelled":
            raise Abandoned(f"The worker {self._worker.address} was told to stop.")

    def stop_requested(self) -> bool:
        return self.state.stop_requested
