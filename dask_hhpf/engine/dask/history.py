"""A run's health so far, in a fixed number of bins however many rows it has."""

from collections.abc import Sequence

import numpy as np

from dask_hhpf.ensemble.problem import Variables

BINS = 256
_WORST_VARIABLES = 5
_LONGEST_NAME = 80


class History:
    """Starts after `first` rows. When the bins are full, neighbours merge and the width doubles."""

    def __init__(self, first: int, observed: Sequence[str]) -> None:
        self.first = self.counted = first
        self._observed = observed
        self._width = 1
        self._dead = 0
        self._last_ess: float | None = None
        # Sums and counts: of ESS, resampling, innovation and its square per bin; then per variable.
        self._bins = np.zeros((BINS, 2, 4))
        self._variables = np.zeros((2, len(observed)))

    def add(self, rows: int, summaries: list[Variables]) -> None:
        """`summaries` end at row `rows`. Those computed again after a lost worker count once."""
        repeated = max(len(summaries) - (rows - self.counted), 0)
        new = summaries[repeated:]
        if not new:
            return
        while rows - self.first > BINS * self._width:
            merged = self._bins[::2] + self._bins[1::2]
            self._bins = np.concatenate([merged, 0 * merged])
            self._width = 2 * self._width
        ess = _table(new, "ess")
        with np.errstate(all="ignore"):
            # Clipped so that sums of squares stay finite.
            scaled = np.clip(
                _table(new, "innovation") / _table(new, "innovation_std"), -1e100, 1e100
            )
        squares = scaled**2
        totals = [_total(values, 1) for values in (ess, _table(new, "resampled"), scaled, squares)]
        bins = (np.arange(rows - len(new), rows) - self.first) // self._width
        np.add.at(self._bins, bins, np.transpose(totals))
        if squares.shape[1] == len(self._observed) and "readings" not in new[0]:
            self._variables += _total(squares, 0)
        self._last_ess = None if np.isnan(ess[-1, 0]) else float(ess[-1, 0])
        self._dead += sum(int(row["dead"]) for row in new)
        self.counted = rows

    def report(self) -> dict[str, object]:
        """Plain numbers and text. A bin with nothing to average is NaN."""
        bins_used = -((self.first - self.counted) // self._width)  # Rounded up.
        used = self._bins[:bins_used]
        with np.errstate(invalid="ignore"):
            ess, resampled, mean, square = (used[:, 0] / used[:, 1]).T
            sizes = np.sqrt(self._variables[0] / self._variables[1])
        worst = [i for i in np.argsort(-sizes)[:_WORST_VARIABLES] if not np.isnan(sizes[i])]
        return {
            "first": self.first,
            "counted": self.counted,
            "width": self._width,
            "ess": ess.tolist(),
            "last_ess": self._last_ess,
            "resampled": resampled.tolist(),
            "resamplings": int(used[:, 0, 1].sum()),
            "innovation_mean": mean.tolist(),
            "innovation_rms": np.sqrt(square).tolist(),
            "worst": [(str(self._observed[i])[:_LONGEST_NAME], float(sizes[i])) for i in worst],
            "dead": self._dead,
        }


def _table(summaries: list[Variables], name: str) -> np.ndarray:
    """A row of that variable's values for each summary, padded with NaN."""
    rows = [np.ravel(summary.get(name, np.nan)) for summary in summaries]
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table


def _total(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The sum and the count of the values that are not NaN."""
    return np.nansum(values, axis), np.count_nonzero(~np.isnan(values), axis)
