"""The particles after the last whole row, kept so that a segment can be broken off at any moment.

To break off, `hold` the ranks of every process, take the furthest row that any of them has reached,
and `halt_at` that row. A rank that is already there drops the row in hand. One that is behind needs
only the end of its row, since every row has an operation that all ranks must have come to.
"""

import threading
from collections.abc import Callable

from dask_hhpf.ensemble.shards import Shard

_POLL_SECONDS = 0.1
_LEAST_BYTES_TO_LET_GO = 32e6


class Halted(BaseException):
    """The rank has the row at which all are to halt. A user's `except Exception` lets it pass."""


class Standing:
    """Where the ranks of one process stand in a segment. Any thread may call it."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._rows: dict[int, int] = {}  # By rank: the rows that it has done, or is bound to do.
        self._shards: dict[int, Shard] = {}  # By rank, unless it has let go of them.
        self._is_held = False
        self.limit: int | None = None
        #: Lets a rank that does many rows at one go `arrive` with those that it has done.
        self.before_holding: Callable[[], None] | None = None

    def arrive(
        self, rank: int, rows: int, shard: Shard, require_wanted: Callable[[], None]
    ) -> None:
        """The rank has these particles after so many rows. Raises `Halted` if that is too far."""
        with self._changed:
            self._pass(rank, rows, require_wanted)
            self._shards[rank] = shard

    def let_go(self, rank: int, require_wanted: Callable[[], None]) -> None:
        """Free the memory of a large shard. The rank is then bound to finish the row in hand."""
        shard = self._shards.get(rank)
        if shard is not None and shard.nbytes >= _LEAST_BYTES_TO_LET_GO:
            del shard
            with self._changed:
                self._pass(rank, self._rows[rank] + 1, require_wanted)
                del self._shards[rank]

    def _pass(self, rank: int, rows: int, require_wanted: Callable[[], None]) -> None:
        while self._is_held and self.limit is None:
            require_wanted()
            self._changed.wait(_POLL_SECONDS)
        if self.limit is not None and rows > self.limit:
            raise Halted
        self._rows[rank] = rows

    def require_wanted(self, rank: int) -> None:
        if self.limit is not None and self.has_halted(rank):
            raise Halted

    def hold(self) -> int:
        """Let no rank finish a row until `halt_at`. Returns the furthest row so far."""
        if not self._is_held and (catch_up := self.before_holding):
            catch_up()
        with self._changed:
            self._is_held = True
            return max(self._rows.values(), default=0)

    def halt_at(self, rows: int) -> None:
        with self._changed:
            self.limit = rows
            self._changed.notify_all()

    def has_halted(self, rank: int) -> bool:
        with self._changed:
            return rank in self._shards and self._rows[rank] == self.limit

    def shard_of(self, rank: int) -> Shard:
        return self._shards[rank]

    def shards(self) -> list[Shard]:
        """One for each rank, in the order of their slots."""
        with self._changed:
            return [shard for _, shard in sorted(self._shards.items())]
