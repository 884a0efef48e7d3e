"""Independent tasks, such as the candidates of a search, on threads or on a cluster."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_hhpf.engine.blas import one_blas_thread
from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.engine.serialization import Packed
from dask_hhpf.errors import RunError

if TYPE_CHECKING:
    from dask_hhpf.engine.dask.worker_monitor import WorkerMonitor

Job = Callable[[Any, Any], Any]  # Of the pool's context and one item.

_ATTEMPTS = 3


class ThreadPool:
    def __init__(self, context: Any, threads: int) -> None:
        self._context = context
        self.threads = threads

    def map(self, name: str, function: Job, items: Sequence[Any]) -> list[Any]:
        def apply(item: Any) -> Any:
            with np.errstate(all="ignore"):
                return function(self._context, item)

        with one_blas_thread():
            if self.threads == 1:
                return [apply(item) for item in items]
            pool = ThreadPoolExecutor(self.threads, "dask-hhpf")
            try:
                return list(pool.map(apply, items))
            finally:
                pool.shutdown(wait=False, cancel_futures=True)


class ClusterPool:
    def __init__(self, context: Any, monitor: "WorkerMonitor") -> None:
        self._monitor = monitor
        self._context = Packed(context)
        self._context.seal()

    @property
    def threads(self) -> int:
        return len(self._monitor.wait_for_workers())

    def map(self, name: str, function: Job, items: Sequence[Any]) -> list[Any]:
        """Dask runs a task again if its worker dies, and we do if that freezes.

        `name` shows on the dashboard.
        """
        from distributed import KilledWorker

        try:
            for _ in range(_ATTEMPTS):
                try:
                    return self._attempt(name, function, items)
                except WorkersLost as error:
                    lost = error
                if isinstance(lost.__cause__, KilledWorker):
                    break
        finally:
            self._monitor.release()
        raise RunError(
            "Workers keep dying during the same task. Look at their logs; if they run out of "
            "memory, give them more."
        ) from lost

    def _attempt(self, name: str, function: Job, items: Sequence[Any]) -> list[Any]:
        from dask_hhpf.engine.dask import tasks

        dispatcher = self._monitor.dispatcher
        threads = self._monitor.wait_for_workers()
        homes = [threads[index % len(threads)] for index in range(len(items))]
        (context,) = dispatcher.submit("setup", tasks.same, [(self._context,)], homes)
        calls = [(context, function, item) for item in items]
        futures = dispatcher.submit(name, tasks.apply, calls, homes)
        try:
            return dispatcher.results(futures, self._monitor.require_any)
        finally:
            for future in (context, *futures):
                future.release()
