"""Show a run's progress: on standard error, and on the dashboard if the scheduler has our page."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, cast

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from dask_hhpf.engine.loop import Watcher
from dask_hhpf.engine.segment import Runner
from dask_hhpf.ensemble.row_result import Result

if TYPE_CHECKING:
    from dask_hhpf.engine.dask.runner import ClusterRunner


class Monitor:
    """Of a run that has `done` rows behind it, and may go on in several stretches.

    It shows the rows as counted from the `beginning`.
    """

    def __init__(self, runner: Runner, done: int, progress: bool, beginning: int = 0) -> None:
        self._beginning = beginning
        self._progress = progress
        self._runner = runner
        self._reporter = None
        if runner.is_remote:
            from dask_hhpf.engine.dask.reporter import (  # It imports `distributed`.
                Reporter,
                has_page,
            )

            cluster_runner = cast("ClusterRunner", runner)
            if has_page(cluster_runner.client):
                self._reporter = Reporter(cluster_runner, done - beginning)

    @contextmanager
    def showing(self, done: int, total: int) -> Iterator[Watcher]:
        """Show one stretch, up to row `total`. Call what this yields with each batch of rows."""
        done -= self._beginning
        total -= self._beginning
        watchers: list[Watcher] = []

        def watch(rows: int, results: list[Result]) -> None:
            for watcher in watchers:
                watcher(rows - self._beginning, results)

        with ExitStack() as stack:
            if self._reporter and done < total:
                stack.enter_context(self._reporter.reporting(total))
                watchers.append(self._reporter.watch)
            if self._runner.is_remote and done < total:
                from dask_hhpf.engine.dask.milestones import Milestones

                milestones = Milestones(cast("ClusterRunner", self._runner), done, total)
                stack.callback(milestones.close)
                watchers.append(milestones.watch)
            if self._progress and done < total:
                watchers.append(stack.enter_context(_progress_bar(done, total)))
            yield watch


@contextmanager
def _progress_bar(done: int, total: int) -> Iterator[Watcher]:
    bar = Progress(
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.description}"),
        console=Console(stderr=True),
        refresh_per_second=4,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=total, completed=done)

    def watch(rows: int, results: list[Result]) -> None:
        if results:
            ess = float(results[-1].column("ess")[-1])
            description = "" if math.isnan(ess) else f"ESS {ess:,.1f}"
            bar.update(task, completed=rows, description=description)

    with bar:
        yield watch
