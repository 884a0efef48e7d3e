"""Watch a cluster's workers: which can work, and which have died, paused or fallen silent."""

import logging
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, NamedTuple

from dask.utils import format_bytes
from distributed import Future

from dask_hhpf.engine.dask import private_api
from dask_hhpf.engine.dask.dispatch import ConnectionBroke, Dispatcher
from dask_hhpf.engine.dask.network import is_listening
from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.errors import RunError

log = logging.getLogger("dask_hhpf")

_REFRESH_SECONDS = 0.5
_SILENT_SECONDS = 30.0  # Without a heartbeat. Dask's own limit, of five minutes, may come first.
_PAUSED_SECONDS = 5.0  # A worker that spills to disk pauses for less.
_ALL_PAUSED_SECONDS = 45.0
_LINGERING_SECONDS = 300.0
# An adaptive cluster starts a thread for every 5 s of waiting work, and guesses 0.5 s for a task.
_TASKS_PER_THREAD = 10
_MOST_DEMANDED = 1000
_MOST_WORKERS = 10_000


class _Seen(NamedTuple):
    """A fact about a worker, and when we first saw it. No two machines' clocks are compared."""

    value: float | str
    since: float


class WorkerMonitor:
    """With `demand` threads, an adaptive cluster is asked for that many while the run goes."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher = dispatcher
        self.workers: dict[str, dict[str, Any]] = {}  # What the scheduler says of each.
        self._refreshed = -float("inf")
        self._cluster = dispatcher.client.cluster  # None if only its address is known.
        self._adaptive = private_api.adaptive_of(self._cluster)
        self.is_adaptive = self._adaptive is not None
        self.demand = 1
        self._placeholders: list[Future] = []
        self._heartbeats: dict[str, _Seen] = {}
        self._status: dict[str, _Seen] = {}
        self._patience = _SILENT_SECONDS
        self._given_up: set[str] = set()
        # When each worker that the scheduler has forgotten was first and last found to be there.
        self._lingering: dict[str, tuple[float, float]] = {}

    def adaptive_limit(self) -> int:
        return int(min(getattr(self._adaptive, "maximum", _MOST_WORKERS), _MOST_WORKERS))

    def most_workers(self) -> int:
        """How many the cluster is known to be growing to, or able to."""
        if self._adaptive is not None:
            return self.adaptive_limit()
        return max(len(getattr(self._cluster, "plan", ())), len(self.workers))

    def refresh(self, force: bool = False) -> None:
        """Ask the scheduler about its workers: the more there are, the less often."""
        period = max(_REFRESH_SECONDS, len(self.workers) / 200)
        if not force and time.monotonic() - self._refreshed < period:
            return
        dispatcher = self.dispatcher
        identity = dispatcher.ask(lambda: dispatcher.client.scheduler.identity(n_workers=-1))
        self.workers = identity["workers"]
        self._refreshed = time.monotonic()
        self._heartbeats = self._updated(self._heartbeats, "last_seen")
        self._status = self._updated(self._status, "status")
        for name in self._lingering.keys() & self.workers.keys():
            del self._lingering[name]
        returned = {name for name in self._given_up & self.workers.keys() if self._answers(name)}
        if returned:
            # It was only busy, in code that holds Python's lock, and will be so again.
            self._patience *= 4
            self._given_up -= returned

    def _updated(self, known: dict[str, _Seen], field: str) -> dict[str, _Seen]:
        """Each worker's `field`. A value that has not changed keeps its time."""
        current = {}
        for name, facts in self.workers.items():
            if name in known and known[name].value == facts[field]:
                current[name] = known[name]
            else:
                current[name] = _Seen(facts[field], self._refreshed)
        return current

    def _answers(self, worker: str) -> bool:
        return self._refreshed - self._heartbeats[worker].since < self._patience

    def threads(self) -> list[str]:
        """Each worker that can start a task, once for each of its threads."""
        self.refresh()
        return [
            name
            for name, facts in sorted(self.workers.items())
            if facts["status"] == "running" and self._answers(name)
            for _ in range(facts["nthreads"])
        ]

    def wait_for_workers(
        self, stop: Callable[[], bool] = lambda: False, least: int = 1
    ) -> list[str]:
        """Wait for `least` workers that can start a task, and say why if that takes a while."""
        self.refresh(force=True)
        told = ""
        while len(set(threads := self.threads())) < least:
            if stop():
                raise RunError(
                    "Stopped. No worker is left to write a checkpoint; the last one stands."
                )
            self.is_adaptive |= self._cluster is None  # It may be waiting to be asked.
            self._ask_for(max(least, self.demand))
            reason = self._shortage(least)
            if reason != told:
                log.warning(reason)
                told = reason
            time.sleep(0.1)
        self._ask_for(max(least, self.demand))
        return threads

    def _shortage(self, least: int) -> str:
        """Why too few workers can start a task. Raises if paused ones have had their time."""
        paused = [name for name, status in self._status.items() if status.value == "paused"]
        if not self.workers:
            return "The cluster has no workers. Waiting for some to join."
        if not paused or len(self.workers) < least:
            return f"Waiting until the cluster has {least} worker(s) that answer."
        limit = self.workers[paused[0]]["memory_limit"]
        here = f", here {format_bytes(limit)}" if limit else ""
        cause = (
            f"{len(paused)} of {len(self.workers)} workers have paused, as they do at 80% of "
            f"their memory limit{here}. A worker needs "
            "about 300 MB besides its particles: raise the limit, or add workers."
        )
        latest_pause = max(self._status[name].since for name in paused)
        if self._refreshed - latest_pause > _ALL_PAUSED_SECONDS:
            raise RunError(cause)
        return f"{cause} Waiting for them."

    def require(self, workers: Collection[str], to_start: bool) -> None:
        """Raise `WorkersLost` unless they all answer, and with `to_start` can start a task."""
        self.refresh()
        for name in set(workers):
            if name not in self.workers:
                if to_start or not self._lingers(name):
                    raise WorkersLost(f"The worker {name} has left.")
                continue
            if not self._answers(name):
                self._given_up.add(name)
                raise WorkersLost(f"The worker {name} has been silent for {self._patience:g} s.")
            status, since = self._status[name]
            if to_start and status != "running" and self._refreshed - since > _PAUSED_SECONDS:
                raise WorkersLost(f"The worker {name} is {str(status).replace('_', ' ')}.")
        # Dask still gives tasks to a silent worker, and lets it steal them.
        if silent := [name for name in self.workers if not self._answers(name)]:
            dispatcher = self.dispatcher
            taken = dispatcher.ask(lambda: dispatcher.client.scheduler.processing(workers=silent))
            for name, keys in taken.items():
                if any(self.dispatcher.token in str(key) for key in keys):
                    raise WorkersLost(f"The worker {name} has taken a task and is silent.")

    def leaving(self, workers: Collection[str]) -> list[str]:
        """Those that are retiring. Call `require` first, which refuses any that are gone."""
        return sorted(
            name
            for name in set(workers)
            if name not in self.workers or self.workers[name]["status"].startswith("closing")
        )

    def may_answer(self, worker: str) -> bool:
        """At the latest look. One that has been silent may yet thaw."""
        return worker in self.workers or worker in self._lingering

    def _lingers(self, worker: str) -> bool:
        """The scheduler forgets a retiring worker at once, but that waits for us."""
        first, last = self._lingering.get(worker, (self._refreshed, -float("inf")))
        if self._refreshed - first > _LINGERING_SECONDS:
            return False
        if last < self._refreshed:
            dispatcher = self.dispatcher
            if not dispatcher.ask(lambda: dispatcher.client.run_on_scheduler(is_listening, worker)):
                self._lingering.pop(worker, None)
                return False
            self._lingering[worker] = first, self._refreshed
        return True

    def require_any(self) -> None:
        """For tasks that can run anywhere: wait if no worker is left."""
        self.require([], to_start=False)
        if not self.threads():
            self.wait_for_workers()

    def _ask_for(self, threads: int) -> None:
        """An adaptive cluster grows only for waiting tasks, so give it some that can never run."""
        if self._placeholders and self._placeholders[0].cancelled():  # With a lost connection.
            self.release()
        count = _TASKS_PER_THREAD * min(threads, _MOST_DEMANDED) - len(self._placeholders)
        if self.is_adaptive and count > 0:
            nowhere = ["no-such-worker"] * count
            with suppress(ConnectionBroke):
                self._placeholders += self.dispatcher.submit(
                    "demand", int, [()] * count, nowhere, strict=True
                )

    def release(self) -> None:
        """Let an adaptive cluster shrink."""
        for future in self._placeholders:
            future.release()
        self._placeholders = []
