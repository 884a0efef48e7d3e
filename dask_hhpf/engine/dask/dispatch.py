"""Hand tasks to a distributed scheduler, and wait for it without ever waiting blindly."""

import asyncio
import concurrent.futures
import itertools
import time
import uuid
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

import dask
from dask.task_spec import List, Task
from dask.tokenize import normalize_token
from distributed import Client, Future, KilledWorker

from dask_hhpf.engine.dask import private_api
from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.errors import RunError

_POLL_SECONDS = 0.5

Result = TypeVar("Result")


class _Tasks(dict):
    """Tasks by key. Dask would otherwise pickle them all, twice, to give the graph a name."""


normalize_token.register(_Tasks, list)


class Dispatcher:
    """Submits one run's tasks. While it waits for them, it calls `meanwhile`, which may raise."""

    def __init__(self, client: Client) -> None:
        self.client: Any = client  # Dask's own types do not admit to `loop.asyncio_loop`.
        # The same names in every segment: the scheduler never forgets a group of tasks.
        self.token = uuid.uuid4().hex
        self._serial = itertools.count()

    def submit(
        self,
        name: str,
        function: Callable[..., Any],
        calls: Sequence[Sequence[Any]],
        workers: Sequence[str] = (),
        strict: bool = False,
    ) -> list[Future]:
        """A future for each call. An argument may be a future, or a list with futures in it.

        `workers` says where each call should run; with `strict`, it may run nowhere else.
        """
        self.require_scheduler()
        keys = [(f"{name}-{self.token}", next(self._serial)) for _ in calls]
        tasks = _Tasks()
        for key, call in zip(keys, calls, strict=True):
            arguments = [List(*given) if type(given) is list else given for given in call]
            tasks[key] = Task(key, function, *arguments)
        annotations: dict[str, Any] = {}
        if workers:
            places = {key: [worker] for key, worker in zip(keys, workers, strict=False)}
            annotations["workers"] = defaultdict(list, places).__getitem__
            annotations["allow_other_workers"] = not strict
        with dask.annotate(**annotations):
            return self.client.get(tasks, keys, sync=False)

    def results(self, futures: list[Future], meanwhile: Callable[[], None]) -> list[Any]:
        """Wait for the futures, and fetch their results."""
        try:
            return self.wait(lambda: self.client.gather(futures, asynchronous=True), meanwhile)
        except WorkersLost as lost:
            cause = lost.__cause__
            has_failed_task = any(future.status == "error" for future in futures)
            if not isinstance(cause, OSError) or not has_failed_task:
                raise
        raise cause  # A task's own, such as a file that the model misses, and not a connection's.

    def finish(self, futures: list[Future], meanwhile: Callable[[], None]) -> None:
        """Wait for the futures, and leave their results on the workers."""
        self.wait(lambda: private_api.waiting_for(futures), meanwhile)
        for future in futures:
            if future.status != "finished":
                self.results([future], meanwhile)

    def start(self, call: Callable[[], Awaitable[Result]]) -> concurrent.futures.Future[Result]:
        """Run on the client's event loop."""

        async def run() -> Result:
            return await call()

        self.require_scheduler()
        return asyncio.run_coroutine_threadsafe(run(), self.client.loop.asyncio_loop)

    def wait(
        self, call: Callable[[], Awaitable[Result]], meanwhile: Callable[[], None] = lambda: None
    ) -> Result:
        """The result of `call`, unless `meanwhile` raises first."""
        pending = self.start(call)
        try:
            while not concurrent.futures.wait([pending], _POLL_SECONDS).done:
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
