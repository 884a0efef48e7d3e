"""Every private name of Dask that we use. If a release of Dask breaks us, look here first."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Adaptive, Client


def adaptive_of(cluster: object) -> "Adaptive | None":
    """What scales `cluster` up and down, if `adapt` was called on it."""
    return getattr(cluster, "_adaptive", None)


def is_in_thread_pool() -> bool:
    """Whether this thread is one of a worker's pool, and has not yet seceded from it."""
    from distributed.threadpoolexecutor import thread_state

    return getattr(thread_state, "proceed", False)


def make_default_client(client: "Client") -> None:
    from distributed.client import _set_global_client

    _set_global_client(client)


def unmake_default_client(client: "Client") -> None:
    from distributed.client import _del_global_client

    _del_global_client(client)
