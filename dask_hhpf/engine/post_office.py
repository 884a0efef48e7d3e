"""A worker's side of a segment: messages between ranks, over Dask's own connections.

The client opens a desk for the segment on every worker before any rank starts, so a message for a
desk that is not there is late, and is dropped.
"""

import asyncio
import pickle
from collections import defaultdict
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
from distributed import Status
from distributed.protocol import to_serialize

from dask_hhpf.engine.mailbox import Abandoned, Address, Mailbox, WorkersLost

_NAME = "dask-hhpf"
_LINGER_SECONDS = 600.0  # For a desk whose client may have died before it could close it.
_LARGEST_INLINE = 2**16  # Bytes. Larger messages are frames of their own, which are copied less.


def packed(value: Any) -> Any:
    data = cloudpickle.dumps(value, protocol=5)
    return data if len(data) <= _LARGEST_INLINE else to_serialize(np.frombuffer(data, np.uint8))


class Desk:
    """One segment on one worker."""

    def __init__(self) -> None:
        self.boxes: dict[int, Mailbox] = defaultdict(Mailbox)
        self.started: set[int] = set()
        self.running: set[int] = set()
        self.shards: dict[int, Any] = {}  # By first slot, from a rank's end until collected.
        self.failure: Exception | None = None
        # Rank 0's news for the client, and the client's wish.
        self.summaries: list[Any] = []
        self.delivered = 0
        self.seconds: dict[str, float] | None = None  # None until every rank has begun.
        self.ended = asyncio.Event()
        self.stop_requested = False


class Office:
    """The desks of one worker, and its handlers for their messages."""

    def __init__(self, worker: Any) -> None:
        self.worker, self.desks = worker, dict[str, Desk]()
        worker.extensions[_NAME] = self
        worker.handlers.update(
            dask_hhpf_post=self._accept, dask_hhpf_news=self._news, dask_hhpf_shard=self._hand_over
        )

    def expire_later(self, token: str) -> None:
        def expire() -> None:
            if token in self.desks and not self.desks[token].running:
                del self.desks[token]

        self.worker.loop.call_later(_LINGER_SECONDS, expire)

    def _accept(self, token: str, rank: int, address: Address, message: Any) -> bool:
        if desk := self.desks.get(token):
            desk.boxes[rank].put((address[0], address[1]), _Sealed(message))
        return desk is not None

    async def _news(self, token: str, since: int, stop: bool, wait: float) -> bytes | None:
        """The rows from `since` on, after `wait` seconds or as soon as rank 0 has ended."""
        if (desk := self.desks.get(token)) is None:
            return None
        desk.stop_requested |= stop
        del desk.summaries[: since - desk.delivered]
        desk.delivered = since
        with suppress(TimeoutError):
            await asyncio.wait_for(desk.ended.wait(), wait)
        return pickle.dumps((desk.ended.is_set(), desk.summaries[:], desk.seconds))

    def _hand_over(self, token: str, first: int) -> Any:
        desk = self.desks.get(token)
        return packed(desk and desk.shards.pop(first, None))


class _Sealed:
    """A message as it arrived. Its rank unpickles it, to keep that off the worker's event loop."""

    def __init__(self, data: Any) -> None:
        self.data = data


def office_of(worker: Any) -> Office:
    return worker.extensions.get(_NAME) or Office(worker)


def open_desk(token: str, finished: list[str], dask_worker: Any) -> None:
    close_desks(finished, dask_worker)
    office = office_of(dask_worker)
    office.desks[token] = Desk()
    office.expire_later(token)


def close_desks(tokens: list[str], dask_worker: Any) -> None:
    for token in tokens:
        if desk := office_of(dask_worker).desks.pop(token, None):
            desk.failure = Abandoned("The run has moved on.")


class WorkerPost:
    """The `Post` of the rank that runs as the task `key`. `workers` has every rank's address."""

    def __init__(self, worker: Any, key: Any, token: str, rank: int, workers: list[str]) -> None:
        desk = office_of(worker).desks.get(token)
        if desk is None or rank in desk.started:  # Dask may run a task twice; its peers will not.
            raise WorkersLost(f"The worker {worker.address} was restarted.")
        desk.started.add(rank)
        self.desk, self._worker, self._key, self._token = desk, worker, key, token
        self._box, self._workers = desk.boxes[rank], workers
        self.sent: list[int] = [0, 0]  # Messages and bytes.

    def send(self, rank: int, address: Address, message: Any) -> None:
        if self._workers[rank] == self._worker.address:
            self.desk.boxes[rank].put(address, message)
            return
        data = packed(message)
        self.sent[0] += 1
        self.sent[1] += len(data if isinstance(data, bytes) else data.data)
        self._worker.loop.add_callback(self._deliver, rank, address, data)

    async def _deliver(self, rank: int, address: Address, data: Any) -> None:
        peer = self._workers[rank]
        try:
            # Without the receipt, a broken connection would leave the other rank waiting for ever.
            post = self._worker.rpc(peer).dask_hhpf_post
            if not await post(token=self._token, rank=rank, address=address, message=data):
                self.desk.failure = Abandoned(f"The worker {peer} has left the run.")
        except Exception as error:
            self.desk.failure = WorkersLost(f"The worker {peer} cannot be reached: {error}.")

    def receive(self, address: Address) -> Any:
        message = self._box.take(address, self.require_wanted)
        return pickle.loads(message.data) if isinstance(message, _Sealed) else message

    def require_wanted(self) -> None:
        """Dask cannot stop a running task, but marks it once no client wants its result."""
        if self.desk.failure:
            raise self.desk.failure
        task = self._worker.state.tasks.get(self._key)
        is_up = self._worker.status in (Status.running, Status.paused, Status.closing_gracefully)
        if not is_up or task is None or task.state == "cancelled":
            raise Abandoned(f"The worker {self._worker.address} was told to stop.")

    def stop_requested(self) -> bool:
        return self.desk.stop_requested
