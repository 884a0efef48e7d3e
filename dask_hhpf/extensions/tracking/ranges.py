"""The tracked numbers and their ranges."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from dask_hhpf.kernels.random import Stream

BLOCK = "tracked"
NOISE = "model.noise_covariance"
VARIANCE = "sensor.variance"
HALF_RANGE = 3**0.5


def name_of(key: str) -> str:
    """Without the section, and without "parameters", which a key may have or not."""
    return key.removeprefix("model.").removeprefix("parameters.")


def from_normal(normal: np.ndarray) -> np.ndarray:
    """Scaled numbers that are uniform over the range, if these are standard normals."""
    return HALF_RANGE * (2 * special.ndtr(normal) - 1)


def mirrored(scaled: np.ndarray) -> np.ndarray:
    """Back within the range."""
    return HALF_RANGE - np.abs((scaled + HALF_RANGE) % (4 * HALF_RANGE) - 2 * HALF_RANGE)


class Ranges:
    """A particle carries each number scaled, so that its uniform prior has mean 0 and variance 1.

    Arrays have a column for each of the `keys`. Those that are no variances are parameters.
    """

    def __init__(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        self.keys = list(ranges)
        self.low, self.high = np.transpose(list(ranges.values()))
        self.parameter_columns = [
            column for column, key in enumerate(self.keys) if key not in (NOISE, VARIANCE)
        ]
        self.parameter_names = [name_of(self.keys[column]) for column in self.parameter_columns]

    def __contains__(self, key: str) -> bool:
        return key in self.keys

    def __getitem__(self, key: str) -> tuple[float, float]:
        column = self.keys.index(key)
        return float(self.low[column]), float(self.high[column])

    def draw(self, stream: Stream, count: int) -> np.ndarray:
        return from_normal(stream.normal(count, len(self.keys)))

    def values(self, scaled: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * (1 + scaled / HALF_RANGE) / 2

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return HALF_RANGE * (2 * (values - self.low) / (self.high - self.low) - 1)

    def parameters(self, scaled: np.ndarray) -> np.ndarray:
        """The values of the `parameter_names`."""
        return self.values(scaled)[:, self.parameter_columns]

    def column(self, key: str, scaled: np.ndarray) -> np.ndarray | None:
        """Its values, shape (particles, 1), if it is tracked."""
        return self.values(scaled)[:, [self.keys.index(key)]] if key in self.keys else None
