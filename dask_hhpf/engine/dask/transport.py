"""A worker's side of a segment: messages between ranks, over Dask's own connections.

The client opens the segment on every worker before any rank starts, so a message for a
segment that is not there is late, and is dropped.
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
_LINGER_SECONDS = 600.0  # For a state whose client may have died before it could close it.
_LARGEST_INLINE = 2**16  # Bytes. Larger messages are frames of their own, which are copied less.
_QUIET_SECONDS = 1.0

Letter = tuple[int, int, int, Any]  # The rank that it is for, its address and its packed message.


def packed(value: Any) -> Any:
    data = cloudpickle.dumps(value, protocol=5)
    return data if len(data) <= _LARGEST_INLINE else to_serialize(np.frombuffer(data, np.uint8))


class SegmentState:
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


class TransportExtension:
    """The segments of one worker, and its handlers for their messages."""

    def __init__(self, worker: Any) -> None:
        self.worker, self.segments = worker, dict[str, SegmentState]()
        worker.extensions[_NAME] = self
        worker.handlers.update(
            dask_hhpf_post=self._listen, dask_hhpf_news=self._news, dask_hhpf_shard=self._hand_over
        )

    def expire_later(self, token: str) -> None:
        def expire() -> None:
            if token in self.segments and not self.segments[token].running:
                del self.segments[token]

        self.worker.loop.call_later(_LINGER_SECONDS, expire)

    async def _listen(self, comm: Any, token: str) -> Any:
        """Take one sender's letters until it falls quiet."""
        state = self.segments.get(token)
        await comm.write(state is not None)
        if state is not None:
            try:
                while letter := await comm.read():
                    self._accept(state, *letter)
            except OSError:  # Letters may be lost, for which a rank would wait for ever.
                state.failure = state.failure or WorkersLost("A connection between workers broke.")
        return Status.dont_reply

    def _accept(self, state: SegmentState, rank: int, number: int, source: int, data: Any) -> None:
        state.box(rank).put((number, source), _Sealed(data))

    def post(self, token: str, peer: str, letter: Letter) -> None:
        if (state := self.segments.get(token)) is None:
            return
        if peer not in state.outgoing:
            state.outgoing[peer] = asyncio.Queue()
            self.worker.loop.add_callback(self._deliver, token, state, peer)
        state.outgoing[peer].put_nowait(letter)

    async def _deliver(self, token: str, state: SegmentState, peer: str) -> None:
        """Letters go without receipts, on a connection that is borrowed while they keep coming."""
        queue, pool, comm = state.outgoing[peer], self.worker.rpc, None
        loop = asyncio.get_running_loop()
        try:
            comm = await pool.connect(peer)
            await comm.write({"op": "dask_hhpf_post", "token": token})
            if not await comm.read():
                state.failure = state.failure or Abandoned(f"The worker {peer} has left the run.")
                return
            while True:
                timer = loop.call_later(_QUIET_SECONDS, queue.put_nowait, None)
                letter = await queue.get()
                timer.cancel()
                if letter is not None:
                    await comm.write(letter)
                elif queue.empty():
                    del state.outgoing[peer]
                    await comm.write(())
                    return
        except Exception as error:
            state.failure = state.failure or WorkersLost(
                f"The worker {peer} cannot be reached: {error}."
            )
            if comm is not None:
                comm.abort()
        finally:
            if comm is not None:
                pool.reuse(peer, comm)

    async def _news(self, token: str, since: int, stop: bool, wait: float) -> bytes | None:
        """The rows from `since` on, after `wait` seconds or as soon as rank 0 has ended."""
        if (state := self.segments.get(token)) is None:
            return None
        state.stop_requested |= stop
        del state.summaries[: since - state.delivered]
        state.delivered = since
        with suppress(TimeoutError):
            await asyncio.wait_for(state.ended.wait(), wait)
        return pickle.dumps((state.ended.is_set(), state.summaries[:], state.seconds))

    def _hand_over(self, token: str, first: int) -> Any:
        state = self.segments.get(token)
        return packed(state and state.shards.pop(first, None))


class _Sealed:
    """A message as it arrived. Its rank unpickles it, to keep that off the worker's event loop."""

    def __init__(self, data: Any) -> None:
        self.data = data


def extension_of(worker: Any) -> TransportExtension:
    return worker.extensions.get(_NAME) or TransportExtension(worker)


def open_segment(token: str, finished: list[str], dask_worker: Any) -> None:
    close_segments(finished, dask_worker)
    extension = extension_of(dask_worker)
    extension.segments[token] = SegmentState()
    extension.expire_later(token)


def close_segments(tokens: list[str], dask_worker: Any) -> None:
    for token in tokens:
        if state := extension_of(dask_worker).segments.pop(token, None):
            state.failure = Abandoned("The run has moved on.")


class WorkerTransport:
    """The `Transport` of the rank that runs as the task `key`. `workers` has all the addresses."""

    map: Any = map

    def __init__(self, worker: Any, key: Any, token: str, rank: int, workers: list[str]) -> None:
        state = extension_of(worker).segments.get(token)
        if state is None or rank in state.started:  # Dask may run a task twice; its peers will not.
            raise WorkersLost(f"The worker {worker.address} was restarted.")
        state.started.add(rank)
        self.state, self._worker, self._key, self._token = state, worker, key, token
        self._extension, self._box, self._workers = extension_of(worker), state.box(rank), workers
        self.sent: list[int] = [0, 0]  # Messages and bytes.

    def send(self, rank: int, address: Address, message: Any) -> None:
        if self._workers[rank] == self._worker.address:
            self.state.box(rank).put(address, message)
            return
        data = packed(message)
        self.sent[0] += 1
        self.sent[1] += len(data if isinstance(data, bytes) else data.data)
        letter = rank, *address, data
        self._worker.loop.add_callback(
            self._extension.post, self._token, self._workers[rank], letter
        )

    def receive(self, address: Address) -> Any:
        message = self._box.take(address, self.require_wanted)
        return pickle.loads(message.data) if isinstance(message, _Sealed) else message

    def require_wanted(self) -> None:
        """Dask cannot stop a running task, but marks it once no client wants its result."""
        if self.state.failure:
            raise self.state.failure
        task = self._worker.state.tasks.get(self._key)
        is_up = self._worker.status in (Status.running, Status.paused, Status.closing_gracefully)
        if not is_up or task is None or task.state == "cancelled":
            raise Abandoned(f"The worker {self._worker.address} was told to stop.")

    def stop_requested(self) -> bool:
        return self.state.stop_requested
