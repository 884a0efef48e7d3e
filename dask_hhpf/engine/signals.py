"""Turn Ctrl-C and SIGTERM into a request to stop, to be met at a safe moment."""

import _thread
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from types import FrameType

from dask_hhpf.engine.standing import Halted

_SIGNALS = signal.SIGINT, signal.SIGTERM
_ECHO_SECONDS = 0.5  # A wrapper such as `timeout` passes on a signal that we have already had.
_GRACE_SECONDS = 2.0  # For the row in hand.
_POLL_SECONDS = 0.1


class Interruption:
    """Whether the user has asked to stop, and whether the row in hand has had its time."""

    def __init__(self) -> None:
        self.asked_at: float | None = None
        #: Asked again and again once overdue. If it agrees, the main thread raises `Halted`.
        self.may_break_in: Callable[[], bool] = lambda: False

    def is_asked(self) -> bool:
        return self.asked_at is not None

    def is_overdue(self) -> bool:
        return self.asked_at is not None and time.monotonic() - self.asked_at > _GRACE_SECONDS

    def should_break_in(self) -> bool:
        return self.is_overdue() and self.may_break_in()


@contextmanager
def stop_on_signal(when: str) -> Iterator[Interruption]:
    """The first signal is noted, and the user is told `when` it will be met.

    A later Ctrl-C raises KeyboardInterrupt at once.
    """
    interruption = Interruption()
    woken = threading.Event()
    ended = threading.Event()

    def handle(number: int, frame: FrameType | None) -> None:
        if interruption.asked_at is None:
            interruption.asked_at = time.monotonic()
            woken.set()
        elif number == signal.SIGINT and time.monotonic() - interruption.asked_at > _ECHO_SECONDS:
            raise KeyboardInterrupt
        elif interruption.should_break_in():
            raise Halted

    def follow_up() -> None:  # In a thread: the handler may have interrupted a write to stderr.
        woken.wait()
        if interruption.is_asked():
            logging.getLogger("dask_hhpf").info("Stopping %s. Ctrl-C again stops at once.", when)
        while not ended.wait(_POLL_SECONDS):
            if interruption.should_break_in():
                _wake_main_thread()

    messenger = threading.Thread(target=follow_up, daemon=True)
    messenger.start()
    before = {}
    if threading.current_thread() is threading.main_thread():  # No other may set a handler.
        before = {number: signal.signal(number, handle) for number in _SIGNALS}
    try:
        yield interruption
    finally:
        ended.set()
        woken.set()
        try:
            messenger.join()  # First, since its signal must still find our handler.
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _wake_main_thread() -> None:
    """Have it run the handler. Only a real signal ends a sleep."""
    main = threading.main_thread().ident
    if hasattr(signal, "pthread_kill") and main is not None:
        signal.pthread_kill(main, signal.SIGTERM)
    else:
        _thread.interrupt_main(signal.SIGTERM)


@contextmanager
def starting_workers() -> Iterator[None]:
    """Put a signal off until the end, and keep it from the processes that are started meanwhile."""
    with stop_on_signal("once the workers have started") as stop, ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            resource_tracker.ensure_running()  # If it started later, it would lift the mask.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)  # Children inherit it.
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield
        if stop.is_asked():
            raise KeyboardInterrupt
