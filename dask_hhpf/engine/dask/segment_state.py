"""What a worker holds of one segment, from its opening until the client closes it."""

import asyncio
import time
from collections import defaultdict
from dataclasses import dataclass

from distributed.protocol import Serialize

from dask_hhpf.engine.backlog import Backlog
from dask_hhpf.engine.mailbox import Mailbox
from dask_hhpf.engine.phases import Times
from dask_hhpf.engine.standing import Standing
from dask_hhpf.ensemble.row_result import Result
from dask_hhpf.ensemble.shards import Shard

# The rank that it is for, the two parts of its address, and the packed message.
Envelope = tuple[int, int, int, bytes | Serialize]


@dataclass(frozen=True)
class Parked:
    """Particles that the segment `token` has left on a worker, of which Dask knows nothing."""

    token: str
    worker: str
    first: int
    stop: int


class SegmentState:
    def __init__(self) -> None:
        self._boxes: dict[int, Mailbox] = {}
        self.standing = Standing()
        self.backlogs: dict[int, Backlog] = {}  # Of each rank that has started.
        self.running: set[int] = set()
        self.uploads: dict[int, dict[int, Shard]] = defaultdict(dict)  # By rank and first slot.
        self.outgoing: dict[str, asyncio.Queue[Envelope | None]] = {}  # By worker.
        self.traffic: dict[int, list[int]] = {}  # Each rank's messages and bytes.
        self.failure: Exception | None = None
        self.wanted_at = time.monotonic()  # When the client last showed that it is there.
        # Rank 0's progress for the client, and the client's wish to stop.
        self.results: list[Result] = []
        self.delivered = 0
        self.times: Times | None = None  # None until every rank has begun.
        self.ended = asyncio.Event()
        self.has_failed = False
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

    def slots(self, first: int, stop: int) -> Shard | None:
        """If one rank has left them all here."""
        for shard in self.standing.shards():
            if shard.first <= first and stop <= shard.stop:
                return shard.slots(first, stop)
        return None
