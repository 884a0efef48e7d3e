"""Hand tasks to a distributed scheduler, and wait for it without ever waiting blindly."""

import asyncio
import concurrent.futures
import itertools
import logging
import time
import uuid
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import dask
from dask.task_spec import List, Task, TaskRef
from dask.tokenize import normalize_token
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker, Status

from dask_hhpf.engine.dask.spawning import without_collection
from dask_hhpf.engine.mailbox import Abandoned, WorkersLost
from dask_hhpf.errors import RunError

log = logging.getLogger("dask_hhpf")

_POLL_SECONDS = 0.5
_ATTEMPT_SECONDS = 5.0  # To connect again.

Result = TypeVar("Result")


class ConnectionBroke(WorkersLost):
    """One of the client's did, and another can be tried."""


class _Tasks(dict):
    """Tasks by key. Dask would otherwise pickle them all, twice, to give the graph a name."""


normalize_token.register(_Tasks, list)


class Dispatcher:
    """Submits one run's tasks. While it waits for them, it calls `meanwhile`, which may raise."""

    def __init__(self, client: Client, is_ours: bool = False) -> None:
        self._adopt(client, is_ours)
        self._address = client.scheduler.address
        self._cluster = client.cluster
        self._failure: RunError | None = None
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
        return self._send(tasks, keys, workers, strict)

    def submit_chain(
        self,
        name: str,
        function: Callable[..., Any],
        calls: Sequence[Sequence[Any]],
        workers: Sequence[str],
    ) -> Future:
        """The future of the last call. Each also gets the result of the one before."""
        tasks = _Tasks()
        before: list[TaskRef] = []
        for index, call in enumerate(calls):
            tasks[name, index] = Task((name, index), function, *call, *before)
            before = [TaskRef((name, index))]
        homes = list(itertools.islice(itertools.cycle(workers), len(calls)))
        return self._send(tasks, [(name, len(calls) - 1)], homes, strict=False)[0]

    def _send(
        self, tasks: _Tasks, wanted: list[tuple[str, int]], workers: Sequence[str], strict: bool
    ) -> list[Future]:
        annotations: dict[str, Any] = {}
        if workers:
            places = {key: [worker] for key, worker in zip(tasks, workers, strict=False)}
            annotations["workers"] = defaultdict(list, places).__getitem__
            annotations["allow_other_workers"] = not strict
        with dask.annotate(**annotations):
            return self.client.get(tasks, wanted, sync=False)

    def results(self, futures: list[Future], meanwhile: Callable[[], None]) -> list[Any]:
        """Wait for the futures, and fetch their results."""
        self.finish(futures, meanwhile)
        return self.wait(lambda: self.client.gather(futures, asynchronous=True), meanwhile)

    def finish(self, futures: list[Future], meanwhile: Callable[[], None]) -> None:
        """Wait for the futures, and leave their results on the workers."""

        async def ended() -> None:
            pause = 0.001
            for future in futures:
                while not future.done():
                    await asyncio.sleep(pause)
                    pause = min(1.1 * pause, 0.05)
                if future.status != "finished":
                    return

        self.wait(ended, meanwhile)
        self.raise_failure(futures)

    def raise_failure(self, futures: Sequence[Future]) -> None:
        """If any has failed. A task's own error goes before those that it caused in others."""
        errors = []
        for future in futures:
            if future.status == "error":
                with suppress(concurrent.futures.CancelledError):
                    errors.append(future.exception().with_traceback(future.traceback()))
        for error in sorted(errors, key=_is_secondary):
            if isinstance(error, KilledWorker):
                raise WorkersLost("Workers died during a task.") from error
            raise error
        if any(future.status == "cancelled" for future in futures):
            self.require_scheduler()
            raise WorkersLost("The scheduler has dropped the run's tasks.")

    def start(self, call: Callable[[], Awaitable[Result]]) -> concurrent.futures.Future[Result]:
        """Run on the client's event loop."""

        async def run() -> Result:
            return await call()

        self.require_scheduler()
        return asyncio.run_coroutine_threadsafe(run(), self.client.loop.asyncio_loop)

    def tell(self, call: Callable[[], Awaitable[object]]) -> concurrent.futures.Future[None] | None:
        """`start`, for a call that may as well be lost."""

        async def run() -> None:
            with suppress(OSError, RuntimeError):
                await call()

        if not self.is_connected:
            return None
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
            raise ConnectionBroke("A connection to the cluster broke.") from error
        finally:
            pending.cancel()

    def ask(
        self, call: Callable[[], Awaitable[Result]], meanwhile: Callable[[], None] = lambda: None
    ) -> Result:
        """`wait`, for a call that can be repeated if a connection breaks."""
        deadline = None
        while True:
            try:
                return self.wait(call, meanwhile)
            except ConnectionBroke:
                deadline = deadline or time.monotonic() + _patience()
                if time.monotonic() > deadline:
                    raise
                meanwhile()

    def run_on(
        self,
        workers: Collection[str],
        meanwhile: Callable[[], None],
        function: Callable[..., Any],
        *arguments: object,
    ) -> dict[str, Any]:
        """Each worker's answer. The function runs on its event loop, and may run twice."""

        async def answers() -> dict[str, Any]:
            names = sorted(set(workers))
            found = await self.client.run(function, *arguments, workers=names, on_error="return")
            for answer in found.values():
                if isinstance(answer, OSError):
                    raise answer
            return found

        found = self.ask(answers, meanwhile)
        for worker, answer in found.items():
            if isinstance(answer, RunError):
                raise answer
            if isinstance(answer, Exception):
                raise RunError(
                    f"The worker {worker} cannot run dask-hhpf: {answer}. Start it in the same "
                    "Python environment as the client."
                ) from answer
        return found

    @property
    def is_connected(self) -> bool:
        return self.client.status == "running" and self.client.scheduler_comm is self._stream

    def require_scheduler(self) -> None:
        """If the connection has broken, make a new one, and raise `ConnectionBroke`."""
        if self._failure is not None:
            raise self._failure
        if self.is_connected:
            return
        try:
            self._reconnect()
        except OSError:
            self._failure = RunError(
                "The connection to the scheduler was lost, and could not be made again. Check "
                f"that it still runs at {self._address}."
            )
            raise self._failure from None
        raise ConnectionBroke("The connection to the scheduler broke, and is back.")

    def _reconnect(self) -> None:
        """As a new client: the scheduler may yet notice the loss of the old one, and drop it."""
        if self._cluster is not None and self._cluster.status in (Status.closing, Status.closed):
            raise OSError
        patience = _patience()
        log.warning("The connection to the scheduler broke. Trying again for %g s.", patience)
        old = self.client
        deadline = time.monotonic() + patience
        while True:
            try:
                with without_collection():
                    new = Client(
                        self._address,
                        timeout=min(patience, _ATTEMPT_SECONDS),
                        security=old.security,
                        direct_to_workers=old.direct_to_workers,
                        set_as_default=False,
                    )
                break
            except OSError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.2)
        self.close()
        self._adopt(new, is_ours=True)

    def _adopt(self, client: Client, is_ours: bool) -> None:
        self.client: Any = client  # Dask's own types do not admit to `loop.asyncio_loop`.
        self._is_ours = is_ours
        self._stream = client.scheduler_comm

    def close(self) -> None:
        if self._is_ours:
            with suppress(OSError):
                self.client.close()


def _is_secondary(error: BaseException) -> tuple[bool, bool]:
    return isinstance(error, Abandoned), isinstance(error, WorkersLost)


def _patience() -> float:
    return float(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))
