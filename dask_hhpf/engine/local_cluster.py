"""Start worker processes on this machine, listening on loopback only.

Workers also load this module, to leave Ctrl-C and SIGTERM to the client: a terminal or batch system
signals the whole process group, and the workers still have a checkpoint to write.
"""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import dask
from distributed import Client, LocalCluster


def dask_setup(worker: Any) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)


@contextmanager
def local_cluster(workers: int, dashboard_address: str) -> Iterator[Client]:
    with ExitStack() as stack:
        # A spawned process imports the user's script again, unless it cannot see which that is.
        # Functions from the script travel by value, so it needs no `__main__` guard.
        hidden = {"__spec__": None, "__file__": None}
        stack.enter_context(mock.patch.dict(vars(sys.modules["__main__"]), hidden))
        # Sampling stacks for the profile page costs a tenth of a short step.
        stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port .* is already in use")
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=dashboard_address,
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
                preload=[__name__],
            )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))
