"""Connect to a cluster that someone else started, and say why if it cannot be used."""

import json
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from distributed import Client
from distributed.deploy import Cluster
from distributed.security import Security

from dask_hhpf.engine.dask.spawning import without_collection
from dask_hhpf.engine.dask.worker_monitor import WorkerMonitor
from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.errors import InputError

_CONNECT_SECONDS = 10
_TLS_CURE = (
    "Name the cluster's CA and your certificate and key in Dask's configuration, as "
    "distributed.comm.tls.ca-file, .client.cert and .client.key; DASK_CONFIG=FILE loads one."
)


def connect(where: str | Path | Cluster) -> Client:
    """`where` is an address, the `Path` of a scheduler file or a cluster."""
    if isinstance(where, Path):
        where = _address_in(where)
    if not isinstance(where, str) and not hasattr(where, "scheduler_address"):
        raise InputError(f"{where!r} is not a scheduler's name, an address, a cluster or a Client.")
    is_tls = isinstance(where, str) and where.startswith("tls://")
    if is_tls:
        _require_certificate(str(where))
    try:
        with without_collection():
            return Client(where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        cause: BaseException = error
        cure = "Check that it is running, and use tls:// if it requires TLS."
        if is_tls:
            cure = f"Check that it is running and that its CA signed your certificate. {_TLS_CURE}"
            while cause.__cause__ and not isinstance(cause, ssl.SSLError):
                cause = cause.__cause__
        raise InputError(f"Cannot connect to the scheduler at {where}: {cause}. {cure}") from error


def _address_in(file: Path) -> str:
    try:
        return str(json.loads(file.read_bytes())["address"])
    except FileNotFoundError:
        raise InputError(f"There is no scheduler file {file}. Start the scheduler first.") from None
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"Cannot read a scheduler's address from {file}. Give the file that "
            "`dask scheduler --scheduler-file` wrote."
        ) from error


def _require_certificate(address: str) -> None:
    try:
        context = Security().get_connection_args("client")["ssl_context"]
    except OSError as error:
        raise InputError(f"Cannot load the TLS certificate: {error}. {_TLS_CURE}") from error
    if context is None:
        raise InputError(
            f"The scheduler at {address} admits only clients with a TLS certificate, and none is "
            f"configured. {_TLS_CURE}"
        )


def require_same_release(monitor: WorkerMonitor) -> None:
    """Tasks name our functions, so the scheduler and every worker must have the same ones."""

    def release() -> str | None:  # Nested, so that it travels by value to where we are missing.
        try:
            __import__("dask_hhpf")
            return metadata.version("dask-hhpf")
        except metadata.PackageNotFoundError:
            return ""  # A checkout on the path, of no known version.
        except ImportError:
            return None

    ours = release()
    answers = ask_workers(monitor, release)
    found = {"The scheduler": monitor.dispatcher.client.run_on_scheduler(release)}
    found |= {f"The worker {name}": theirs for name, theirs in answers.items()}
    for who, theirs in found.items():
        if theirs is None:
            fault = "cannot import dask_hhpf"
        elif ours and theirs and theirs != ours:
            fault = f"has dask-hhpf {theirs}, not {ours}"
        else:
            continue
        raise InputError(
            f"{who} {fault}. Start the scheduler and the workers in the same Python environment "
            "as the client."
        )


def ask_workers(monitor: WorkerMonitor, question: Callable[[], object]) -> dict[str, Any]:
    """Each worker's answer. One that leaves or falls silent meanwhile is no reason to stop."""
    dispatcher = monitor.dispatcher
    answers = None
    while answers is None:
        workers = sorted(set(monitor.wait_for_workers()))
        ask = partial(dispatcher.client.run, question, workers=workers, on_error="return")
        with suppress(WorkersLost):
            answers = dispatcher.wait(ask, partial(monitor.require, workers, to_start=False))
    for worker, answer in answers.items():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise InputError(
                f"The worker {worker} cannot run dask-hhpf: {answer}. Start it in the same Python "
                "environment as the client."
            ) from answer
    return {name: answer for name, answer in answers.items() if not isinstance(answer, OSError)}
