"""Turn Ctrl-C and SIGTERM into a request to stop, to be met at a safe moment."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

_SIGNALS = signal.SIGINT, signal.SIGTERM
_ECHO_SECONDS = 0.5  # A wrapper such as `timeout` passes on a signal that we have already had.


@contextmanager
def stop_on_signal(when: str) -> Iterator[threading.Event]:
    """The first signal sets the event, and the user is told `when` it will be met.

    A later Ctrl-C raises KeyboardInterrupt at once.
    """
    stop, asked = threading.Event(), 0.0

    def handle(number: int, frame: Any) -> None:
        nonlocal asked
        if not asked:
            asked = time.monotonic()
            stop.set()
        elif number == signal.SIGINT and time.monotonic() - asked > _ECHO_SECONDS:
            raise KeyboardInterrupt

    def acknowledge() -> None:  # In a thread: the handler may have interrupted a write to stderr.
        stop.wait()
        if asked:
            logging.getLogger("dask_hhpf").info("Stopping %s. Ctrl-C again stops at once.", when)

    messenger = threading.Thread(target=acknowledge, daemon=True)
    messenger.start()
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handle) for number in _SIGNALS if in_main}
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
