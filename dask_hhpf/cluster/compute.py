"""Choose, start and connect to the scheduler that a job runs on."""

import logging
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import psutil
from dask.system import CPU_COUNT

from dask_hhpf.cluster import reach, sizing
from dask_hhpf.engine.graph import ClusterGraph, Graph, LocalGraph
from dask_hhpf.engine.shipping import one_blas_thread
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.errors import InputError, nearest

log = logging.getLogger("dask_hhpf")

_NAMES = ("auto", "sync", "threads", "local")
# Processes pay when a round of tasks dwarfs the trip through a scheduler, and the job their start.
_CLUSTER_ROUND_SECONDS = 0.25
_CLUSTER_JOB_SECONDS = 60.0
# The least work that is worth a chunk of its own.
_THREAD_TASK_SECONDS = 0.01
_CLUSTER_TASK_SECONDS = 0.025


class Compute(ExitStack):
    """`scheduler` is one of the names, an address, a scheduler file, a cluster or a `Client`."""

    def __init__(
        self, scheduler: Any = "auto", workers: int | None = None, chunk_size: int | None = None
    ) -> None:
        super().__init__()
        for name, value in (("workers", workers), ("chunk size", chunk_size)):
            if value is not None and (not hasattr(value, "__index__") or value < 1):
                raise InputError(f"The {name} must be a whole number of at least 1, not {value!r}.")
        if scheduler == "auto":
            scheduler = _current_client() or scheduler
        if isinstance(scheduler, str) and scheduler.endswith(".json"):
            scheduler = Path(scheduler)
        if isinstance(scheduler, str) and scheduler not in _NAMES and ":" not in scheduler:
            hint = nearest(scheduler, [*_NAMES, "tcp://HOST:PORT"])
            raise InputError(f"{scheduler!r} is neither a scheduler's name nor an address. {hint}")
        self.scheduler, self.workers, self.given_chunk = scheduler, workers, chunk_size
        self.is_here = isinstance(scheduler, str) and scheduler in _NAMES
        self.client: Any = None
        self._announced = ""

    def __enter__(self) -> Self:
        self.enter_context(one_blas_thread())
        return self

    @property
    def cores(self) -> int:
        return 1 if self.scheduler == "sync" else self.workers or CPU_COUNT

    def graph(self, context: Any, round_seconds: float, job_seconds: float) -> Graph:
        """A graph for a job of `job_seconds` on one core, which waits every `round_seconds`."""
        heavy = round_seconds > _CLUSTER_ROUND_SECONDS and job_seconds > _CLUSTER_JOB_SECONDS
        wanted = self.scheduler == "auto" and heavy and self.cores > 1
        if wanted or self.scheduler == "local" or self.client or not self.is_here:
            return ClusterGraph(context, self.connected())
        if self.scheduler == "sync":
            self._announce("Scheduler: synchronous.")
            return LocalGraph(context, 0)
        why = "; the job is too light for a cluster to pay" if self.scheduler == "auto" else ""
        self._announce(f"Scheduler: threads{why}.")
        return LocalGraph(context, self.cores)

    def chunking(self, graph: Graph, row_seconds: float) -> Callable[[], int]:
        least = _CLUSTER_TASK_SECONDS if graph.is_remote else _THREAD_TASK_SECONDS
        if not graph.is_remote and not graph.context.stepper.system.is_compiled:
            least *= 20  # NumPy holds the GIL between its operations.

        def chunk_size() -> int:
            worth = min(max(int(row_seconds / least), 1), graph.threads())
            chunks = self.workers if self.workers and self.scheduler != "sync" else worth
            return self.given_chunk or sizing.chunk_size(graph.context, max(chunks, worth))

        return chunk_size

    def require_memory(self, problem: Problem, besides: float = 0.0) -> None:
        if self.is_here:
            available, threads, whose = _local_memory(), self.cores, "this machine has"
        else:
            workers = self.connected().scheduler_info(n_workers=-1)["workers"].values()
            limits = [worker["memory_limit"] or float("inf") for worker in workers]
            threads = sum(worker["nthreads"] for worker in workers)
            available, whose, besides = sum(limits), f"the {len(limits)} workers have", 0.0
        chunk = self.given_chunk or sizing.chunk_size(problem, threads)
        sizing.require_memory(problem, chunk, threads, besides, available, whose)

    def require_location(self, location: str | Path) -> None:
        """Refuse, before a store is made or overwritten, unless every worker can write there."""
        if not self.is_here:
            self.connected()
            with reach.marked(location) as probe:
                self.require_store(probe)

    def require_store(self, probe: reach.Probe) -> None:
        """Refuse to start unless every worker can write to the store."""
        if self.is_here:
            return
        from dask_hhpf.cluster.joining import ask_workers

        answers = ask_workers(self.connected(), probe)
        if failed := [worker for worker, reason in answers.items() if reason]:
            raise InputError(
                f"{len(failed)} of {len(answers)} workers cannot use the store. For {failed[0]}, "
                f"{answers[failed[0]]}. Put the store at a path that is the same on every machine, "
                "or on s3:// with credentials in each worker's environment."
            )

    def _announce(self, message: str) -> None:
        if message != self._announced:
            self._announced = message
            log.info(message)

    def connected(self) -> Any:
        if self.client is None:
            from dask_hhpf.cluster.reporter import dashboard_link

            self.client = self._start() if self.is_here else self._join()
            self._announce(
                f"Scheduler: {'a local cluster' if self.is_here else self.client.scheduler.address}"
                f" with {len(self.client.nthreads())} workers. "
                f"Dashboard: {dashboard_link(self.client)}"
            )
        return self.client

    def _start(self) -> Any:
        from dask_hhpf.cluster.local_cluster import local_cluster

        return self.enter_context(local_cluster(self.cores))

    def _join(self) -> Any:
        from distributed import Client

        from dask_hhpf.cluster.joining import connect, require_same_release

        client = self.scheduler
        if not isinstance(client, Client):
            client = self.enter_context(connect(self.scheduler))
        elif client.status != "running":
            raise InputError("That Client is closed. Give one that is connected to a scheduler.")
        if len(client.nthreads()) < (wanted := self.workers or 1):
            log.warning("Waiting until the cluster has %d worker(s).", wanted)
            client.wait_for_workers(wanted)
        require_same_release(client)
        return client


def _current_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def _local_memory() -> float:
    """The machine's memory, or its container's limit."""
    limits = [psutil.virtual_memory().total]
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.access(file, os.R_OK) and (text := Path(file).read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)
