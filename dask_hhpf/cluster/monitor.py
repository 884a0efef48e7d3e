"""Show a run's progress: on standard error, and on the dashboard if the scheduler has our page."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from dask_hhpf.engine.graph import ClusterGraph, Graph
from dask_hhpf.engine.loop import Watcher
from dask_hhpf.ensemble.estimate import Summary


@contextmanager
def monitor(graph: Graph, done: int, total: int, progress: bool) -> Iterator[Watcher]:
    watchers: list[Watcher] = []

    def watch(rows: int, summaries: list[Summary]) -> None:
        for watcher in watchers:
            watcher(rows, summaries)

    with ExitStack() as stack:
        if isinstance(graph, ClusterGraph):
            from dask_hhpf.cluster.reporter import Reporter, has_page  # It imports `distributed`.

            if has_page(graph.client):
                watchers.append(stack.enter_context(Reporter(graph, done, total)).watch)
        if progress:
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

    def watch(rows: int, summaries: list[Summary]) -> None:
        if summaries:
            ess = summaries[-1].get("ess")
            bar.update(task, completed=rows, description="" if ess is None else f"ESS {ess:,.1f}")

    with bar:
        yield watch
