"""Keep a worker that is told to leave for as long as a run is taking its particles."""

import asyncio
import signal
import threading
import time
from collections.abc import Callable, Coroutine, Mapping
from types import FrameType

from distributed import Status, Worker

from dask_hhpf.engine.dask.segment_state import SegmentState

_PATIENCE_SECONDS = 15.0  # With a client that asks nothing.


async def wait_for_clients(worker: Worker, segments: Mapping[str, SegmentState]) -> None:
    """Until they have closed their segments, or fallen silent."""
    status = Status.closing if worker.status is Status.closing else Status.closing_gracefully
    for state in segments.values():
        if state.running:
            state.wanted_at = time.monotonic()
    while any(time.monotonic() - s.wanted_at < _PATIENCE_SECONDS for s in segments.values()):
        # The clients learn of it from the scheduler, which calls off the retirement of a last
        # worker even though that leaves regardless.
        if worker.status in (Status.running, Status.paused):
            worker.status = status
        await asyncio.sleep(0.05)


def put_off_sigterm(first: Callable[[], Coroutine[None, None, None]]) -> None:
    """Await `first`, and then let SIGTERM have its usual effect. A second has that at once.

    A worker's process otherwise ends on the signal without closing the worker.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    usual = signal.getsignal(signal.SIGTERM)
    if usual in (signal.SIG_IGN, None):
        return
    loop = asyncio.get_running_loop()

    async def leave() -> None:
        await first()
        signal.raise_signal(signal.SIGTERM)

    def handle(number: int, frame: FrameType | None) -> None:
        signal.signal(signal.SIGTERM, usual)
        if loop.is_running():
            asyncio.run_coroutine_threadsafe(leave(), loop)
        else:
            signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGTERM, handle)
