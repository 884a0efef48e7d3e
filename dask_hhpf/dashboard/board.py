"""What the scheduler remembers for the page: the latest report of each recent run."""

import time
from dataclasses import dataclass, field
from typing import Any

from distributed import Scheduler, SchedulerPlugin

#: Names the plugin, and the metadata by which a client knows that reports are wanted.
NAME = "dask-hhpf-dashboard"
#: The page's path under the dashboard's root.
PAGE = "filter"
MOST_RUNS = 8


@dataclass
class Run:
    report: dict[str, Any] = field(default_factory=dict)
    received: float = 0.0
    seconds: dict[str, float] = field(default_factory=dict)  # Of the workers' other tasks.


class Board(SchedulerPlugin):
    """A report replaces the one before, so memory does not grow with the length of a run."""

    name = NAME

    def __init__(self, scheduler: Scheduler) -> None:
        self.runs: dict[str, Run] = {}  # By the token in the run's task names, oldest first.
        scheduler.add_plugin(self)
        scheduler.handlers["dask_hhpf_report"] = self.receive
        scheduler.set_metadata([NAME], True)

    def receive(self, token: str, report: dict[str, Any]) -> None:
        if token not in self.runs and len(self.runs) >= MOST_RUNS:
            del self.runs[min(self.runs, key=self._priority)]
        run = self.runs.setdefault(token, Run())
        run.report = report
        run.received = time.monotonic()

    def _priority(self, token: str) -> tuple[bool, float]:
        """The lowest is forgotten first: a run that has ended, and of those the oldest."""
        return self.runs[token].report["status"] == "running", self.runs[token].received

    def transition(
        self, key: object, start: str, finish: str, *args: object, **details: Any
    ) -> None:
        if finish != "memory" or not isinstance(key, tuple):
            return
        phase, _, token = str(key[0]).rpartition("-")
        run = self.runs.get(token)
        if run is None or phase == "rows":  # The ranks time their own phases.
            return
        spans = details.get("startstops")
        if not spans:
            return
        for span in spans:
            name = phase if span["action"] == "compute" else span["action"]
            run.seconds[name] = run.seconds.get(name, 0.0) + span["stop"] - span["start"]

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        for run in self.runs.values():
            if run.report["client"] == client and run.report["status"] == "running":
                run.report["status"] = "disconnected"
