"""Numbers of the model or the sensor that differ from particle to particle."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.functions import StateFunction
from dask_hhpf.system.system import System

NOISE, VARIANCE = "model.noise_covariance", "sensor.variance"
_HALF_RANGE = 3**0.5


def folded(scaled: np.ndarray) -> np.ndarray:
    """Mirrored at the bounds."""
    return _HALF_RANGE - np.abs((scaled + _HALF_RANGE) % (4 * _HALF_RANGE) - 2 * _HALF_RANGE)


class Given(NamedTuple):
    """Some particles' values of the parameters `names`, a column for each."""

    names: list[str]
    values: np.ndarray
    shapes: Mapping[str, tuple[int, ...]]  # For the functions that take them all at once.


class Tracked:
    """A particle carries each scaled, so that its uniform prior has mean 0 and variance 1."""

    def __init__(
        self,
        ranges: Mapping[str, tuple[float, float]],
        system: System,
        sensor: StateFunction | None,
    ) -> None:
        self.keys, (self.low, self.high) = list(ranges), np.transpose(list(ranges.values()))
        self._columns = [i for i, key in enumerate(self.keys) if key not in (NOISE, VARIANCE)]
        self.names = [self.keys[column].rpartition(".")[2] for column in self._columns]
        self._shapes: dict[str, tuple[int, ...]] = {}
        x, z = system.probe()
        for function in filter(None, [*system.functions(), sensor]):
            if (shape := self._row_shape(function, x, z, system)) is not None:
                self._shapes[function.name] = shape

    def draw(self, stream: Stream, count: int) -> np.ndarray:
        return _HALF_RANGE * (2 * special.ndtr(stream.normal(count, len(self.keys))) - 1)

    def values(self, scaled: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * (1 + scaled / _HALF_RANGE) / 2

    def given(self, scaled: np.ndarray) -> Given:
        return Given(self.names, self.values(scaled)[:, self._columns], self._shapes)

    def column(self, key: str, scaled: np.ndarray) -> np.ndarray | None:
        return self.values(scaled)[:, [self.keys.index(key)]] if key in self.keys else None

    def _row_shape(
        self, function: StateFunction, x: np.ndarray, z: np.ndarray, system: System
    ) -> Any:
        """How a value for each particle must be shaped for this function, if any shape will do."""
        constants = function.keywords.constants
        if function.is_compiled or any(np.ndim(constants.get(name, 0)) for name in self.names):
            return None
        values = self.given(self.draw(Stream(0), len(x))).values
        own, now = function.private(), system.forcing.clock(np.array(system.forcing.origin), 0.01)

        def result(rows: slice, shape: Any) -> np.ndarray:
            own.assign(self.names, values[rows], shape)
            with np.errstate(all="ignore"):
                return np.asarray(own(x[rows], z[rows], now, Stream(0, rows.start)))

        for shape in ((1,), (), (1, 1), (1, 1, 1)):
            try:
                singly = np.concatenate([result(slice(i, i + 1), None) for i in range(len(x))])
                at_once = result(slice(0, len(x)), shape)
            except Exception:  # It may need plain numbers.
                continue
            if at_once.shape == singly.shape and np.allclose(at_once, singly, 1e-12, 0, True):
                return shape
        return None
