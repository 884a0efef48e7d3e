"""Keep variables between their bounds: in the prior, after a step, and after an analysis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.kernels.random import Stream

_NEVER = 20.0  # Half the exponent of a probability that counts as none.


def _per_variable(given: Any, names: Sequence[str], unset: float, setting: str) -> np.ndarray:
    """One bound for each variable, from None, a number, a list or a table by name."""
    if isinstance(given, dict):
        unknown = given.keys() - set(names)
        if unknown:
            name = next(iter(unknown))
            raise InputError(f"{setting}: there is no variable {name!r}. {nearest(name, names)}")
        given = [given.get(name, unset) for name in names]
    try:
        values = np.broadcast_to(np.array(unset if given is None else given, float), len(names))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if np.isnan(values).any():
        raise InputError(f"{setting} must be a number, a list of {len(names)}, or a table by name.")
    return values


class Bounds:
    """`lower` and `upper` of the bounded variables, which are the `columns` of a state."""

    def __init__(self, lower: Any, upper: Any, names: Sequence[str]) -> None:
        lower = _per_variable(lower, names, -np.inf, "model.lower")
        upper = _per_variable(upper, names, np.inf, "model.upper")
        is_reversed = lower >= upper
        if is_reversed.any():
            name = names[is_reversed.argmax()]
            raise InputError(
                f"model.lower must be below model.upper, which for {name!r} it is not."
            )
        self.columns = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        self.lower = lower[self.columns]
        self.upper = upper[self.columns]

    def __bool__(self) -> bool:
        return bool(self.columns.size)

    def within(self, variables: slice) -> "Bounds":
        """The bounds of a state that has only these variables."""
        kept = (self.columns >= variables.start) & (self.columns < variables.stop)
        part = object.__new__(Bounds)
        part.columns = self.columns[kept] - variables.start
        part.lower = self.lower[kept]
        part.upper = self.upper[kept]
        return part

    def outside(self, x: np.ndarray) -> np.ndarray:
        """Shape (particles, bounded variables)."""
        values = x[:, self.columns]
        return (values < self.lower) | (values > self.upper)

    def _rounded(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """Inwards, since rounding to the state's precision must not cross a bound either."""
        lower = self.lower.astype(dtype)
        upper = self.upper.astype(dtype)
        lower = np.where(lower < self.lower, np.nextafter(lower, upper), lower)
        upper = np.where(upper > self.upper, np.nextafter(upper, lower), upper)
        return lower, upper

    def limits(self, size: int, dtype: np.dtype) -> np.ndarray:
        """The lower and the upper one of each of `size` variables, shape (size, 2)."""
        limits = np.full((size, 2), [-np.inf, np.inf], dtype)
        limits[self.columns] = np.column_stack(self._rounded(dtype))
        return limits

    def _with(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A copy of `x` whose bounded variables have these values, clipped; NaN if infinite."""
        lower, upper = self._rounded(x.dtype)
        x = x.copy()
        x[:, self.columns] = np.where(np.isinf(values), np.nan, np.clip(values, lower, upper))
        return x

    def confine(self, x: np.ndarray, reflects: np.ndarray) -> np.ndarray:
        """Beyond a bound, variables that have noise are mirrored, and others stop at it."""
        return self._confined(x, reflects[self.columns])

    def _confined(self, x: np.ndarray, is_mirrored: np.ndarray) -> np.ndarray:
        outside = self.outside(x)
        if not outside.any():
            return x
        values = x[:, self.columns].astype(np.float64)
        width = self.upper - self.lower
        with np.errstate(invalid="ignore"):
            beyond = np.maximum(self.lower - values, values - self.upper)
            folded = width - np.abs(beyond % (2 * width) - width)  # To and fro between two bounds.
            depth = np.where(np.isfinite(width), folded, beyond)
            mirrored = np.where(values < self.lower, self.lower + depth, self.upper - depth)
        return self._with(x, np.where(outside & is_mirrored, mirrored, values))

    def after_step(
        self, start: np.ndarray, end: np.ndarray, variance: np.ndarray, stream: Stream
    ) -> np.ndarray:
        """Where a step ends that a wall at each bound has held in, if it would freely `end` there.

        The wall pushes a path by as much as its furthest point would have passed it. Between its
        ends the path is a Brownian bridge with the noise's `variance`, whose furthest point can be
        drawn. That is exact for a constant drift and noise (Lépingle 1995): the noise is reflected,
        but a drift into a bound stays at it.
        """
        variance = np.broadcast_to(variance, end.shape)[:, self.columns]
        first = start[:, self.columns].astype(np.float64)
        last = end[:, self.columns].astype(np.float64)
        pushed = last
        normal = None
        with np.errstate(invalid="ignore"):
            for bound, side in ((self.lower, 1.0), (self.upper, -1.0)):
                before = side * (first - bound)
                after = side * (last - bound)
                # The bridge touches with the probability exp(-2 before after / variance).
                may_touch = (variance > 0) & (before * after < _NEVER * variance)
                if not may_touch.any():
                    continue
                if normal is None:
                    normal = stream.normal(len(end), len(self.columns))
                exponential = -special.log_ndtr(side * normal)
                reach = np.sqrt((after - before) ** 2 + 2 * variance * exponential)
                depth = np.where(may_touch, (reach - before - after) / 2, 0.0)
                pushed = pushed + side * depth.clip(0)
        if normal is not None:
            end = end.copy()
            end[:, self.columns] = pushed
        # A noise far wider than the room between two bounds has still left some beyond them.
        return self._confined(end, variance > 0)

    def truncate(self, x: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        """Gaussian draws, each moved to the same quantile of its law cut off at the bounds."""
        mean = mean[self.columns]
        std = std[self.columns]
        with np.errstate(all="ignore"):
            normal = (x[:, self.columns] - mean) / std
            low = (self.lower - mean) / std
            high = (self.upper - mean) / std
            # Logarithms of the near tail keep their digits, so work on the side that has it.
            side = np.where(low + high > 0, -1.0, 1.0)
            ends = side * low, side * high
            low = np.minimum(*ends)
            high = np.maximum(*ends)
            level = np.logaddexp(
                special.log_ndtr(low) + special.log_ndtr(-side * normal),
                special.log_ndtr(high) + special.log_ndtr(side * normal),
            )
            return self._with(x, mean + np.where(std > 0, std * side * special.ndtri_exp(level), 0))

    def bend(
        self,
        forecast: np.ndarray,
        analysis: np.ndarray,
        spread: np.ndarray,
        crossed: np.ndarray | np.bool_,
    ) -> np.ndarray:
        """An analysis whose moves towards a bound are bent short of it, where any member `crossed`.

        With u a member's new distance from the bound, and c the least of its old distance and the
        analysis's `spread`, a u below c becomes c² / (2c - u). That is smooth, keeps the members'
        order, is the identity for a member that does not move, and for large overshoots tends to
        the mean of the truncated Gaussian.
        """
        old = forecast[:, self.columns].astype(np.float64)
        new = analysis[:, self.columns].astype(np.float64)
        with np.errstate(all="ignore"):
            furthest = np.minimum(spread, (self.upper - self.lower) / 2)
            for bound, side in ((self.lower, 1.0), (self.upper, -1.0)):
                near = np.clip(side * (old - bound), 0, furthest)  # c
                distance = side * (new - bound)  # u
                bent = bound + side * near**2 / (2 * near - distance)
                new = np.where(crossed & (distance < near), bent, new)
        return self._with(analysis, new)
