"""The `random` that a model's function is given."""

from typing import Any

import numpy as np

from dask_hhpf.kernels import laws
from dask_hhpf.kernels.random import Stream


class Draws:
    """The methods of NumPy's Generator that models use, for `count` particles.

    Every result has one row per particle, and is float64. A particle's row depends only on its slot
    and its own arguments, so not on the chunks.
    """

    def __init__(self, stream: Stream, count: int) -> None:
        self._stream, self._count, self._calls = stream, count, 0

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> np.ndarray:
        return self._draw(laws.NORMAL, loc, scale, size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> np.ndarray:
        return self._draw(laws.UNIFORM, low, high, size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> np.ndarray:
        return self._draw(laws.GAMMA, shape, scale, size)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> np.ndarray:
        return self._draw(laws.POISSON, lam, 0.0, size)

    def binomial(self, n: Any, p: Any, size: Any = None) -> np.ndarray:
        return self._draw(laws.BINOMIAL, n, p, size)

    def _draw(self, law: int, a: Any, b: Any, size: Any) -> np.ndarray:
        shape = np.broadcast_shapes(np.shape(a), np.shape(b)) if size is None else size
        shape = tuple(np.atleast_1d(shape).tolist()) or (self._count,)
        if shape[0] != self._count:
            raise ValueError(
                f"random draws one row per particle, so the shape {shape} of its arguments or its "
                f"size must begin with {self._count}"
            )
        first, second = np.empty((2, *shape))
        first[...], second[...], self._calls = a, b, self._calls + 1
        key, rows = self._stream.split("draw", self._calls).key, (self._count, -1)
        drawn = laws.draw_rows(
            law, key, int(self._stream.first), first.reshape(rows), second.reshape(rows)
        )
        return drawn.reshape(shape)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"random has no {name}; it has normal, uniform, gamma, poisson and binomial"
        )
