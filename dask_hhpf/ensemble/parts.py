"""Many arrays of unequal length as one, so that handling a thousand takes no loop in Python."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

FEW = 16  # For up to so many parts, slices are quicker than an index.


class Parts(NamedTuple):
    """`values` is flat, and has the parts one after another."""

    values: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, arrays: Iterable[np.ndarray]) -> "Parts":
        flat = [array.ravel() for array in arrays]
        values = flat[0] if len(flat) == 1 else np.concatenate(flat)
        return cls(values, np.array([len(part) for part in flat]))

    @classmethod
    def joined(cls, groups: Sequence["Parts"]) -> "Parts":
        return cls(*map(np.concatenate, zip(*groups, strict=True)))

    def split(self, counts: Sequence[int]) -> list["Parts"]:
        """Into groups of so many parts."""
        edges = np.cumsum([0, *counts])
        starts = np.append(0, np.cumsum(self.sizes))[edges]
        return [
            Parts(self.values[starts[i] : starts[i + 1]], self.sizes[edges[i] : edges[i + 1]])
            for i in range(len(counts))
        ]

    def reordered(self, order: np.ndarray) -> "Parts":
        starts = (np.cumsum(self.sizes) - self.sizes)[order]
        sizes = self.sizes[order]
        if len(order) <= FEW:
            spans = zip(starts.tolist(), (starts + sizes).tolist(), strict=True)
            return Parts(np.concatenate([self.values[a:b] for a, b in spans]), sizes)
        shifts = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        return Parts(self.values[np.arange(len(shifts)) + shifts], sizes)

    def side_by_side(self, rows: int) -> np.ndarray:
        """Each part is a matrix with so many rows."""
        if len(self.sizes) == 1:
            return self.values.reshape(rows, -1)
        widths = self.sizes // rows
        if len(widths) <= FEW:
            parts = np.split(self.values, np.cumsum(self.sizes[:-1]))
            return np.hstack([part.reshape(rows, -1) for part in parts])
        by_row = Parts(self.values, widths.repeat(rows))
        order = np.arange(len(by_row.sizes)).reshape(-1, rows).T.ravel()
        return by_row.reordered(order).values.reshape(rows, -1)
