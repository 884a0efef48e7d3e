"""A worker's side of a segment: messages between ranks, over Dask's own connections.

The client opens a desk for the segment on every worker before any rank starts, so a message for a
desk that is not there is late, and is dropped.
"""

import asyncio
import pickle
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
_QUIET_SECONDS = 1.0

Letter = tuple[int, int, int, Any]  # The rank that it is for, its address and its packed message.


def packed(value: Any) -> Any:
    data = cloudpickle.dumps(value, protocol=5)
    return data if len(data) <= _LARGEST_INLINE else to_serialize(np.frombuffer(data, np.uint8))


class Desk:
    """One segment on one worker."""

    def __init__(self) -> None:
        self._boxes: dict[int, Mailbox] = {}
        self.started: set[int] = set()
        self.running: set[int] = set()
        self.shards: dict[int, Any] = {}  # By first slot, from a rank's end until collected.
        self.outgoing: dict[str, asyncio.Queue[Letter | None]] = {}  # By worker.
        self.failure: Exception | None = None
        # Rank 0's news for the client, and the client's wish.
        self.summaries: list[Any] = []
        self.delivered = 0
        self.seconds: dict[str, float] | None = None  # None until every rank has begun.
        self.ended = asyncio.Event()
        self.stop_requested = False

    def box(self, rank: int) -> Mailbox:
        """A rank and its first message may ask at once, and must get the same one."""
        return self._boxes.get(rank) or self._boxes.setdefault(rank, Mailbox())


class Office:
    """The desks of one worker, and its handlers for their messages."""

    def __init__(self, worker: Any) -> None:
        self.worker, self.desks = worker, dict[str, Desk]()
        worker.extensions[_NAME] = self
        worker.handlers.update(
            dask_hhpf_post=self._listen, dask_hhpf_news=self._news, dask_hhpf_shard=self._hand_over
        )

    def expire_later(self, token: str) -> None:
        def expire() -> None:
            if token in self.desks and not self.desks[token].running:
                del self.desks[token]

        self.worker.loop.call_later(_LINGER_SECONDS, expire)

    async def _listen(self, comm: Any, token: str) -> Any:
        """Take one sender's letters until it falls quiet."""
        desk = self.desks.get(token)
        await comm.write(desk is not None)
        if desk is not None:
            try:
                while letter := await comm.read():
                    self._accept(desk, *letter)
            except OSError:  # Letters may be lost, for which a rank would wait for ever.
                desk.failure = desk.failure or WorkersLost("A connection between workers broke.")
        return Status.dont_reply

    def _accept(self, desk: Desk, rank: int, number: int, source: int, data: Any) -> None:
        desk.box(rank).put((number, source), _Sealed(data))

    def post(self, token: str, peer: str, letter: Letter) -> None:
        if (desk := self.desks.get(token)) is None:
            return
        if peer not in desk.outgoing:
            desk.outgoing[peer] = asyncio.Queue()
            self.worker.loop.add_callback(self._deliver, token, desk, peer)
        desk.outgoing[peer].put_nowait(letter)

    async def _deliver(self, token: str, desk: Desk, peer: str) -> None:
        """Letters go without receipts, on a connection that is borrowed while they keep coming."""
        queue, pool, comm = desk.outgoing[peer], self.worker.rpc, None
        loop = asyncio.get_running_loop()
        try:
            comm = await pool.connect(peer)
            await comm.write({"op": "dask_hhpf_post", "token": token})
            if not await comm.read():
                desk.failure = desk.failure or Abandoned(f"The worker {peer} has left the run.")
                return
            while True:
                timer = loop.call_later(_QUIET_SECONDS, queue.put_nowait, None)
                letter = await queue.get()
                timer.cancel()
                if letter is not None:
                    await comm.write(letter)
                elif queue.empty():
                    del desk.outgoing[peer]
                    await comm.write(())
                    return
        except Exception as error:
            desk.failure = desk.failure or WorkersLost(
                f"The worker {peer} cannot be reached: {error}."
            )
            if comm is not None:
                comm.abort()
        finally:
            if comm is not None:
                pool.reuse(peer, comm)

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

    map: Any = map

    def __init__(self, worker: Any, key: Any, token: str, rank: int, workers: list[str]) -> None:
        desk = office_of(worker).desks.get(token)
        if desk is None or rank in desk.started:  # Dask may run a task twice; its peers will not.
            raise WorkersLost(f"The worker {worker.address} was restarted.")
        desk.started.add(rank)
        self.desk, self._worker, self._key, self._token = desk, worker, key, token
        self._office, self._box, self._workers = office_of(worker), desk.box(rank), workers
        self.sent: list[int] = [0, 0]  # Messages and bytes.

    def send(self, rank: int, address: Address, message: Any) -> None:
        if self._workers[rank] == self._worker.address:
            self.desk.box(rank).put(address, message)
            return
        data = packed(message)
        self.sent[0] += 1
        self.sent[1] += len(data if isinstance(data, bytes) else data.data)
        letter = rank, *address, data
        self._worker.loop.add_callback(self._office.post, self._token, self._workers[rank], letter)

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
