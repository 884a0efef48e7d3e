"""A worker's side of a segment: messages between ranks, over Dask's own connections.

The client opens the segment on every worker before any rank starts, so a message for a segment
that is not there is late, and is dropped.
"""

import asyncio
import pickle
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
from distributed import Status, Worker
from distributed.comm import Comm
from distributed.protocol import Serialize, to_serialize

from dask_hhpf.engine.mailbox import Abandoned, Address, Mailbox, WorkersLost

if TYPE_CHECKING:
    from dask.typing import Key

    from dask_hhpf.ensemble.row_result import Result
    from dask_hhpf.ensemble.shards import Shard

_NAME = "dask-hhpf"
_LINGER_SECONDS = 600.0  # For a segment whose client may have died before it could close it.
_LARGEST_INLINE = 2**16  # Bytes. Larger messages are frames of their own, which are copied less.
_QUIET_SECONDS = 1.0

# The rank that it is for, the two parts of its address, and the packed message.
Envelope = tuple[int, int, int, bytes | Serialize]


def packed(value: object) -> bytes | Serialize:
    """A value pickled, in the form in which Dask sends it fastest."""
    data = cloudpickle.dumps(value, protocol=5)
    if len(data) <= _LARGEST_INLINE:
        return data
    return to_serialize(np.frombuffer(data, np.uint8))


class SegmentState:
    """One segment on one worker."""

    def __init__(self) -> None:
        self._boxes: dict[int, Mailbox] = {}
        self.started: set[int] = set()
        self.running: set[int] = set()
        self.shards: dict[int, Shard] = {}  # By first slot, from a rank's end until collected.
        self.outgoing: dict[str, asyncio.Queue[Envelope | None]] = {}  # By worker.
        self.failure: Exception | None = None
        # Rank 0's progress for the client, and the client's wish to stop.
        self.summaries: list[Result] = []
        self.delivered = 0
        self.seconds: dict[str, float] | None = None  # None until every rank has begun.
        self.ended = asyncio.Event()
        self.stop_requested = False

    def box(self, rank: int) -> Mailbox:
        """A rank and its first message may ask at once, and must get the same one."""
        if rank in self._boxes:
            return self._boxes[rank]
        return self._boxes.setdefault(rank, Mailbox())

    def fail(self, error: Exception) -> None:
        """Have the ranks raise `error`, unless they already have another to raise."""
        if self.failure is None:
            self.failure = error


class TransportExtension:
    """The open segments of one worker, and its handlers for their messages."""

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self.segments: dict[str, SegmentState] = {}  # By token.
        worker.extensions[_NAME] = self
        worker.handlers.update(
            dask_hhpf_messages=self._listen,
            dask_hhpf_news=self._progress,
            dask_hhpf_shard=self._hand_over,
        )

    def expire_later(self, token: str) -> None:
        def expire() -> None:
            if token in self.segments and not self.segments[token].running:
                del self.segments[token]

        self.worker.loop.call_later(_LINGER_SECONDS, expire)

    async def _listen(self, comm: Comm, token: str) -> Status:
        """Take one sender's messages until it falls quiet."""
        state = self.segments.get(token)
        await comm.write(state is not None)
        if state is not None:
            try:
                while envelope := await comm.read():
                    rank, number, source, data = envelope
                    state.box(rank).put((number, source), _Pickled(data))
            except OSError:  # Messages may be lost, for which a rank would wait for ever.
                state.fail(WorkersLost("A connection between workers broke."))
        return Status.dont_reply

    def enqueue(self, token: str, peer: str, envelope: Envelope) -> None:
        """Queue a message for the worker `peer`. Call it on the worker's event loop."""
        state = self.segments.get(token)
        if state is None:
            return
        if peer not in state.outgoing:
            state.outgoing[peer] = asyncio.Queue()
            self.worker.loop.add_callback(self._deliver, token, state, peer)
        state.outgoing[peer].put_nowait(envelope)

    async def _deliver(self, token: str, state: SegmentState, peer: str) -> None:
        """Messages go without receipts, on a connection that is borrowed while they keep coming."""
        queue = state.outgoing[peer]
        pool = self.worker.rpc
        loop = asyncio.get_running_loop()
        comm = None
        try:
            comm = await pool.connect(peer)
            await comm.write({"op": "dask_hhpf_messages", "token": token})
            if not await comm.read():
                state.fail(Abandoned(f"The worker {peer} has left the run."))
                return
            while True:
                timer = loop.call_later(_QUIET_SECONDS, queue.put_nowait, None)
                envelope = await queue.get()
                timer.cancel()
                if envelope is not None:
                    await comm.write(envelope)
                elif queue.empty():
                    del state.outgoing[peer]
                    await comm.write(())
                    return
        except Exception as error:
            state.fail(WorkersLost(f"The worker {peer} cannot be reached: {error}."))
            if comm is not None:
                comm.abort()
        finally:
            if comm is not None:
                pool.reuse(peer, comm)

    async def _progress(self, token: str, since: int, stop: bool, wait: float) -> bytes | None:
        """The rows from `since` on, after `wait` seconds or as soon as rank 0 has ended."""
        state = self.segments.get(token)
        if state is None:
            return None
        state.stop_requested |= stop
        del state.summaries[: since - state.delivered]
        state.delivered = since
        with suppress(TimeoutError):
            await asyncio.wait_for(state.ended.wait(), wait)
        return pickle.dumps((state.ended.is_set(), state.summaries[:], state.seconds))

    def _hand_over(self, token: str, first: int) -> bytes | Serialize:
        """Give up the shard that begins at slot `first`, or None if it is not here."""
        state = self.segments.get(token)
        if state is None:
            return packed(None)
        return packed(state.shards.pop(first, None))


class _Pickled:
    """A message as it arrived. Its rank unpickles it, to keep that off the worker's event loop."""

    def __init__(self, data: Any) -> None:
        self.data = data


def extension_of(worker: Worker) -> TransportExtension:
    """The worker's extension, which is installed at its first use."""
    if _NAME in worker.extensions:
        return worker.extensions[_NAME]
    return TransportExtension(worker)


def open_segment(token: str, finished: list[str], dask_worker: Worker) -> None:
    """Make a worker ready for the segment `token`, and close those that are `finished`."""
    close_segments(finished, dask_worker)
    extension = extension_of(dask_worker)
    extension.segments[token] = SegmentState()
    extension.expire_later(token)


def close_segments(tokens: list[str], dask_worker: Worker) -> None:
    for token in tokens:
        if state := extension_of(dask_worker).segments.pop(token, None):
            state.failure = Abandoned("The run has moved on.")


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
        if state is None or rank in state.started:
            raise WorkersLost(f"The worker {worker.address} was restarted.")
        state.started.add(rank)
        self.state = state
        self.sent = [0, 0]  # Messages and bytes.
        self._worker = worker
        self._key = key
        self._token = token
        self._box = state.box(rank)
        self._workers = workers

    def send(self, rank: int, address: Address, message: Any) -> None:
        peer = self._workers[rank]
        if peer == self._worker.address:
            self.state.box(rank).put(address, message)
            return
        data = packed(message)
        self.sent[0] += 1
        self.sent[1] += len(data if isinstance(data, bytes) else data.data)
        envelope = (rank, *address, data)
        self._worker.loop.add_callback(self._extension.enqueue, self._token, peer, envelope)

    def receive(self, address: Address) -> Any:
        message = self._box.take(address, self.require_wanted)
        return pickle.loads(message.data) if isinstance(message, _Pickled) else message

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
