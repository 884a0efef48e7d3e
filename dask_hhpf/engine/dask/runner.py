"""Run segments on a cluster: one long task for each rank, which the client follows from outside.

Between checkpoints the scheduler does nothing for the rows. It places, watches and cancels the
ranks, which pass their parts directly to each other.
"""

import concurrent.futures
import logging
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from distributed import Client, Future

from dask_hhpf.engine.chunking import Chunking
from dask_hhpf.engine.dask import commands, tasks
from dask_hhpf.engine.dask.following import RunningSegment
from dask_hhpf.engine.dask.links import Links
from dask_hhpf.engine.dask.particles import Particles, parked, token_of
from dask_hhpf.engine.dask.placement import Placement
from dask_hhpf.engine.dask.preloading import preload
from dask_hhpf.engine.dask.supervision import Supervisor
from dask_hhpf.engine.dask.worker_monitor import WorkerMonitor
from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.engine.phases import Times
from dask_hhpf.engine.segment import Held, Origin, Report, Segment, source_of
from dask_hhpf.engine.serialization import Packed
from dask_hhpf.engine.shares import Shares
from dask_hhpf.engine.signals import Interruption
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.sensors.rows import Row
from dask_hhpf.store import Checkpoint

log = logging.getLogger("dask_hhpf")

_CLOSING_SECONDS = 2.0


class ClusterRunner:
    is_remote = True

    def __init__(self, problem: FilterProblem, monitor: WorkerMonitor, chunking: Chunking) -> None:
        self.problem = problem
        self.dispatcher = monitor.dispatcher
        self.placement = Placement(chunking, monitor)
        self.seconds: Counter[str] = Counter()  # Of all ranks, by phase.
        self.traffic: list[list[int]] = []  # Each rank's messages and bytes in the last segment.
        self.processors: dict[str, str] = {}  # A worker of each kind.
        self._monitor = monitor
        self._links = Links(self.dispatcher)
        self._particles = Particles(problem, monitor, self._links)
        self._packed = Packed(problem)
        self._packed.seal()
        self._setup: Future | None = None  # The problem, on the workers.
        self._setup_workers: set[str] = set()  # Those that may have it.
        self._unfinished: Checkpoint | None = None  # One that a lost worker may yet write to.
        self._segments: dict[str, list[str]] = {}  # The workers at which each is open.
        self._closing: list[concurrent.futures.Future[None]] = []
        self._preloaded: set[str] = set()
        self._fruitless = 0  # The latest segments that were broken off without a row.

    @property
    def client(self) -> Client:
        return self.dispatcher.client

    def advance(
        self,
        origin: Origin,
        rows: Sequence[Row],
        centre: np.ndarray,
        report: Report,
        should_end: Callable[[], bool] = lambda: False,
        interruption: Interruption | None = None,
    ) -> Held:
        interruption = interruption or Interruption()
        self._close_segments(but=token_of(origin))
        # A worker that thaws and finishes its write must find chunks that are just like its own.
        chunk_size = self._unfinished.chunk_size if self._unfinished else None
        shares = self.placement.plan(interruption.is_asked, chunk_size)
        segment = Segment(rows, centre, shares.chunk_size, shares.edges, shares.grain)
        holders = self._particles.holders(origin) if isinstance(origin, Held) else []
        token = uuid.uuid4().hex
        note = partial(self._note, token, shares, Counter(self.seconds))
        running = RunningSegment(token, shares.workers, self._monitor, self._links, report, note)
        futures: list[Future] = []
        try:
            self._open(token, shares.workers)
            futures = self._submit(token, segment, shares, origin)
            supervisor = Supervisor(running, futures, holders, self._monitor, self.placement)
            trouble = supervisor.follow(should_end, interruption, patience=4**self._fruitless)
        except BaseException:
            self._close_segments(but=token_of(origin))
            self._drop_setup()
            raise
        finally:
            # By hand, since a traceback may refer to them. This is what stops the ranks.
            for future in futures:
                future.release()
        if trouble:
            self._drop_setup()
        self._fruitless = self._fruitless + 1 if trouble and not running.rows else 0
        self.traffic = running.traffic
        return parked(token, shares)._replace(trouble=trouble)

    def _open(self, token: str, workers: list[str]) -> None:
        self._segments[token] = sorted(set(workers))
        require_all = partial(self._monitor.require, workers, to_start=True)
        if newcomers := set(workers) - self._preloaded:
            self.dispatcher.run_on(newcomers, require_all, preload)
            self._preloaded = set(workers) | (self._preloaded & self._monitor.workers.keys())
        kinds = self.dispatcher.run_on(workers, require_all, commands.open_segment, token)
        known = len(self.processors)
        self.processors = {kind: worker for worker, kind in kinds.items()} | self.processors
        if len(self.processors) > max(known, 1):
            log.warning(
                "The workers have unlike processors: %s. The run is as sound, but its numbers "
                "depend on which worker had which particles, so it cannot be repeated exactly.",
                "; ".join(f"{kind} at {worker}" for kind, worker in self.processors.items()),
            )

    def _submit(self, token: str, segment: Segment, shares: Shares, origin: Origin) -> list[Future]:
        """The ranks' futures, followed by their plan's."""
        workers = shares.workers
        sources: list[object] = [source_of(origin, *slots) for slots in pairwise(segment.edges)]
        if isinstance(origin, Checkpoint):
            for rank in self._particles.upload(origin, token, shares):
                sources[rank] = tasks.Uploaded()
        submit = self.dispatcher.submit
        # Dask drops spare copies, and would wait for ever for the last if a frozen worker has it.
        if not self._setup_workers <= set(workers):
            self._drop_setup()
        self._setup_workers = set(workers)
        # Tasks rather than scattered data: they can be made again, for any worker that joins.
        if self._setup is None or self._setup.cancelled() or self._setup.client is not self.client:
            (self._setup,) = submit("setup", tasks.same, [(self._packed,)], workers)
        (plan,) = submit("setup", tasks.same, [(pickle.dumps((segment, workers)),)], workers)
        calls = [(self._setup, plan, token, rank, source) for rank, source in enumerate(sources)]
        return [*submit("rows", tasks.rank, calls, workers, strict=True), plan]

    def _note(self, token: str, shares: Shares, seconds_before: Counter[str], times: Times) -> None:
        """Every rank has its particles by now, so earlier segments can go."""
        self._close_segments(but=token)
        self.seconds = seconds_before + Counter(times.seconds)
        self.placement.speeds.note(shares.workers, times.loads)

    def kept(self, held: Held) -> Held:
        if not token_of(held):
            return held
        self._require_open(held)
        lasting = self._particles.as_futures(held)
        self._close_segments()
        return lasting

    def _require_open(self, held: Held) -> None:
        if (token := token_of(held)) and token not in self._segments:
            raise WorkersLost("The workers no longer have the particles from before those rows.")

    def holds(self, held: Held) -> bool:
        self._require_open(held)
        holders = self._particles.holders(held)
        self._monitor.require(holders, to_start=False)
        return bool(holders)

    def save(self, held: Held, checkpoint: Checkpoint) -> None:
        self._require_open(held)
        began = time.monotonic()
        self._unfinished = checkpoint
        self._particles.save(held, checkpoint)
        self._unfinished = None
        if token := token_of(held):  # The scheduler times the tasks that save futures.
            seconds = (time.monotonic() - began) * len(self._segments[token])
            self.seconds.update({"checkpoint": seconds})

    def fetch(self, held: Held) -> Shard:
        self._require_open(held)
        return self._particles.fetch(held)

    def close(self) -> None:
        """Leave nothing on the workers but the shards that someone still holds."""
        self._close_segments()
        self._drop_setup()
        concurrent.futures.wait(self._closing, _CLOSING_SECONDS)
        for call in self._closing:
            call.cancel()

    def _drop_setup(self) -> None:
        """Dask counts the workers that die on a task and never forgives it, so make a new one."""
        if self._setup is not None:
            self._setup.release()
            self._setup = None

    def _close_segments(self, but: str | None = None) -> None:
        """Without waiting, since a worker may be frozen."""
        self._closing = [call for call in self._closing if not call.done()]
        for token in self._segments.keys() - {but}:
            workers = [name for name in self._segments.pop(token) if self._monitor.may_answer(name)]
            close = partial(
                self.client.run,
                commands.close_segment,
                token,
                workers=workers,
                on_error="ignore",
            )
            if workers and (call := self.dispatcher.tell(close)):
                self._closing.append(call)
