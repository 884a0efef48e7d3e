"""One way to describe tasks, and three ways to run them: at once, on threads or on a cluster.

Every task is called as `function(context, *arguments)`. An argument may be an earlier task's
reference, or a list of them.
"""

import asyncio
import concurrent.futures
import itertools
import logging
import time
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import dask
import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.tokenize import normalize_token

from dask_hhpf.engine.shipping import Packed
from dask_hhpf.errors import RunError

log = logging.getLogger("dask_hhpf")


class WorkersLost(RunError):
    """Dask gave up on a task because the workers that ran it kept dying."""


class Graph:
    """Runs each task as it is added, so a reference is the value itself."""

    is_remote = False

    def __init__(self, context: Any) -> None:
        self.context = context
        self.stop_requested: Callable[[], bool] = lambda: False

    def add(self, name: str, place: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """`name` shows on the dashboard. Tasks of equal `place`, in [0, 1), share a worker."""
        return function(self.context, *arguments)

    def compute(self, fetch: list[Any], keep: Iterable[Any] = ()) -> list[Any]:
        """The values of `fetch`. Only the references in `keep` stay valid afterwards."""
        return fetch

    def threads(self) -> int:
        return 1

    def close(self) -> None:
        """Drop all tasks and results. New tasks may follow."""

    def map(self, name: str, function: Callable[..., Any], items: list[Any]) -> list[Any]:
        places = (index / len(items) for index in range(len(items)))
        return self.compute(
            [self.add(name, p, function, i) for p, i in zip(places, items, strict=True)]
        )


def _run(function: Callable[..., Any], packed: Packed, *arguments: Any) -> Any:
    with np.errstate(all="ignore"):  # Particles that overflow are counted, not warned about.
        return function(packed.open(), *arguments)


def _same(value: Any) -> Any:
    return value


def _keys(references: Iterable[Any]) -> list[Any]:
    flat = (item for value in references for item in (value if type(value) is list else [value]))
    return list(dict.fromkeys(item.key for item in flat if isinstance(item, TaskRef)))


class _Tasks(dict):
    """Tasks by key. Dask would otherwise pickle them all, twice, to give the graph a name."""


normalize_token.register(_Tasks, list)


class _DaskGraph(Graph):
    def __init__(self, context: Any) -> None:
        super().__init__(context)
        # The same names in every step: the scheduler never forgets a group of tasks.
        self.token, self._serial = uuid.uuid4().hex, itertools.count()
        self._tasks: dict[Any, Any] = {}
        self._held: dict[Any, Any] = {}
        self._packed: Any = Packed(context)

    def add(self, name: str, place: float, function: Callable[..., Any], *arguments: Any) -> Any:
        key = f"{name}-{self.token}", next(self._serial), place
        nested = (List(*value) if type(value) is list else value for value in arguments)
        self._tasks[key] = Task(key, _run, function, self._packed, *nested)
        return TaskRef(key)

    def close(self) -> None:
        self._tasks, self._held = {}, {}


class LocalGraph(_DaskGraph):
    """Dask's threaded scheduler, or with no threads its synchronous one."""

    def __init__(self, context: Any, threads: int) -> None:
        super().__init__(context)
        self._threads = threads

    def threads(self) -> int:
        return max(self._threads, 1)

    def compute(self, fetch: list[Any], keep: Iterable[Any] = ()) -> list[Any]:
        from dask.threaded import get

        kept, tasks = _keys(keep), self._tasks
        tasks |= {key: DataNode(key, value) for key, value in self._held.items()}
        self.close()
        keys: Any = [_keys(fetch), kept]
        if self._threads:
            values, held = get(tasks, keys, num_workers=self._threads)
        else:
            values, held = dask.get(tasks, keys)
        self._held = dict(zip(kept, held, strict=True))
        return list(values)


class _Placement:
    """Evaluated by the scheduler. A preference only, so the loss of a worker blocks nothing."""

    def __init__(self, workers: list[str]) -> None:
        self.workers = workers

    def __call__(self, key: Any) -> list[str]:
        if not self.workers or key[0].startswith("setup"):
            return []
        return [self.workers[int(key[2] * len(self.workers) + 1e-9)]]


def _priority(key: Any) -> int:
    """Another worker waits for each parcel of ancestors, so it must not wait for a long task."""
    return int(key[0].startswith("resample"))


def _wake(token: str, dask_scheduler: Any) -> None:
    """Run on the scheduler, which leaves a task that once found no worker to its preferred one."""
    parked = [task.key for task in dask_scheduler.unrunnable if token in str(task.key)]
    if parked and dask_scheduler.running:
        dask_scheduler.transitions(dict.fromkeys(parked, "processing"), f"wake-{time.time()}")


class ClusterGraph(_DaskGraph):
    """A distributed scheduler. Results stay on the workers until they are fetched."""

    is_remote = True

    def __init__(self, context: Any, client: Any) -> None:
        super().__init__(context)
        self.client, self._looked, self._workers = client, -np.inf, list[str]()
        self._sealed = self._packed
        self._sealed.seal()
        self.close()

    def close(self) -> None:
        # Released by hand, because a traceback or an abandoned wait may still refer to them.
        for future in self._held.values():
            future.release()
        super().close()
        # A task rather than scattered data: it can be made again, for any worker that joins. It is
        # new each time, since Dask counts the workers that die on a task and never forgives it.
        key = f"setup-{self.token}", next(self._serial), 0.0
        self._tasks[key], self._packed = Task(key, _same, self._sealed), TaskRef(key)

    def threads(self) -> int:
        return max(len(self._slots(age=0.0)), 1)

    def _slots(self, age: float) -> list[str]:
        """Each worker once per thread."""
        if time.monotonic() - self._looked > age:
            self._require_scheduler()
            threads = self._await(self.client.scheduler.ncores(workers=None))
            self._workers = [name for name in sorted(threads) for _ in range(threads[name])]
            self._looked = time.monotonic()
        return self._workers

    def compute(self, fetch: list[Any], keep: Iterable[Any] = ()) -> list[Any]:
        wanted, kept, tasks = _keys(fetch), _keys([self._packed, *keep]), _Tasks(self._tasks)
        # Dask hands out first what is asked for by name, and a worker starts on what it gets first.
        named = {*wanted, *kept, *filter(_priority, tasks)}
        new, self._tasks = [key for key in named if key in tasks], {}
        self._require_scheduler()
        placement = _Placement(self._slots(age=1.0))
        with dask.annotate(workers=placement, allow_other_workers=True, priority=_priority):
            self._held |= zip(new, self.client.get(tasks, new, sync=False), strict=True)
        # Letting go of the old shards now frees each as soon as its successor is made. What is
        # fetched is held until then too: the client sends once in 10 ms, and a release just before
        # the next graph would make that wait.
        self._held = {key: self._held[key] for key in (*wanted, *kept)}
        gathering = self.client.gather([self._held[key] for key in wanted], asynchronous=True)
        return self._await(gathering, self._check_workers)

    def _require_scheduler(self) -> None:
        if self.client.status != "running":
            raise RunError("The connection to the scheduler was lost. Start it again.")

    def _check_workers(self) -> None:
        had_workers = bool(self._workers)
        if self._slots(age=0.0):
            self._await(self.client.run_on_scheduler(_wake, self.token, asynchronous=True))
            return
        if self.stop_requested():
            raise RunError("Stopped. No worker is left to write a checkpoint; the last one stands.")
        if had_workers:
            log.warning("The cluster has no workers. Waiting for some to join.")

    def _await(self, coroutine: Any, meanwhile: Callable[[], None] = lambda: None) -> Any:
        from distributed import KilledWorker

        pending = asyncio.run_coroutine_threadsafe(coroutine, self.client.loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([pending], timeout=1.0).done:
                self._require_scheduler()
                meanwhile()
            return pending.result()
        except KilledWorker as error:
            raise WorkersLost(
                "Workers keep dying during the same step. Look at their logs; if they run out of "
                "memory, give them more or lower the chunk size."
            ) from error
        except (concurrent.futures.CancelledError, OSError) as error:
            time.sleep(0.2)  # The client may not yet have noticed that the scheduler is gone.
            self._require_scheduler()
            raise RunError(f"The cluster dropped a task: {error}") from error
