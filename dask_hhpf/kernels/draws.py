"""The `random` that a model's function is given."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dask_hhpf.kernels import laws
from dask_hhpf.kernels.random import Stream

Size = int | Sequence[int] | None
_TINY = 1e-30
_ROUNDING = 1e-6  # Of a sum of chances, in single precision.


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

    def exponential(self, scale: ArrayLike = 1.0, size: Size = None) -> np.ndarray:
        return self.gamma(1.0, scale, size)

    def negative_binomial(self, n: ArrayLike, p: ArrayLike, size: Size = None) -> np.ndarray:
        return self.poisson(self.gamma(n, np.subtract(1.0, p) / p, size))

    def beta(self, a: ArrayLike, b: ArrayLike, size: Size = None) -> np.ndarray:
        size = np.broadcast(a, b).shape if size is None else size
        return share_of(self._log_gamma(a, size), self._log_gamma(b, size))

    def multinomial(self, n: ArrayLike, pvals: ArrayLike, size: Size = None) -> np.ndarray:
        """The categories lie along the last axis, and the last has what the others leave."""
        table: Any = pvals if hasattr(pvals, "shape") else np.array(pvals)
        chances = [table[..., index] for index in range(table.shape[-1])]
        return np.stack(self.by_category(n, chances, size), axis=-1)

    def by_category(self, n: ArrayLike, chances: Sequence[Any], size: Size) -> list[np.ndarray]:
        if size is None:
            size = np.broadcast_shapes(*map(np.shape, [n, *chances]))
        counts = []
        left = np.floor(n)
        chance_left = 1.0
        for chance in chances[:-1]:
            counts.append(self.binomial(left, conditional_chance(chance, chance_left), size))
            left = left - counts[-1]
            chance_left = chance_left - chance
        if not counts:
            left = self.binomial(left, 1.0, size)
        return [*counts, left]

    def _log_gamma(self, shape: ArrayLike, size: Size) -> np.ndarray:
        """A gamma draw of a small shape would itself round to zero."""
        larger = self.gamma(np.where(np.greater(shape, 0), np.add(shape, 1.0), np.nan), 1.0, size)
        return np.log(larger) + np.log(self.uniform(size=size)) / shape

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
            f"random has no {name}; it has normal, uniform, exponential, gamma, beta, poisson, "
            "binomial, negative_binomial and multinomial"
        )


def conditional_chance(chance: Any, left: Any) -> Any:
    """That of a category, given none of those before it, which have `left` so much."""
    share = np.minimum(chance / np.maximum(left, _TINY), 1.0)
    return np.where(chance <= left + _ROUNDING, share, np.nan)


def share_of(first: Any, second: Any) -> Any:
    """a / (a + b), from their logarithms."""
    largest = np.maximum(first, second)
    own = np.exp(first - largest)
    return own / (own + np.exp(second - largest))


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
