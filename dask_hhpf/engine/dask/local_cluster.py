"""Start worker processes on this machine, listening on loopback only.

Workers also load this module, to leave Ctrl-C and SIGTERM to the client: a terminal or batch system
signals the whole process group, and the workers still have a checkpoint to write.
"""

import logging
import os
import re
import signal
import socket
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
from distributed import Client, LocalCluster, Worker

from dask_hhpf.engine.dask.spawning import TidyNanny, without_collection
from dask_hhpf.engine.signals import starting_workers
from dask_hhpf.errors import InputError

_DASHBOARD_VARIABLE = "DASK_HHPF_DASHBOARD_ADDRESS"
# Sampling stacks for the profile page costs a tenth of a short step.
_WORKER_SETTINGS = {"distributed": {"worker": {"profile": {"enabled": False}}}}


def dask_setup(worker: Worker) -> None:
    """Dask calls this in each worker, since the module is preloaded."""
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)


def dashboard_address() -> str:
    """A bare port stays on loopback, where Dask would open it on every interface."""
    given = os.environ.get(_DASHBOARD_VARIABLE) or "8787"
    parts = re.fullmatch(r"(?:([\w.-]*):)?([0-9]{1,5})", given)
    if not parts or int(parts[2]) > 65535:
        raise InputError(f"{_DASHBOARD_VARIABLE} must be PORT or HOST:PORT, not {given!r}.")
    host = "127.0.0.1" if parts[1] is None else parts[1]
    try:
        with socket.socket() as trial:
            trial.bind((host, 0))
    except OSError as error:
        raise InputError(
            f"The dashboard cannot listen on {host}: {error.strerror}. Set {_DASHBOARD_VARIABLE} "
            "to an address of this machine."
        ) from error
    return f"{host}:{parts[2]}"


@contextmanager
def local_cluster(workers: int) -> Iterator[Client]:
    address = dashboard_address()
    with ExitStack() as stack:
        with starting_workers(), without_collection(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port .* is already in use")
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=address,
                scheduler_kwargs={"preload": ["dask_hhpf.dashboard"]},
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
                preload=[__name__],
                worker_class=TidyNanny,
                config=dask.config.merge(dask.config.config, _WORKER_SETTINGS),
            )
            stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))
