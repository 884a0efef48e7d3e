"""Where a job finds itself: beside a current client, inside a Dask task, or in a process pool."""

import multiprocessing
import sys
from typing import TYPE_CHECKING

from dask_hhpf.engine.dask import private_api

if TYPE_CHECKING:
    from distributed import Client


def current_client() -> "Client | None":
    """Dask's default client. There can be none until `distributed`, which is slow, is imported."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def in_dask_task() -> bool:
    if "distributed" not in sys.modules:
        return False
    try:
        return bool(sys.modules["distributed"].get_worker())
    except ValueError:
        return False


def is_daemon() -> bool:
    """As the processes of a pool and of a Dask cluster are. They cannot have children."""
    return multiprocessing.current_process().daemon


def free_the_thread() -> None:
    """A task that waits for other tasks must not hold a thread that they need."""
    from distributed import secede

    if in_dask_task() and private_api.is_in_thread_pool():
        secede()
