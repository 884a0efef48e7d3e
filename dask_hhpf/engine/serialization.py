"""Carry a run's model and settings to workers that may have none of the user's files."""

import functools
import sys
import threading
import uuid
from typing import Any

import cloudpickle

from dask_hhpf.errors import InputError
from dask_hhpf.system.loading import is_users_own

_opening = threading.Lock()
_sealing = threading.Lock()  # All threads share cloudpickle's list of modules to send by value.


class Packed:
    """A value that travels as bytes, so the scheduler never unpickles the user's code."""

    def __init__(self, value: Any) -> None:
        self._value = value
        self._token = uuid.uuid4().hex
        self._bytes = b""

    def seal(self) -> None:
        """Pickle now, with the code of every module that is not installed."""
        with _sealing:
            self._seal()

    def _seal(self) -> None:
        already = cloudpickle.list_registry_pickle_by_value()
        modules = [
            module
            for name, module in list(sys.modules.items())
            if is_users_own(module) and module.__name__ == name and name not in already
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            self._bytes = cloudpickle.dumps(self._value)
        except Exception as error:
            raise InputError(
                f"The model, sensor or filter cannot be sent to workers: {error}. Keep open files "
                "and locks out of its functions, or use the threads scheduler."
            ) from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)

    def open(self) -> Any:
        """The value. A worker unpickles it once, for all the tasks that use it."""
        if self._value is not None:
            return self._value
        with _opening:
            return _unpack(self._token, self._bytes)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_value": None}

    def __sizeof__(self) -> int:
        return len(self._bytes)


@functools.lru_cache(maxsize=8)
def _unpack(token: str, pickled: bytes) -> Any:
    return cloudpickle.loads(pickled)
