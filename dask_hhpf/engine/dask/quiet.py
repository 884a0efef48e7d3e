"""Keep Dask from logging tracebacks for lost connections, which the run itself reports."""

import asyncio
import concurrent.futures
import logging
from collections.abc import Iterator
from contextlib import contextmanager

_LOGGERS = "distributed.client", "distributed.batched", "tornado.application"
_WORDS = "reconnect", "report stream closed"
# Closing a client that has lost its scheduler cancels the reconnection.
_ERRORS = OSError, asyncio.CancelledError, concurrent.futures.CancelledError


class _Quiet(logging.Filter):
    def filter(self, record: logging.LogRecord) -> bool:
        if record.exc_info and isinstance(record.exc_info[1], _ERRORS):
            return False
        return not any(words in str(record.msg).lower() for words in _WORDS)


@contextmanager
def without_tracebacks() -> Iterator[None]:
    quiet = _Quiet()
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(quiet)
    try:
        yield
    finally:
        for name in _LOGGERS:
            logging.getLogger(name).removeFilter(quiet)
