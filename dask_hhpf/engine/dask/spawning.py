"""Start Dask's threads and processes without changing, or tripping over, the user's own state."""

import asyncio
import gc
import os
import sys
import threading
from collections.abc import Iterator, MutableMapping
from contextlib import ExitStack, contextmanager
from typing import Any

from distributed import Nanny, Status
from distributed.process import AsyncProcess

_spawning = threading.Lock()  # Clusters that start at once have an event loop each.
_ABSENT = object()
_counting = threading.Lock()
_pauses: list[bool] = []  # One for each start under way; the first knows if collection was on.


@contextmanager
def without_collection() -> Iterator[None]:
    """Dask holds a lock while its new loop thread starts, and a dead `Client` takes it to close.

    If the garbage collector finalised one in that thread, each would wait for the other.
    """
    with _counting:
        _pauses.append(gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _counting:
            if _pauses.pop():
                gc.enable()


@contextmanager
def _replaced(mapping: MutableMapping[str, Any], values: dict[str, Any]) -> Iterator[None]:
    """Puts back only these keys, and only those that no one else has set meanwhile."""
    before = {key: mapping.get(key, _ABSENT) for key in values}
    mapping.update(values)
    try:
        yield
    finally:
        for key, old in before.items():
            if mapping.get(key, _ABSENT) == values[key]:
                if old is _ABSENT:
                    del mapping[key]
                else:
                    mapping[key] = old


class TidyNanny(Nanny):
    """Changes the environment and `__main__` only for the moment in which it spawns its worker."""

    async def instantiate(self) -> Status:
        while not _spawning.acquire(blocking=False):
            await asyncio.sleep(0.002)
        with ExitStack() as stack:
            stack.callback(_spawning.release)
            # A spawned process imports the user's script again, unless it cannot see which that is.
            # Functions from the script travel by value, so it needs no `__main__` guard.
            hidden = {"__spec__": None, "__file__": None}
            stack.enter_context(_replaced(vars(sys.modules["__main__"]), hidden))
            titles = {"__DASK_PARENT_PID": str(os.getpid())}  # Dask would set it and leave it.
            stack.enter_context(_replaced(os.environ, self.pre_spawn_env | titles))
            earlier = self._child_process()
            starting = asyncio.ensure_future(super().instantiate())
            while not starting.done() and not self._has_spawned_since(earlier):
                await asyncio.sleep(0.002)
        return await starting

    def _child_process(self) -> AsyncProcess | None:
        return None if self.process is None else self.process.process

    def _has_spawned_since(self, earlier: AsyncProcess | None) -> bool:
        child = self._child_process()
        return child is not None and child is not earlier and bool(child.pid)
