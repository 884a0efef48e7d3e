"""Where variables and observations lie: on a ring, on a line or at coordinates."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dask_hhpf.errors import InputError
from dask_hhpf.models.covariance import numbers, vector


def coordinates(value: Any, count: int, name: str) -> np.ndarray:
    points = numbers(value, name)
    if points.ndim not in (1, 2) or len(points) != count:
        raise InputError(
            f"{name} has shape {points.shape}. Give {count} numbers or {count} rows of coordinates."
        )
    return points.reshape(count, -1)


class Space:
    """`points` (variables, dimensions) and the `period` of each dimension, 0 for none."""

    def __init__(self, positions: Any, period: Any, count: int) -> None:
        if isinstance(positions, str):
            if positions not in ("ring", "line"):
                raise InputError(
                    f'model.positions = {positions!r} is not "ring", "line" or coordinates.'
                )
            period, positions = count * (positions == "ring"), np.arange(count)
        self.points = coordinates(positions, count, "model.positions")
        self.period = vector(0 if period is None else period, self.points.shape[1], "model.period")
        if (self.period < 0).any():
            raise InputError("model.period is negative. Give each axis's length, or 0 for none.")

    def tree(self, points: np.ndarray) -> KDTree:
        length = np.where(self.period > 0, self.period, 1.0)
        # Twice, because a tiny negative number wraps to the period itself.
        wrapped = np.where(self.period > 0, points % length % length, points)
        return KDTree(wrapped, boxsize=self.period if self.period.any() else None)

    def displacement(self, to: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The shortest way from `origin` to `to`."""
        way = to - origin
        return way - self.period * np.round(way / np.where(self.period > 0, self.period, np.inf))

    def spacing(self) -> float:
        """The typical distance between neighbouring sites."""
        tree = self.tree(np.unique(self.points, axis=0))
        return float(np.median(tree.query(tree.data, k=2)[0][:, 1])) if tree.n > 1 else 1.0

    def stencils(self, centres: np.ndarray, size: int) -> np.ndarray:
        """The `size` variables nearest each centre, in the same order wherever the grid repeats."""
        nearest = self.tree(self.points).query(self.tree(centres).data, k=[*range(1, size + 1)])[1]
        way = self.displacement(self.points[nearest], centres[:, None]) / self.spacing()
        keys = nearest, *np.moveaxis(way.round(6), -1, 0), np.linalg.norm(way, axis=-1).round(6)
        return np.take_along_axis(nearest, np.lexsort(keys), axis=1)
