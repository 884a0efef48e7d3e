"""Hand tasks to a distributed scheduler, and wait for it without ever waiting blindly."""

import asyncio
import concurrent.futures
import itertools
import time
import uuid
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import dask
from dask.task_spec import List, Task
from dask.tokenize import normalize_token
from distributed import KilledWorker

from dask_hhpf.engine.dask import private_api
from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.errors import RunError

_LOOK_UP_SECONDS = 0.5


class _Tasks(dict):
    """Tasks by key. Dask would otherwise pickle them all, twice, to give the graph a name."""


normalize_token.register(_Tasks, list)


class Dispatcher:
    def __init__(self, client: Any) -> None:
        # The same names in every segment: the scheduler never forgets a group of tasks.
        self.client, self.token, self._serial = client, uuid.uuid4().hex, itertools.count()

    def submit(
        self,
        name: str,
        function: Callable[..., Any],
        calls: Sequence[Sequence[Any]],
        workers: Sequence[str] = (),
        strict: bool = False,
    ) -> list[Any]:
        """A future for each call. An argument may be a future, or a list with futures in it."""
        self.require_scheduler()
        keys, tasks = [(f"{name}-{self.token}", next(self._serial)) for _ in calls], _Tasks()
        for key, call in zip(keys, calls, strict=True):
            tasks[key] = Task(key, function, *(List(*a) if type(a) is list else a for a in call))
        places = defaultdict(list, {key: [w] for key, w in zip(keys, workers, strict=False)})
        where = {"workers": places.__getitem__, "allow_other_workers": not strict}
        with dask.annotate(**where if workers else {}):
            return self.client.get(tasks, keys, sync=False)

    def results(self, futures: list[Any], meanwhile: Callable[[], None]) -> list[Any]:
        try:
            return self.wait(lambda: self.client.gather(futures, asynchronous=True), meanwhile)
        except WorkersLost as lost:
            cause = lost.__cause__
            if not isinstance(cause, OSError) or all(f.status != "error" for f in futures):
                raise
        raise cause  # A task's own, such as a file that the model misses, and not a connection's.

    def finish(self, futures: list[Any], meanwhile: Callable[[], None]) -> None:
        """Wait for the futures, and leave their results on the workers."""
        self.wait(lambda: private_api.waiting_for(futures), meanwhile)
        for future in futures:
            if future.status != "finished":
                self.results([future], meanwhile)

    def start(self, call: Callable[[], Awaitable[Any]]) -> concurrent.futures.Future[Any]:
        """Run on the client's event loop."""

        async def run() -> Any:
            return await call()

        self.require_scheduler()
        return asyncio.run_coroutine_threadsafe(run(), self.client.loop.asyncio_loop)

    def wait(
        self, call: Callable[[], Awaitable[Any]], meanwhile: Callable[[], None] = lambda: None
    ) -> Any:
        """The result of `call`, unless `meanwhile` raises first."""
        pending = self.start(call)
        try:
            while not concurrent.futures.wait([pending], _LOOK_UP_SECONDS).done:
                self.require_scheduler()
                meanwhile()
            return pending.result()
        except (KilledWorker, concurrent.futures.CancelledError, OSError) as error:
            time.sleep(0.2)  # The client may not yet have noticed that the scheduler is gone.
            self.require_scheduler()
            raise WorkersLost(f"The cluster dropped a task or a connection: {error}") from error
        finally:
            pending.cancel()

    def require_scheduler(self) -> None:
        if self.client.status != "running":
            raise RunError("The connection to the scheduler was lost. Start it again.")
