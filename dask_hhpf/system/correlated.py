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
from dask_hhpf.system.space import EARTH_RADIUS, Space, on_sphere, wrapped

# Both in lengths. Together they keep a correlation within 0.02.
_SPACING = 0.8  # Between knots.
_REACH = 2.2  # Of a knot's weights.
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
        self.size = diagonal.size
        self.is_zero = diagonal.is_zero
        self.bandwidth = diagonal.size
        self.variance = diagonal.variance
        self.lengths = lengths
        self._space = space
        self._spans = spans

    @cached_property
    def root(self) -> sparse.csr_array:  # type: ignore[override]
        """Shape (variables, knots)."""
        blocks = [self._weights(span) for span in self._spans]
        root = sparse.block_diag(blocks, "csr") if len(blocks) > 1 else blocks[0]
        root.data *= np.repeat(np.sqrt(self.variance), np.diff(root.indptr))
        return root

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.root.T.tocsr()

    def times(self, rows: np.ndarray) -> np.ndarray:
        return multiply(self.root, multiply(self._transposed, rows))

    def project(self, matrix: np.ndarray | sparse.sparray) -> Any:
        half = matrix @ self.root
        return half @ half.T

    def signature(self) -> np.ndarray:
        return np.r_[self.variance, self.lengths * np.mean(self.variance) / self._space.spacing()]

    def _weights(self, span: slice) -> sparse.csr_array:
        """One field's weights, (variables, knots), in rows of length 1."""
        space = self._space
        length = self.lengths[0]
        points = space.points[span] / length
        period = space.period / length
        if np.isnan(points).any():
            return sparse.eye_array(len(points), format="csr")
        if space.is_sphere:
            knots = _on_sphere(EARTH_RADIUS / length, 16 * len(points) + 10**6)
        else:
            knots = _lattice(points, period, 16 * len(points))
        if knots is None:
            knots = np.unique(points, axis=0)
        heights = self._heights(span)
        if heights is not None:
            levels = _lattice(heights, np.zeros(1), 4 * len(np.unique(heights)) + 8)
            if levels is None:
                levels = np.unique(heights)[:, None]
            knots = np.hstack([knots.repeat(len(levels), axis=0), np.tile(levels, (len(knots), 1))])
            points = np.hstack([points, heights])
            period = np.append(period, 0)
        return _gaussian_weights(points, knots, period)

    def _heights(self, span: slice) -> np.ndarray | None:
        """A column of one field's heights, in vertical lengths; None if they play no part."""
        heights = self._space.heights
        if heights is None or np.isnan(heights[span]).any():
            return None
        if len(self.lengths) == 1 and not self._space.has_plain_heights:
            return None
        return heights[span, None] / self.lengths[-1]

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("root", "_transposed")}


def _gaussian_weights(
    points: np.ndarray, knots: np.ndarray, period: np.ndarray
) -> sparse.csr_array:
    """Rows of length 1, with a column for each knot that is within reach of any point."""
    knot_tree = _tree(knots, period)
    blocks = []
    for first in range(0, len(points), _BLOCK):
        tree = _tree(points[first : first + _BLOCK], period)
        pairs = tree.sparse_distance_matrix(knot_tree, _REACH, output_type="ndarray")
        rows = pairs["i"].astype("i4")
        columns = pairs["j"].astype("i4")
        weight = np.exp(-(pairs["v"] ** 2))
        weight /= np.sqrt(np.bincount(rows, weight**2))[rows]
        blocks.append(sparse.csr_array((weight, (rows, columns)), shape=(tree.n, len(knots))))
    weights = sparse.vstack(blocks, "csr")
    used = np.bincount(weights.indices, minlength=len(knots)) > 0
    columns = (np.cumsum(used, dtype="i4") - 1)[weights.indices]
    return sparse.csr_array((weights.data, columns, weights.indptr), (len(points), used.sum()))


def _tree(points: np.ndarray, period: np.ndarray) -> "scipy.spatial.KDTree":
    boxsize = period if period.any() else None
    return scipy.spatial.KDTree(wrapped(points, period), balanced_tree=False, boxsize=boxsize)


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
    count = max(4 * np.pi * (1.15 * radius / _SPACING) ** 2, 12)
    if count > most:
        return None
    index = np.arange(int(count))
    latitude = np.degrees(np.arcsin((2 * index + 1) / len(index) - 1))
    return on_sphere(index * 180 * (3 - 5**0.5), latitude) * (radius / EARTH_RADIUS)
