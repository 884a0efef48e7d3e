"""What a rank needs of the threads, or the cluster, that it runs on."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from dask_hhpf.engine.backlog import Backlog, Request
from dask_hhpf.engine.mailbox import Address
from dask_hhpf.engine.standing import Standing
from dask_hhpf.ensemble.shards import Shard


class Transport(Protocol):
    """One rank's way to the others."""

    backlog: Backlog  # Its own.
    standing: Standing  # Of all ranks in its process.

    def send(self, rank: int, address: Address, message: Any) -> None:
        """Returns at once."""

    def receive(self, address: Address) -> Any: ...

    def borrow(self, rank: int, request: Request) -> Shard | None:
        """What that rank's backlog gives."""

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        """On any threads that the rank has to spare."""

    def require_wanted(self) -> None:
        """Raise if the work has been given up, or halted."""

    def stop_requested(self) -> bool:
        """Only rank 0 is asked."""
