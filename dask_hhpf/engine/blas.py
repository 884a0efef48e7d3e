"""Dask supplies the parallelism, and BLAS's last bits may depend on its thread count."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: list[Any] = []  # One entry for each user; the first knows the counts to go back to.


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # It brings a BLAS of its own.

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so it ends with the last of the runs that overlap."""
    with _lock:
        if _limits:
            _limits.append(None)
        else:
            _limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()
