"""A worker's open segments, and its handlers for their messages, on Dask's own connections.

The client opens a segment on every worker before any rank starts, so a message for a segment that
is not there is late, and is dropped.
"""

import asyncio
import pickle
import time
from contextlib import suppress
from typing import Any

from distributed import Status, Worker
from distributed.comm import Comm
from distributed.core import ConnectionPool
from distributed.protocol import Serialize

from dask_hhpf.engine.backlog import Request
from dask_hhpf.engine.dask import leaving
from dask_hhpf.engine.dask.network import Unreachable
from dask_hhpf.engine.dask.packing import packed, unpacked
from dask_hhpf.engine.dask.segment_state import Envelope, SegmentState
from dask_hhpf.engine.mailbox import Abandoned

_NAME = "dask-hhpf"
_LINGER_SECONDS = 600.0  # For a segment whose client may have died before it could close it.
_QUIET_SECONDS = 1.0


class Pickled:
    """A message as it arrived. Its rank unpickles it, to keep that off the worker's event loop."""

    def __init__(self, data: Any) -> None:
        self.data = data


class WorkerExtension:
    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self.segments: dict[str, SegmentState] = {}  # By token.
        # Not the worker's own, which cuts its connections to a peer as soon as that retires.
        self._pool = ConnectionPool(connection_args=worker.connection_args)
        worker.extensions[_NAME] = self
        worker.handlers.update(
            dask_hhpf_messages=self._listen,
            dask_hhpf_news=self._progress,
            dask_hhpf_shard=self._hand_over,
            dask_hhpf_upload=self._take_in,
            dask_hhpf_borrow=self._lend,
        )
        leaving.put_off_sigterm(self._prepare_to_exit)

    async def close(self) -> None:
        """Dask awaits this when the worker closes, while it can still be reached."""
        await leaving.wait_for_clients(self.worker, self.segments)
        await self._pool.close()

    async def _prepare_to_exit(self) -> None:
        await self.close()
        # The signal would cancel a close that has begun, for whose end Dask then waits for ever.
        if self.worker.status is Status.closing:
            await self.worker.finished()

    async def ask(self, peer: str, op: str, **keywords: object) -> object:
        """The answer of another worker's handler."""
        return await getattr((await self._pool)(peer), op)(**keywords)

    def wanted(self, token: str) -> SegmentState | None:
        """The segment, of which its client has just asked something."""
        if state := self.segments.get(token):
            state.wanted_at = time.monotonic()
        return state

    def expire_later(self, token: str) -> None:
        def expire() -> None:
            if (state := self.segments.get(token)) is None:
                return
            if state.running or time.monotonic() - state.wanted_at < _LINGER_SECONDS:
                self.expire_later(token)
            else:
                del self.segments[token]

        self.worker.loop.call_later(_LINGER_SECONDS, expire)

    async def _listen(self, comm: Comm, token: str, sender: str) -> Status:
        """Take one sender's messages until it falls quiet."""
        state = self.segments.get(token)
        await comm.write(state is not None)
        if state is not None:
            try:
                while envelope := await comm.read():
                    rank, number, source, data = envelope
                    state.box(rank).put((number, source), Pickled(data))
            except OSError:  # Messages may be lost, for which a rank would wait for ever.
                state.fail(Unreachable(sender, self.worker.address))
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
        pool = await self._pool
        loop = asyncio.get_running_loop()
        comm = None
        try:
            comm = await pool.connect(peer)
            await comm.write(
                {"op": "dask_hhpf_messages", "token": token, "sender": self.worker.address}
            )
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
        except Exception:
            state.fail(Unreachable(self.worker.address, peer))
            if comm is not None:
                comm.abort()
        finally:
            if comm is not None:
                pool.reuse(peer, comm)

    async def _progress(self, token: str, since: int, stop: bool, wait: float) -> bytes | None:
        """The results from `since` on, after `wait` seconds or as soon as rank 0 has ended."""
        state = self.wanted(token)
        if state is None:
            return None
        state.stop_requested |= stop
        if since > state.delivered:
            del state.results[: since - state.delivered]
            state.delivered = since
        with suppress(TimeoutError):
            await asyncio.wait_for(state.ended.wait(), wait)
        return pickle.dumps((state.ended.is_set(), state.has_failed, state.results[:], state.times))

    def _hand_over(self, token: str, first: int, stop: int) -> bytes | Serialize:
        """The particles in these slots, or None if they are not here."""
        state = self.wanted(token)
        return packed(state.slots(first, stop) if state else None)

    def _take_in(self, token: str, rank: int, data: object) -> None:
        """Particles that the client has read for a rank."""
        if state := self.wanted(token):
            shard = unpacked(data)
            state.uploads[rank][shard.first] = shard

    def _lend(self, token: str, rank: int, request: tuple[int, int, float]) -> bytes | Serialize:
        state = self.segments.get(token)
        backlog = state.backlogs.get(rank) if state else None
        return packed(backlog.give(Request(*request)) if backlog else None)


def extension_of(worker: Worker) -> WorkerExtension:
    """The worker's extension, which is installed at its first use, on its event loop."""
    if _NAME in worker.extensions:
        return worker.extensions[_NAME]
    return WorkerExtension(worker)
