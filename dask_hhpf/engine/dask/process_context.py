"""Where a job finds itself: beside a current client, inside a Dask task, or in a process pool."""

import multiprocessing
import sys
from typing import Any


def current_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def in_dask_task() -> bool:
    try:
        return "distributed" in sys.modules and bool(sys.modules["distributed"].get_worker())
    except ValueError:
        return False


def is_daemon() -> bool:
    """As the processes of a pool and of a Dask cluster are. They cannot have children."""
    return multiprocessing.current_process().daemon


def free_the_thread() -> None:
    """A task that waits for other tasks must not hold a thread that they need."""
    from distributed import secede, threadpoolexecutor

    if in_dask_task() and getattr(threadpoolexecutor.thread_state, "proceed", False):
        secede()
