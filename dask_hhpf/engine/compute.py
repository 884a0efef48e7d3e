"""Choose, start and connect to the scheduler that a job runs on."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil
from dask.system import CPU_COUNT

from dask_hhpf.engine import sizing
from dask_hhpf.engine.dask import private_api, process_context, store_access
from dask_hhpf.engine.pools import ClusterPool, ThreadPool
from dask_hhpf.engine.segment import Runner
from dask_hhpf.engine.threads import ThreadRunner
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError, nearest

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("dask_hhpf")

_NAMES = ("auto", "sync", "threads", "local")
# Processes pay when a row dwarfs the exchanges between them, and the job their start.
_CLUSTER_ROUND_SECONDS = 0.05
_CLUSTER_JOB_SECONDS = 60.0
# The least work in a row that is worth a thread of its own.
_LEAST_SECONDS = 0.004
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
        self.client: Client | None = None
        self._announced = ""
        self._keeps_client = False  # Whether the client stays open after we close.
        self._is_lent = False  # Whether we made it Dask's default client.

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
        useful_threads = max(int(row_seconds / _LEAST_SECONDS / penalty), 1)
        asked = self.workers if self.workers and self.scheduler != "sync" else 1

        def chunk_size(threads: int) -> int:
            size = self.given_chunk
            if not size:
                size = sizing.chunk_size(problem, max(asked, min(useful_threads, threads)))
            if batch := problem.stepper.batch:
                size = size + -size % batch  # Round up, so that no batch is ever split.
            return size

        if not is_remote:
            return ThreadRunner(problem, self.cores, chunk_size(self.cores))
        from dask_hhpf.engine.dask.runner import ClusterRunner

        chunks = -(-problem.filter.particles // chunk_size(useful_threads))
        self._monitor.demand = max(asked, chunks)
        return ClusterRunner(problem, self._monitor.dispatcher, self._monitor, chunk_size)

    def pool(
        self, context: object, task_seconds: float, job_seconds: float
    ) -> ThreadPool | ClusterPool:
        """For independent tasks that share `context`."""
        if self._uses_cluster(task_seconds, job_seconds):
            return ClusterPool(context, self._monitor)
        return ThreadPool(context, self.cores)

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
            self._is_lent = True

    def _leave(self, client: "Client", is_ours: bool) -> None:
        if self._keeps_client:
            return
        if self._is_lent:
            private_api.unmake_default_client(client)
        if is_ours:
            client.close()

    def require_memory(self, problem: FilterProblem, besides: float = 0.0) -> None:
        """Refuse a run that cannot fit. Wait for workers that are coming, if it needs them."""
        if self.is_here:
            limit = _local_memory()
            chunk = self.given_chunk
            sizing.require_memory(problem, chunk, self.cores, besides, limit, "this machine has")
            return
        self.connected()
        present = list(self._monitor.workers.values())
        most = self._monitor.most_workers()
        room_each = sum(sizing.room_on_worker(w["memory_limit"]) for w in present) / len(present)
        threads_each = sum(worker["nthreads"] for worker in present) / len(present)
        # Find the fewest workers that have room, taking those to come to be like those present.
        count = len(present)
        while room_each and count < most:
            needed = sizing.needed_bytes(problem, self.given_chunk, round(count * threads_each))
            if needed <= count * room_each:
                break
            count += 1
        threads = round(count * threads_each)
        whose = f"the {count} worker(s) have room for"
        hint = " If more workers are on their way, wait for them with `workers`."
        sizing.require_memory(
            problem, self.given_chunk, threads, 0.0, count * room_each, whose, hint
        )
        if count > len(present):
            self._monitor.wait_for_workers(least=count)

    def require_location(self, location: str | Path) -> None:
        """Refuse, before a store is made or overwritten, unless every worker can write there."""
        if not self.is_here:
            self.connected()
            with store_access.marked(location) as probe:
                self.require_store(probe)

    def require_store(self, probe: store_access.Probe) -> None:
        """Refuse to start unless every worker can write to the store."""
        if self.is_here:
            return
        from dask_hhpf.engine.dask.connection import ask_workers

        self.connected()
        answers = ask_workers(self._monitor, probe)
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

    def connected(self) -> "Client":
        """The client. The first call starts a local cluster, or joins the one that was given."""
        if self.client is None:
            from dask_hhpf.engine.dask.connection import require_same_release
            from dask_hhpf.engine.dask.dispatch import Dispatcher
            from dask_hhpf.engine.dask.reporter import dashboard_link
            from dask_hhpf.engine.dask.worker_monitor import WorkerMonitor

            self.client = self._start() if self.is_here else self._join()
            self._monitor = WorkerMonitor(Dispatcher(self.client))
            self.callback(self._monitor.release)
            if not self.is_here:
                wanted = self.workers if self.workers else 1
                self._monitor.wait_for_workers(least=min(wanted, self._monitor.adaptive_limit()))
                require_same_release(self._monitor)
            where = "a local cluster" if self.is_here else self.client.scheduler.address
            self._announce(
                f"Scheduler: {where} with {len(self.client.nthreads())} workers. "
                f"Dashboard: {dashboard_link(self.client)}"
            )
        return self.client

    def _start(self) -> "Client":
        from dask_hhpf.engine.dask.local_cluster import local_cluster

        client = self.enter_context(local_cluster(self.cores))
        self.callback(self._leave, client, False)
        return client

    def _join(self) -> "Client":
        from distributed import Client

        from dask_hhpf.engine.dask.connection import connect

        process_context.free_the_thread()
        is_ours = not isinstance(self.scheduler, Client)
        client = connect(self.scheduler) if is_ours else self.scheduler
        if client.status != "running":
            raise InputError("That Client is closed. Give one that is connected to a scheduler.")
        self.callback(self._leave, client, is_ours)
        return client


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
