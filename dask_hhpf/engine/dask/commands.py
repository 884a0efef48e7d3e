"""What the client has each worker do for a segment, on the worker's event loop."""

import asyncio
import hashlib
import platform
from typing import NamedTuple

from distributed import Worker

from dask_hhpf.engine.dask.segment_state import SegmentState
from dask_hhpf.engine.dask.worker_extension import extension_of
from dask_hhpf.engine.mailbox import Abandoned, WorkersLost
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.errors import InputError, RunError
from dask_hhpf.kernels.cache import processor
from dask_hhpf.store import Checkpoint
from dask_hhpf.store.arrays import Document
from dask_hhpf.store.particles import UnseenCheckpoint


class Unwritten(NamedTuple):
    """The first slots of the chunks that a worker could not write, and why not."""

    firsts: list[int]
    reason: str = ""


def open_segment(token: str, dask_worker: Worker) -> str:
    """Returns the worker's kind of processor."""
    extension = extension_of(dask_worker)
    if token not in extension.segments:
        extension.segments[token] = SegmentState()
        extension.expire_later(token)
    name, features = processor()
    return f"{platform.machine()} {name} ({hashlib.sha256(features.encode()).hexdigest()[:6]})"


def close_segment(token: str, dask_worker: Worker) -> None:
    if state := extension_of(dask_worker).segments.pop(token, None):
        state.failure = Abandoned("The run has moved on.")


def _state(token: str, worker: Worker) -> SegmentState:
    if state := extension_of(worker).wanted(token):
        return state
    raise WorkersLost(f"The worker {worker.address} was restarted.")


def ranks_started(token: str, dask_worker: Worker) -> int:
    """This also tells a worker that is leaving to stay."""
    return len(_state(token, dask_worker).backlogs)


def hold(token: str, dask_worker: Worker) -> int:
    return _state(token, dask_worker).standing.hold()


async def halt_at(token: str, rows: int, dask_worker: Worker) -> dict[int, list[int]] | None:
    """Once every rank here has so many rows, their traffic. None if one has ended without."""
    state = _state(token, dask_worker)
    standing = state.standing
    standing.halt_at(rows)
    while True:
        running = set(state.running)
        behind = {rank for rank in state.backlogs if not standing.has_halted(rank)}
        if not behind:
            return state.traffic
        if not behind <= running:
            return None
        await asyncio.sleep(0.002)


async def sees(checkpoint: Checkpoint, signature: Document | None) -> bool:
    """Whether this worker finds the very particles that the client does."""
    try:
        return signature is not None and await asyncio.to_thread(checkpoint.signature) == signature
    except (InputError, RunError):
        return False


async def save(token: str, checkpoint: Checkpoint, dask_worker: Worker) -> Unwritten:
    """Write the particles that the segment has left here."""
    state = _state(token, dask_worker)
    chunks = [c for shard in state.standing.shards() for c in shard.cut(checkpoint.chunk_size)]
    writing = asyncio.ensure_future(asyncio.to_thread(write, checkpoint, chunks))
    while not writing.done():
        extension_of(dask_worker).wanted(token)
        await asyncio.wait([writing], timeout=1)
    return writing.result()


def write(checkpoint: Checkpoint, chunks: list[Shard]) -> Unwritten:
    for index, chunk in enumerate(chunks):
        try:
            checkpoint.write(chunk.first, chunk.as_stored())
        except (InputError, RunError) as error:
            reason = str(error).split(". ")[0]  # Without the cure, since the client has one.
            if isinstance(error, UnseenCheckpoint):
                reason = f"It does not see {checkpoint.location}"
            return Unwritten([rest.first for rest in chunks[index:]], reason)
    return Unwritten([])
