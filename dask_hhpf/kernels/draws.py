"""The `random` that a model's function is given."""

import functools
from collections.abc import Callable, Sequence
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

    def __init__(self, stream: Stream, count: int, keys: list[int] | None = None) -> None:
        """Those for other slots of one stream may share a list of `keys`, which it fills."""
        self._keys = [] if keys is None else keys
        self._stream = stream
        self.count = count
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
            shape = np.broadcast(a, b).shape
        else:
            shape = size if isinstance(size, tuple) else tuple(np.atleast_1d(size).tolist())
        if not shape:
            shape = (self.count,)
        if shape[0] != self.count:
            raise ValueError(
                f"random draws one row per particle, so the shape {shape} of its arguments or its "
                f"size must begin with {self.count}"
            )
        return self.drawn(law, a, b, shape)

    def drawn(self, law: int, a: ArrayLike, b: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
        self._calls += 1
        if len(self._keys) < self._calls:
            self._keys.append(self._stream.split("draw", self._calls).key)
        drawn = np.empty(shape)
        arguments = _flat(a, shape), _flat(b, shape), self.count, drawn.ravel()
        _draw_rows()(law, self._keys[self._calls - 1], self._stream.first, *arguments)
        return drawn

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"random has no {name}; it has normal, uniform, gamma, poisson and binomial"
        )


@functools.cache
def _draw_rows() -> Callable[..., None]:
    line = np.empty(0)
    code = laws.draw_rows.like(0, 0, 0, 0, line, line, 0, line)
    return functools.partial(code, laws.sampler().address)


def _flat(argument: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """One value for each draw, or one for all."""
    values = np.asarray(argument, np.float64)
    if values.size != 1 and values.shape != shape:
        values = np.broadcast_to(values, shape)
    return values.ravel()
