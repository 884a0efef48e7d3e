"""A covariance that falls off as exp(-d² / 2L²), held as a sparse root.

Each variable is a weighted sum of independent values at knots less than L apart, with Gaussian
weights. So the cost is a few dozen numbers a variable, however long L is.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.products import multiply
from dask_hhpf.system.covariance import Covariance, numbers
from dask_hhpf.system.space import EARTH_RADIUS, Space, on_sphere

_SPACING, _REACH = 0.8, 2.2  # In lengths. Together they keep a correlation within 0.02.
_BLOCK = 2**15


class Correlated(Covariance):
    """`spans` are the fields, which are independent of each other."""

    def __init__(
        self, diagonal: Covariance, length: Any, space: Space | None, spans: list[slice], name: str
    ) -> None:
        lengths = numbers(length, name).ravel()
        if not 1 <= len(lengths) <= 2 or (lengths <= 0).any():
            raise InputError(
                f"{name} must be a length above 0, or a horizontal and a vertical one."
            )
        if space is None or diagonal.bandwidth:
            raise InputError(
                f"{name} needs fields or model.positions, and a covariance that is only variances."
            )
        self.size, self.is_zero, self.bandwidth = diagonal.size, diagonal.is_zero, diagonal.size
        self.variance, self.lengths, self._space, self._spans = (
            diagonal.variance,
            lengths,
            space,
            spans,
        )

    @cached_property
    def root(self) -> Any:  # type: ignore[override]
        root = (
            sparse.block_diag([self._weights(span) for span in self._spans], "csr")
            if len(self._spans) > 1
            else self._weights(self._spans[0])
        )
        root.data *= np.repeat(np.sqrt(self.variance), np.diff(root.indptr))
        return root

    @cached_property
    def _transposed(self) -> Any:
        return self.root.T.tocsr()

    def times(self, rows: np.ndarray) -> np.ndarray:
        return multiply(self.root, multiply(self._transposed, rows))

    def project(self, matrix: Any) -> Any:
        half = matrix @ self.root
        return half @ half.T

    def signature(self) -> Any:
        return np.r_[self.variance, self.lengths * np.mean(self.variance) / self._space.spacing()]

    def _weights(self, span: slice) -> Any:
        """Rows of length 1."""
        space, (length, *vertical) = self._space, self.lengths
        points, period = space.points[span] / length, space.period / length
        if np.isnan(points).any():
            return sparse.eye_array(len(points), format="csr")
        if space.is_sphere:
            knots = _on_sphere(EARTH_RADIUS / length, 16 * len(points) + 10**6)
        else:
            knots = _lattice(points, period, 16 * len(points))
        knots = np.unique(points, axis=0) if knots is None else knots
        vertical = vertical or [length] * space.has_plain_heights
        if vertical and space.heights is not None and not np.isnan(space.heights[span]).any():
            heights = space.heights[span, None] / vertical[0]
            levels = _lattice(heights, np.zeros(1), 4 * len(np.unique(heights)) + 8)
            levels = np.unique(heights)[:, None] if levels is None else levels
            knots = np.hstack([knots.repeat(len(levels), axis=0), np.tile(levels, (len(knots), 1))])
            points, period = np.hstack([points, heights]), np.append(period, 0)

        def tree(own: np.ndarray) -> Any:
            size = np.where(period > 0, period, 1.0)
            wrapped = np.where(period > 0, own % size % size, own)
            return scipy.spatial.KDTree(
                wrapped, balanced_tree=False, boxsize=period if period.any() else None
            )

        knot_tree, blocks = tree(knots), []
        for first in range(0, len(points), _BLOCK):
            own = tree(points[first : first + _BLOCK])
            pairs = own.sparse_distance_matrix(knot_tree, _REACH, output_type="ndarray")
            rows, columns, weight = (
                pairs["i"].astype("i4"),
                pairs["j"].astype("i4"),
                np.exp(-(pairs["v"] ** 2)),
            )
            weight /= np.sqrt(np.bincount(rows, weight**2))[rows]
            blocks.append(sparse.csr_array((weight, (rows, columns)), shape=(own.n, len(knots))))
        weights = sparse.vstack(blocks, "csr")
        used = np.bincount(weights.indices, minlength=len(knots)) > 0
        columns = (np.cumsum(used, dtype="i4") - 1)[weights.indices]
        return sparse.csr_array((weights.data, columns, weights.indptr), (len(points), used.sum()))

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("root", "_transposed")}


def _lattice(points: np.ndarray, period: np.ndarray, most: int) -> np.ndarray | None:
    """None if it would be far finer than the points, which then serve as the knots."""
    low = points.min(axis=0) - _REACH
    extent = np.where(period > 0, period, np.ptp(points, axis=0) + 2 * _REACH + _SPACING)
    counts = np.ceil(extent / _SPACING)
    if counts.prod() > most + 8 ** len(counts):
        return None
    axes = [a + size * np.arange(n) / n for a, size, n in zip(low, extent, counts, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _on_sphere(radius: float, most: int) -> np.ndarray | None:
    """Fibonacci's spiral."""
    if (count := max(4 * np.pi * (1.15 * radius / _SPACING) ** 2, 12)) > most:
        return None
    index = np.arange(int(count))
    latitude = np.degrees(np.arcsin((2 * index + 1) / len(index) - 1))
    return on_sphere(index * 180 * (3 - 5**0.5), latitude) * (radius / EARTH_RADIUS)
