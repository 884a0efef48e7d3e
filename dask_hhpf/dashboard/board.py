"""What the scheduler remembers for the page: the latest report of each recent run."""

import time
from dataclasses import dataclass, field
from typing import Any

from distributed import SchedulerPlugin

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

    def __init__(self, scheduler: Any) -> None:
        self.runs: dict[str, Run] = {}  # By the token in the run's task names, oldest first.
        scheduler.add_plugin(self)
        scheduler.handlers["dask_hhpf_report"] = self.receive
        scheduler.set_metadata([NAME], True)

    def receive(self, token: str, report: dict[str, Any]) -> None:
        if token not in self.runs and len(self.runs) >= MOST_RUNS:
            del self.runs[min(self.runs, key=self._claim_to_stay)]
        run = self.runs.setdefault(token, Run())
        run.report, run.received = report, time.monotonic()

    def _claim_to_stay(self, token: str) -> tuple[bool, float]:
        return self.runs[token].report["status"] == "running", self.runs[token].received

    def transition(self, key: Any, start: str, finish: str, *args: Any, **details: Any) -> None:
        if finish != "memory" or not isinstance(key, tuple):
            return
        phase, _, token = str(key[0]).rpartition("-")
        if phase != "rows" and (run := self.runs.get(token)):  # The ranks time their own phases.
            for span in details.get("startstops") or ():
                name = phase if span["action"] == "compute" else span["action"]
                run.seconds[name] = run.seconds.get(name, 0.0) + span["stop"] - span["start"]

    def remove_client(self, scheduler: Any, client: str) -> None:
        for run in self.runs.values():
            if run.report["client"] == client and run.report["status"] == "running":
                run.report["status"] = "disconnected"
