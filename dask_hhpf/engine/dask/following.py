"""Follow one segment from the client, until it ends or has to be broken off."""

import pickle
from collections.abc import Callable
from typing import Any

from dask_hhpf.engine.dask import commands
from dask_hhpf.engine.dask.links import Links
from dask_hhpf.engine.dask.worker_monitor import WorkerMonitor
from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.engine.phases import Times
from dask_hhpf.engine.segment import Report

_NEWS_SECONDS = 0.25


class RunningSegment:
    """`workers` has each rank's. `note` takes the ranks' times as they come."""

    def __init__(
        self,
        token: str,
        workers: list[str],
        monitor: WorkerMonitor,
        links: Links,
        report: Report,
        note: Callable[[Times], None],
    ) -> None:
        self.token = token
        self.workers = workers
        self.rows = 0  # That have been reported.
        self.has_begun = False  # Whether every rank has its particles.
        self.has_ended = False  # Whether rank 0 has,
        self.has_failed = False  # and whether with an error.
        self.traffic: list[list[int]] = []  # Each rank's messages and bytes, once halted.
        self._monitor = monitor
        self._links = links
        self._report = report
        self._note = note
        self._results = 0

    def require_workers(self) -> None:
        self._monitor.require(self.workers, to_start=False)

    def ask_all(self, command: Callable[..., object], *arguments: object) -> dict[str, Any]:
        run_on = self._monitor.dispatcher.run_on
        return run_on(self.workers, self.require_workers, command, self.token, *arguments)

    def pass_on_news(
        self, should_stop: bool, meanwhile: Callable[[], None], wait: float = _NEWS_SECONDS
    ) -> None:
        """Report rank 0's new rows. With `should_stop`, all ranks stop after the row in hand."""
        question = {"token": self.token, "since": self._results, "stop": should_stop, "wait": wait}
        answer = self._links.call(self.workers[0], {"op": "dask_hhpf_news", **question}, meanwhile)
        if answer is None:
            raise WorkersLost(f"The worker {self.workers[0]} was restarted.")
        self.has_ended, self.has_failed, results, times = pickle.loads(answer)
        if times is not None:
            self.has_begun = True
            self._note(times)
        self._results += len(results)
        self.rows += sum(result.rows for result in results)
        self._report(results)

    def halt(self, meanwhile: Callable[[], None]) -> bool:
        """Bring all ranks to one whole row, and report up to it. Returns whether they got there."""
        rows = max(self.ask_all(commands.hold).values())
        run_on = self._monitor.dispatcher.run_on
        answers = run_on(self.workers, meanwhile, commands.halt_at, self.token, rows)
        if None in answers.values():
            return False
        by_rank = {rank: sent for answer in answers.values() for rank, sent in answer.items()}
        self.traffic = [sent for _, sent in sorted(by_rank.items())]
        while self.rows < rows:
            self.pass_on_news(True, meanwhile, wait=0.02)
            if self.has_ended:
                break
        return self.rows == rows
