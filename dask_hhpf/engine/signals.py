"""Turn Ctrl-C and SIGTERM into a request to stop, to be met at a safe moment."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from types import FrameType

_SIGNALS = signal.SIGINT, signal.SIGTERM
_ECHO_SECONDS = 0.5  # A wrapper such as `timeout` passes on a signal that we have already had.


@contextmanager
def stop_on_signal(when: str) -> Iterator[threading.Event]:
    """The first signal sets the event, and the user is told `when` it will be met.

    A later Ctrl-C raises KeyboardInterrupt at once.
    """
    stop = threading.Event()
    asked_at: float | None = None

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal asked_at
        if asked_at is None:
            asked_at = time.monotonic()
            stop.set()
        elif number == signal.SIGINT and time.monotonic() - asked_at > _ECHO_SECONDS:
            raise KeyboardInterrupt

    def acknowledge() -> None:  # In a thread: the handler may have interrupted a write to stderr.
        stop.wait()
        if asked_at is not None:
            logging.getLogger("dask_hhpf").info("Stopping %s. Ctrl-C again stops at once.", when)

    messenger = threading.Thread(target=acknowledge, daemon=True)
    messenger.start()
    before = {}
    if threading.current_thread() is threading.main_thread():  # No other may set a handler.
        before = {number: signal.signal(number, handle) for number in _SIGNALS}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        stop.set()
        messenger.join()


@contextmanager
def starting_workers() -> Iterator[None]:
    """Put a signal off until the end, and keep it from the processes that are started meanwhile."""
    with stop_on_signal("once the workers have started") as stop, ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            resource_tracker.ensure_running()  # If it started later, it would lift the mask.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)  # Children inherit it.
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield
        if stop.is_set():
            raise KeyboardInterrupt
