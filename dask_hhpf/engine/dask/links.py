"""The client's way to a worker: direct while the network allows, and else through the scheduler."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from dask_hhpf.engine.dask.dispatch import Dispatcher

_CONNECT_SECONDS = 2.0
_ANSWER_SECONDS = 5.0
_LEAST_BYTES_PER_SECOND = 1e6


class Links:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._is_direct: bool | None = None  # None until tried.
        if dispatcher.client.direct_to_workers is False:
            self._is_direct = False

    def call(
        self, worker: str, message: dict[str, object], meanwhile: Callable[[], None], size: int = 0
    ) -> Any:
        """The answer of one of our handlers, which may run twice. `size` bytes travel."""
        return self._dispatcher.ask(lambda: self._asked(worker, message, size), meanwhile)

    async def _asked(self, worker: str, message: dict[str, object], size: int) -> Any:
        client = self._dispatcher.client
        if self._is_direct is not False:
            try:
                answer = await self._directly(worker, message, size)
            except OSError:
                pass
            else:
                self._is_direct = True
                return answer
        answer = await client.scheduler.proxy(msg=dict(message), worker=worker)
        if self._is_direct:
            logging.getLogger("dask_hhpf").info(
                "The worker %s does not answer directly. Going through the scheduler.", worker
            )
        self._is_direct = False
        return answer

    async def _directly(self, worker: str, message: dict[str, object], size: int) -> Any:
        pool = self._dispatcher.client.rpc
        if self._is_direct is None:
            pool.reuse(worker, await asyncio.wait_for(pool.connect(worker), _CONNECT_SECONDS))
        keywords = dict(message)
        asking = getattr(pool(worker), str(keywords.pop("op")))(**keywords)
        return await asyncio.wait_for(asking, _ANSWER_SECONDS + size / _LEAST_BYTES_PER_SECOND)
