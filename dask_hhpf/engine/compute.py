"""Choose, start and connect to the scheduler that a job runs on."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import psutil
import xarray as xr
from dask.system import CPU_COUNT

from dask_hhpf.engine import sizing
from dask_hhpf.engine.chunking import Chunking
from dask_hhpf.engine.dask import private_api, process_context
from dask_hhpf.engine.pools import ClusterPool, ThreadPool
from dask_hhpf.engine.segment import Runner
from dask_hhpf.engine.threads import ThreadRunner
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError, nearest

if TYPE_CHECKING:
    from distributed import Client

    from dask_hhpf.engine.dask.dispatch import Dispatcher

log = logging.getLogger("dask_hhpf")

Item = TypeVar("Item")
Shared = TypeVar("Shared")
Result = TypeVar("Result")

_NAMES = ("auto", "sync", "threads", "local")
# Processes pay when a row dwarfs the exchanges between them, and the job their start.
_CLUSTER_ROUND_SECONDS = 0.05
_CLUSTER_JOB_SECONDS = 60.0
_NUMPY_PENALTY = 50  # On threads: NumPy holds the GIL between its operations.


class Compute(ExitStack):
    """`scheduler` is one of the names, an address, a scheduler file, a cluster or a `Client`."""

    def __init__(
        self, scheduler: Any = "auto", workers: int | None = None, chunk_size: int | None = None
    ) -> None:
        super().__init__()
        for name, value in (("workers", workers), ("chunk size", chunk_size)):
            if value is not None and (not hasattr(value, "__index__") or value < 1):
                raise InputError(f"The {name} must be a whole number of at least 1, not {value!r}.")
        if isinstance(scheduler, str) and scheduler in ("auto", "local"):
            scheduler = _scheduler_for_this_process(scheduler, workers)
        if getattr(scheduler, "asynchronous", False):
            raise InputError(
                "A run blocks until it ends, so it cannot use an asynchronous Client or cluster. "
                "Run it in a thread, with the address: await asyncio.to_thread(hh.assimilate, ..., "
                "scheduler=client.scheduler.address)."
            )
        if isinstance(scheduler, str) and scheduler.endswith(".json"):
            scheduler = Path(scheduler)
        if isinstance(scheduler, str) and scheduler not in _NAMES and ":" not in scheduler:
            hint = nearest(scheduler, [*_NAMES, "tcp://HOST:PORT"])
            raise InputError(f"{scheduler!r} is neither a scheduler's name nor an address. {hint}")
        self.scheduler = scheduler
        self.workers = workers
        self.given_chunk = chunk_size
        self.is_here = isinstance(scheduler, str) and scheduler in _NAMES
        self._dispatcher: Dispatcher | None = None
        self._announced = ""
        self._keeps_client = False  # Whether the client stays open after we close.
        self._lent: Client | None = None  # One that we made Dask's default client.

    @property
    def client(self) -> "Client | None":
        """It is a new one after a lost connection."""
        return None if self._dispatcher is None else self._dispatcher.client

    @property
    def cores(self) -> int:
        if self.scheduler == "sync":
            return 1
        return self.workers if self.workers else CPU_COUNT

    def runner(self, problem: FilterProblem, row_seconds: float, job_seconds: float) -> Runner:
        """For a job of `job_seconds` on one core."""
        is_remote = self._uses_cluster(row_seconds, job_seconds)
        is_free_of_gil = is_remote or problem.system.is_compiled or bool(problem.system.program)
        penalty = 1 if is_free_of_gil else _NUMPY_PENALTY
        asked = self.workers if self.workers and self.scheduler != "sync" else 1
        chunking = Chunking(problem, self.given_chunk, asked, row_seconds, penalty)
        if not is_remote:
            grain = chunking.grain(self.cores)
            is_uneven = bool(grain) and self.cores > 1 and chunking.useful_threads() > 1
            size = chunking.size(self.cores, is_uneven)
            return ThreadRunner(problem, self.cores, size, grain, row_seconds)
        from dask_hhpf.engine.dask.runner import ClusterRunner

        useful = chunking.useful_threads()
        self._monitor.demand = max(asked, -(-problem.filter.particles // chunking.size(useful)))
        return ClusterRunner(problem, self._monitor, chunking)

    def pool(
        self, context: object, task_seconds: float, job_seconds: float
    ) -> ThreadPool | ClusterPool:
        """For independent tasks that share `context`."""
        if self._uses_cluster(task_seconds, job_seconds):
            return ClusterPool(context, self._monitor)
        return ThreadPool(context, self.cores)

    def of_rows(
        self,
        job: Callable[[np.ndarray, Sequence[Item], Shared], Result],
        array: xr.DataArray,
        items: Sequence[Item],
        shared: Shared,
    ) -> list[Result]:
        """The `job` for each chunk of a lazy `array`, where that is, and with its rows' `items`."""
        import dask

        ends = np.cumsum(array.data.chunks[0]).tolist()
        chunks = array.data.to_delayed(optimize_graph=False).ravel()
        context = dask.delayed(shared, traverse=False)
        tasks = [
            dask.delayed(job)(chunk, dask.delayed(items[first:stop], traverse=False), context)
            for chunk, first, stop in zip(chunks, [0, *ends], ends, strict=False)
        ]
        return list(dask.compute(*tasks, scheduler=self.client or "sync"))

    def _uses_cluster(self, round_seconds: float, job_seconds: float) -> bool:
        """Decide, connect and announce, for a job whose parts meet every `round_seconds`."""
        heavy = round_seconds > _CLUSTER_ROUND_SECONDS and job_seconds > _CLUSTER_JOB_SECONDS
        wanted = self.scheduler == "auto" and heavy and self.cores > 1
        if wanted or self.scheduler == "local" or self.client or not self.is_here:
            self.connected()
            return True
        why = "; the job is too light for a cluster to pay" if self.scheduler == "auto" else ""
        name = "synchronous" if self.scheduler == "sync" else "threads"
        self._announce(f"Scheduler: {name}{why}.")
        return False

    @contextmanager
    def working(self) -> Iterator[None]:
        """Afterwards an adaptive cluster may shrink."""
        try:
            yield
        finally:
            if self.client is not None:
                self._monitor.release()

    def serve_arrays(self, beyond_closing: bool) -> None:
        """Be Dask's default client if there is none, so that arrays of our shards compute."""
        self._keeps_client |= beyond_closing
        if process_context.current_client() is None:
            assert self.client is not None
            private_api.make_default_client(self.client)
            self._lent = self.client

    def _leave(self, dispatcher: "Dispatcher") -> None:
        if self._keeps_client:
            return
        if self._lent is not None:
            private_api.unmake_default_client(self._lent)
        dispatcher.close()

    def require_memory(self, problem: FilterProblem, besides: float = 0.0) -> None:
        """Refuse a run that cannot fit. Wait for workers that are coming, if it needs them."""
        chunking = Chunking(problem, self.given_chunk)
        if self.is_here:
            limit = _local_memory()
            needed = sizing.needed_bytes(problem, chunking.size(self.cores), self.cores) + besides
            if needed > limit:
                raise sizing.lack_of_memory(problem, needed, besides, limit, "this machine has")
            return
        from dask_hhpf.engine.dask.placement import require_room

        self.connected()
        require_room(chunking, self._monitor)

    def _announce(self, message: str) -> None:
        if message != self._announced:
            self._announced = message
            log.info(message)

    def connected(self) -> "Client":
        """The client. The first call starts a local cluster, or joins the one that was given."""
        if self._dispatcher is None:
            from dask_hhpf.engine.dask.connection import require_same_release
            from dask_hhpf.engine.dask.quiet import without_tracebacks
            from dask_hhpf.engine.dask.reporter import dashboard_link
            from dask_hhpf.engine.dask.worker_monitor import WorkerMonitor

            self.enter_context(without_tracebacks())
            self._dispatcher = self._start() if self.is_here else self._join()
            self.callback(self._leave, self._dispatcher)
            self._monitor = WorkerMonitor(self._dispatcher)
            self.callback(self._monitor.release)
            if not self.is_here:
                wanted = self.workers if self.workers else 1
                self._monitor.wait_for_workers(least=min(wanted, self._monitor.adaptive_limit()))
                require_same_release(self._monitor)
            client = self._dispatcher.client
            where = "a local cluster" if self.is_here else client.scheduler.address
            self._announce(
                f"Scheduler: {where} with {len(client.nthreads())} workers. "
                f"Dashboard: {dashboard_link(client)}"
            )
        return self._dispatcher.client

    def _start(self) -> "Dispatcher":
        from dask_hhpf.engine.dask.dispatch import Dispatcher
        from dask_hhpf.engine.dask.local_cluster import local_cluster

        return Dispatcher(self.enter_context(local_cluster(self.cores)), is_ours=False)

    def _join(self) -> "Dispatcher":
        from distributed import Client

        from dask_hhpf.engine.dask.connection import connect
        from dask_hhpf.engine.dask.dispatch import Dispatcher

        process_context.free_the_thread()
        is_ours = not isinstance(self.scheduler, Client)
        client = connect(self.scheduler) if is_ours else self.scheduler
        if client.status != "running":
            raise InputError("That Client is closed. Give one that is connected to a scheduler.")
        return Dispatcher(client, is_ours)


def _scheduler_for_this_process(name: str, workers: int | None) -> "str | Client":
    """What "auto" or "local" means here: inside a worker, or beside a user's own client."""
    if name == "local" and process_context.is_daemon():
        raise InputError(
            "A process of a pool or of a Dask cluster cannot start a cluster of its own. Use the "
            'scheduler "auto", "sync" or "threads" there.'
        )
    if name == "local":
        return name
    if process_context.is_daemon() or process_context.in_dask_task():
        return "threads" if workers else "sync"  # The other cores have runs of their own.
    client = process_context.current_client()
    return name if client is None or client.asynchronous else client


def _local_memory() -> float:
    """The machine's memory, or its container's limit."""
    limits = [psutil.virtual_memory().total]
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.access(file, os.R_OK) and (text := Path(file).read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)
