"""Show a run's progress: on standard error, and on the dashboard if the scheduler has our page."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from dask_hhpf.engine.loop import Watcher
from dask_hhpf.ensemble.problem import Variables


class Monitor:
    """Of a run that has `done` rows behind it, and may go on in several stretches."""

    def __init__(self, runner: Any, done: int, progress: bool) -> None:
        self._progress, self._reporter = progress, None
        if runner.is_remote:
            from dask_hhpf.engine.dask.reporter import (  # It imports `distributed`.
                Reporter,
                has_page,
            )

            self._reporter = Reporter(runner, done) if has_page(runner.client) else None

    @contextmanager
    def showing(self, done: int, total: int) -> Iterator[Watcher]:
        watchers: list[Watcher] = []

        def watch(rows: int, summaries: list[Variables]) -> None:
            for watcher in watchers:
                watcher(rows, summaries)

        with ExitStack() as stack:
            if self._reporter and done < total:
                stack.enter_context(self._reporter.reporting(total))
                watchers.append(self._reporter.watch)
            if self._progress and done < total:
                watchers.append(stack.enter_context(_progress_bar(done, total)))
            yield watch


@contextmanager
def _progress_bar(done: int, total: int) -> Iterator[Watcher]:
    columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True)
    bar = Progress(
        *columns,
        TextColumn("{task.description}"),
        console=Console(stderr=True),
        refresh_per_second=4,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=total, completed=done)

    def watch(rows: int, summaries: list[Variables]) -> None:
        if summaries:
            ess = float(summaries[-1]["ess"])
            bar.update(
                task, completed=rows, description="" if math.isnan(ess) else f"ESS {ess:,.1f}"
            )

    with bar:
        yield watch
