"""The `random` that a model's function is given."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dask_hhpf.kernels import laws
from dask_hhpf.kernels.random import Stream

Size = int | Sequence[int] | None


class Draws:
    """The methods of NumPy's Generator that models use, for `count` particles.

    Every result has one row per particle, and is float64. A particle's row depends only on its slot
    and its own arguments, so not on the chunks.
    """

    def __init__(self, stream: Stream, count: int) -> None:
        self._stream = stream
        self._count = count
        self._calls = 0

    def normal(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> np.ndarray:
        return self._draw(laws.NORMAL, loc, scale, size)

    def uniform(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, size: Size = None) -> np.ndarray:
        return self._draw(laws.UNIFORM, low, high, size)

    def gamma(self, shape: ArrayLike, scale: ArrayLike = 1.0, size: Size = None) -> np.ndarray:
        return self._draw(laws.GAMMA, shape, scale, size)

    def poisson(self, lam: ArrayLike = 1.0, size: Size = None) -> np.ndarray:
        return self._draw(laws.POISSON, lam, 0.0, size)

    def binomial(self, n: ArrayLike, p: ArrayLike, size: Size = None) -> np.ndarray:
        return self._draw(laws.BINOMIAL, n, p, size)

    def _draw(self, law: int, a: ArrayLike, b: ArrayLike, size: Size) -> np.ndarray:
        """`a` and `b` are the law's two arguments."""
        if size is None:
            size = np.broadcast_shapes(np.shape(a), np.shape(b))
        shape = tuple(np.atleast_1d(size).tolist())
        if not shape:
            shape = (self._count,)
        if shape[0] != self._count:
            raise ValueError(
                f"random draws one row per particle, so the shape {shape} of its arguments or its "
                f"size must begin with {self._count}"
            )
        first, second = np.empty((2, *shape))
        first[...] = a
        second[...] = b
        self._calls += 1
        key = self._stream.split("draw", self._calls).key
        rows = (self._count, -1)
        drawn = laws.draw_rows(
            law, key, int(self._stream.first), first.reshape(rows), second.reshape(rows)
        )
        return drawn.reshape(shape)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"random has no {name}; it has normal, uniform, gamma, poisson and binomial"
        )
