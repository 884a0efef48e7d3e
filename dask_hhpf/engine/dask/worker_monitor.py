"""Watch a cluster's workers: which can work, and which have died, paused or fallen silent."""

import logging
import time
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from dask.utils import format_bytes

from dask_hhpf.engine.dask import private_api
from dask_hhpf.engine.dask.dispatch import Dispatcher
from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.errors import RunError

log = logging.getLogger("dask_hhpf")

_LOOK_SECONDS = 0.5
_SILENT_SECONDS = 30.0  # Without a heartbeat. Dask's own limit, of five minutes, may come first.
_PAUSED_SECONDS = 5.0  # A worker that spills to disk pauses for less.
_ALL_PAUSED_SECONDS = 45.0
# An adaptive cluster starts a thread for every 5 s of waiting work, and guesses 0.5 s for a task.
_TASKS_PER_THREAD = 10
_MOST_DEMANDED = 1000
_MOST_WORKERS = 10_000


class WorkerMonitor:
    """With `demand` threads, an adaptive cluster is asked for that many while the run goes."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher, self._looked = dispatcher, -float("inf")
        self.workers: dict[str, dict[str, Any]] = {}
        self._cluster = dispatcher.client.cluster  # None if only its address is known.
        self._adaptive = private_api.adaptive_of(self._cluster)
        self.is_adaptive = self._adaptive is not None
        self.demand = 1
        self._placeholders: list[Any] = []
        # For each worker, a value and when it was first seen. No two machines' clocks are compared.
        self._heard: dict[str, tuple[float, float]] = {}
        self._status: dict[str, tuple[str, float]] = {}
        self._patience, self._given_up = _SILENT_SECONDS, set[str]()

    def adaptive_limit(self) -> int:
        return int(min(getattr(self._adaptive, "maximum", _MOST_WORKERS), _MOST_WORKERS))

    def most_workers(self) -> int:
        """How many the cluster is known to be growing to, or able to."""
        if self._adaptive is not None:
            return self.adaptive_limit()
        return max(len(getattr(self._cluster, "plan", ())), len(self.workers))

    def look(self, fresh: bool = False) -> None:
        if not fresh and time.monotonic() - self._looked < max(
            _LOOK_SECONDS, len(self.workers) / 200
        ):
            return
        scheduler = self.dispatcher.client.scheduler
        self.workers = self.dispatcher.wait(lambda: scheduler.identity(n_workers=-1))["workers"]
        self._looked = now = time.monotonic()

        def since(field: str, known: dict[str, Any]) -> dict[str, Any]:
            current = {name: (facts[field], now) for name, facts in self.workers.items()}
            same = (name for name in known.keys() & current if known[name][0] == current[name][0])
            return current | {name: known[name] for name in same}

        self._heard, self._status = since("last_seen", self._heard), since("status", self._status)
        if back := {name for name in self._given_up & self.workers.keys() if self._answers(name)}:
            # It was only busy, in code that holds Python's lock, and will be so again.
            self._patience, self._given_up = 4 * self._patience, self._given_up - back

    def _answers(self, worker: str) -> bool:
        return self._looked - self._heard[worker][1] < self._patience

    def threads(self) -> list[str]:
        self.look()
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
        self.look(fresh=True)
        told = ""
        while len(set(threads := self.threads())) < least:
            if stop():
                raise RunError(
                    "Stopped. No worker is left to write a checkpoint; the last one stands."
                )
            self.is_adaptive |= self._cluster is None  # It may be waiting to be asked.
            self._ask_for(max(least, self.demand))
            if (reason := self._shortage(least)) != told:
                log.warning(told := reason)
            time.sleep(0.1)
        self._ask_for(max(least, self.demand))
        return threads

    def _shortage(self, least: int) -> str:
        paused = [name for name, (status, _) in self._status.items() if status == "paused"]
        if not self.workers:
            return "The cluster has no workers. Waiting for some to join."
        if not paused or len(self.workers) < least:
            return f"Waiting until the cluster has {least} worker(s) that answer."
        limit = self.workers[paused[0]]["memory_limit"]
        cause = (
            f"{len(paused)} of {len(self.workers)} workers have paused, as they do at 80% of "
            f"their memory limit{f', here {format_bytes(limit)}' if limit else ''}. A worker needs "
            "about 300 MB besides its particles: raise the limit, or add workers."
        )
        if self._looked - max(self._status[name][1] for name in paused) > _ALL_PAUSED_SECONDS:
            raise RunError(cause)
        return f"{cause} Waiting for them."

    def require(self, workers: Collection[str], to_start: bool) -> None:
        self.look()
        for name in set(workers):
            if name not in self.workers:
                raise WorkersLost(f"The worker {name} has left.")
            if not self._answers(name):
                self._given_up.add(name)
                raise WorkersLost(f"The worker {name} has been silent for {self._patience:g} s.")
            status, since = self._status[name]
            if to_start and status != "running" and self._looked - since > _PAUSED_SECONDS:
                raise WorkersLost(f"The worker {name} is {status.replace('_', ' ')}.")
        # Dask still gives tasks to a silent worker, and lets it steal them.
        if silent := [name for name in self.workers if not self._answers(name)]:
            ask = partial(self.dispatcher.client.scheduler.processing, workers=silent)
            for name, keys in self.dispatcher.wait(ask).items():
                if any(self.dispatcher.token in str(key) for key in keys):
                    raise WorkersLost(f"The worker {name} has taken a task and is silent.")

    def require_any(self) -> None:
        self.require([], to_start=False)
        if not self.threads():
            self.wait_for_workers()

    def _ask_for(self, threads: int) -> None:
        """An adaptive cluster grows only for waiting tasks, so give it some that can never run."""
        count = _TASKS_PER_THREAD * min(threads, _MOST_DEMANDED) - len(self._placeholders)
        if self.is_adaptive and count > 0:
            nowhere = ["no-such-worker"] * count
            self._placeholders += self.dispatcher.submit("demand", int, [()] * count, nowhere, True)

    def release(self) -> None:
        """Let an adaptive cluster shrink."""
        for future in self._placeholders:
            future.release()
        self._placeholders = []
