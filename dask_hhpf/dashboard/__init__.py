"""The Filter page of Dask's dashboard: `dask scheduler --preload dask_hhpf.dashboard`.

Loading this module as a scheduler's preload is its whole public interface.
"""

__all__ = ["dask_setup"]


def dask_setup(scheduler: object) -> None:
    """Add the page to a `distributed.Scheduler`. Dask calls this for a preload."""
    from distributed import Scheduler

    from dask_hhpf.dashboard.board import Board
    from dask_hhpf.dashboard.page import add_page

    # `LocalCluster(preload=...)` and some job scripts give the preload to workers as well.
    if isinstance(scheduler, Scheduler) and Board.name not in scheduler.plugins:
        add_page(scheduler, Board(scheduler))
