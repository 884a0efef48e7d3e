"""Show a run's progress on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from dask_hhpf.engine.graph import Graph
from dask_hhpf.engine.loop import Watcher
from dask_hhpf.filters.summary import Summary


@contextmanager
def monitor(graph: Graph, done: int, total: int, progress: bool) -> Iterator[Watcher]:
    columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True)
    bar = Progress(
        *columns,
        TextColumn("{task.description}"),
        console=Console(stderr=True),
        disable=not progress,
        refresh_per_second=4,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=total, completed=done)

    def watch(rows: int, summaries: list[Summary]) -> None:
        if progress and summaries:
            ess = summaries[-1].get("ess")
            bar.update(task, completed=rows, description="" if ess is None else f"ESS {ess:,.1f}")

    if progress:
        bar.start()
    try:
        yield watch
    finally:
        if progress:
            bar.stop()
