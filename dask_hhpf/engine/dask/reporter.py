"""Tell the scheduler's Filter page how a run is going, without ever holding the run up."""

import concurrent.futures
import time
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client

from dask_hhpf.dashboard.board import NAME, PAGE
from dask_hhpf.engine.dask.history import History
from dask_hhpf.engine.dask.runner import ClusterRunner
from dask_hhpf.ensemble.problem import Variables
from dask_hhpf.ensemble.row_result import Result

_PERIOD_SECONDS = 1.0
_MOST_WORKERS = 32
_PATIENCE_SECONDS = 2.0  # For the first and the last report, which alone are waited for.


def has_page(client: Client) -> bool:
    return bool(client.get_metadata(NAME, False))


def dashboard_link(client: Client) -> str:
    """The Filter page if the scheduler has it, else Dask's own."""
    link = client.dashboard_link
    if link.endswith("/status") and has_page(client):
        return link.removesuffix("status") + PAGE
    return link


class Reporter:
    """Sends at most one report a period, and none while the last is still on its way."""

    def __init__(self, runner: ClusterRunner, done: int) -> None:
        method = runner.problem.filter
        self._runner = runner
        self._token = runner.dispatcher.token
        share = method.update_traits().resample_below
        self._facts: dict[str, object] = {
            "method": type(method).__name__,
            "particles": method.particles,
            "threshold": None if share is None else share * method.particles,
        }
        self._history = History(done, runner.problem.observer.names)
        self._rows = done
        self._began = 0.0
        self._sent = 0.0
        self._waiting: list[Variables] = []  # Added to the history together, which is cheaper.
        self._sender = runner.client
        self._sending: concurrent.futures.Future[None] | None = None

    @contextmanager
    def reporting(self, total: int) -> Iterator[None]:
        self._facts["total"] = total
        status = "failed"
        self._began += time.monotonic() - self._sent  # The time between stretches does not count.
        self._send("running", wait=True)  # The page times tasks only once it knows the run.
        try:
            yield
            status = "finished"
        except KeyboardInterrupt:
            status = "interrupted"
            raise
        finally:
            self._send(status, wait=True)

    def watch(self, rows: int, results: list[Result]) -> None:
        summaries = [row for result in results for row in result.by_row()]
        if rows - len(summaries) != self._rows:  # The run went back to a checkpoint.
            self._count()
        self._rows = rows
        self._waiting += summaries
        if time.monotonic() - self._sent >= _PERIOD_SECONDS:
            self._send("running", wait=False)

    def _count(self) -> None:
        """Add the waiting rows to the history."""
        self._history.add(self._rows, self._waiting)
        self._waiting = []

    def _send(self, status: str, wait: bool) -> None:
        self._count()
        self._sent = time.monotonic()
        if self._sending and wait:
            concurrent.futures.wait([self._sending], _PATIENCE_SECONDS)
        dispatcher = self._runner.dispatcher
        client = dispatcher.client
        is_on_its_way = self._sending and not self._sending.done() and client is self._sender
        if not dispatcher.is_connected or is_on_its_way:
            return
        self._sender = client
        progress = {
            "status": status,
            "rows": self._rows,
            "seconds": self._sent - self._began,
            "phases": dict(self._runner.seconds),
            "client": client.id,
            **self._workers(),
        }
        report = self._facts | progress | self._history.report()
        # The run itself finds and reports a lost scheduler.
        self._sending = dispatcher.tell(
            lambda: client.scheduler.dask_hhpf_report(token=self._token, report=report)
        )
        if self._sending and wait:
            concurrent.futures.wait([self._sending], _PATIENCE_SECONDS)

    def _workers(self) -> dict[str, object]:
        """Of many, those that wait least, since they are what the others wait for."""
        workers = self._runner.placement.workers_at_work()
        shown = sorted(workers, key=lambda w: 2.0 if w.waiting is None else w.waiting)[
            :_MOST_WORKERS
        ]
        return {"workers": [w._asdict() for w in sorted(shown)], "worker_count": len(workers)}
