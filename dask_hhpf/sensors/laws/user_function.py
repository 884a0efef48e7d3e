"""A user's own law of the readings: `sensor.error` as a function, or `sensor.likelihood`."""

from typing import Any

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.forcing import Forcing
from dask_hhpf.system.functions import describe_failure
from dask_hhpf.system.keywords import Keywords
from dask_hhpf.system.loading import load

_ARGUMENTS = {"sensor.error": "residual, variance", "sensor.likelihood": "y, predicted"}


class OwnLaw:
    """A function of two arrays (particles, observed) that gives each entry's log-density."""

    def __init__(self, function: Any, name: str, forcing: Forcing, size: int) -> None:
        self.function = load(function, name) if isinstance(function, str) else function
        self.name, self._forcing = name, forcing
        self._keywords = Keywords(self.function, name, forcing)
        try:
            with np.errstate(all="ignore"):
                shape = np.shape(
                    self(np.full((3, size), name != "sensor.error", float), np.ones((3, size)))
                )
        except Exception as failure:
            raise InputError(
                f"{name}({_ARGUMENTS[name]}) failed: {describe_failure(failure)}"
            ) from failure
        if shape != (3, size):
            raise InputError(f"{name} must return one log-density per entry, without summing.")

    def __call__(
        self,
        first: np.ndarray,
        second: np.ndarray,
        time: float | None = None,
        interval: float = 1.0,
    ) -> np.ndarray:
        """At the row with that model `time`; by default, at the start."""
        named = self._keywords.constants
        if self._keywords.columns:
            when = np.array(self._forcing.origin if time is None else time)
            named = self._keywords.values(
                self._forcing.clock(when, interval, 1e-6 * interval), Stream(0), 0
            )
        return np.asarray(self.function(first, second, **named), np.float64)
