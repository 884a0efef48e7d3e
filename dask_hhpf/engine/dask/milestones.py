"""Show a run on Dask's own task stream and progress bar, which know only of tasks that end.

The ranks' tasks last for many rows. So a chain of idle tasks stands for the run, and each ends when
the run has come that far. No row waits for them.
"""

import concurrent.futures
import time
import uuid
from contextlib import suppress

from distributed import Future, Scheduler, Status, get_worker, secede
from distributed.utils import sync

from dask_hhpf.engine.dask.runner import ClusterRunner
from dask_hhpf.ensemble.row_result import Result

_FIRST_SECONDS = 1.0  # A shorter run is not shown.
_MILESTONE_SECONDS = 1.0
_MOST_MILESTONES = 300
_POLL_SECONDS = 0.2
_CLOSING_SECONDS = 1.0


def _reach(key: str, rows: int, before: None = None) -> None:
    """Wait until the scheduler's note under `key` says that so many rows are done."""
    secede()
    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    with suppress(OSError, RuntimeError):
        while task is not None and task.state != "cancelled" and worker.status != Status.closed:
            if sync(worker.loop, worker.scheduler.get_metadata, keys=[key], default=0) >= rows:
                return
            time.sleep(_POLL_SECONDS)


def _forget(key: str, dask_scheduler: Scheduler) -> None:
    dask_scheduler.task_metadata.pop(key, None)


class Milestones:
    """For the rows from `done` to `total`."""

    def __init__(self, runner: ClusterRunner, done: int, total: int) -> None:
        self._runner = runner
        self._dispatcher = runner.dispatcher
        self._done = done
        self._total = total
        self._key = f"progress-{uuid.uuid4().hex}"
        self._began = time.monotonic()
        self._last: Future | None = None  # It keeps the whole chain.
        self._telling: concurrent.futures.Future[None] | None = None

    def watch(self, rows: int, results: list[Result]) -> None:
        seconds = time.monotonic() - self._began
        dispatcher = self._dispatcher
        if seconds < _FIRST_SECONDS or rows <= self._done or not dispatcher.is_connected:
            return
        client = dispatcher.client
        if self._telling is None or self._telling.done():
            self._telling = dispatcher.tell(
                lambda: client.scheduler.set_metadata(keys=[self._key], value=rows)
            )
        if rows < self._total and (self._last is None or self._last.client is not client):
            self._submit(seconds * (self._total - self._done) / (rows - self._done))

    def _submit(self, expected_seconds: float) -> None:
        rows = self._total - self._done
        count = min(int(expected_seconds / _MILESTONE_SECONDS) + 2, _MOST_MILESTONES, rows)
        calls = [(self._key, self._done + rows * (index + 1) // count) for index in range(count)]
        shares = self._runner.placement.current
        workers = shares.workers if shares else []
        self._last = self._dispatcher.submit_chain(self._key, _reach, calls, workers)

    def close(self) -> None:
        if self._last is not None:
            self._last.release()
        client = self._dispatcher.client
        if self._telling is not None:
            concurrent.futures.wait([self._telling], _CLOSING_SECONDS)
            if told := self._dispatcher.tell(lambda: client.run_on_scheduler(_forget, self._key)):
                concurrent.futures.wait([told], _CLOSING_SECONDS)
