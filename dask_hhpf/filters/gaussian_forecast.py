"""Take a weighted ensemble as a Gaussian, while each rank keeps its own particles.

Only sums travel, and none of them depends on how the particles are shared out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dask_hhpf.ensemble.moments import covariance_matrix, cross_covariance, moments_of, row_batches
from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.kernels.products import multiply

_MOST_DIRECTIONS = 1024
_COLUMNS_AT_ONCE = 32
_CLEAR = 1e-6  # A variance, over the largest, that a covariance matrix gives to ten digits.
_BINS = 4000
_BIN_WIDTH = 1 / 400  # In standard deviations. It moves the statistic by under 0.001.
_WHOLE_WEIGHT = 2.0**50  # Weights become whole numbers of this total, whose sums are exact.


class Whitened(NamedTuple):
    """Columns that equal `mean` + `normal` @ `loadings`, with `normal` white under the weights."""

    mean: np.ndarray
    normal: np.ndarray
    loadings: np.ndarray


class Cloud:
    """Arrays have a row for each of this rank's particles. Every rank must make the same calls."""

    def __init__(self, peers: Peers, log_weight: np.ndarray) -> None:
        self._peers = peers
        self._log_weight = log_weight
        self._is_alive = log_weight > -np.inf
        self._total = moments_of(peers, np.empty((len(log_weight), 0)), log_weight)
        self.ess = self._total.ess

    def mean(self, values: np.ndarray) -> np.ndarray:
        return moments_of(self._peers, values, self._log_weight).mean

    def has_counts(self, values: np.ndarray) -> bool:
        """Whether some column varies, but only over whole numbers."""
        variance = moments_of(self._peers, values, self._log_weight).variance
        is_broken = (values != np.round(values))[self._is_alive].any(axis=0)
        is_broken = self._peers.reduce(is_broken, np.logical_or.reduce, np.array)
        return bool((~is_broken & (variance > 1e-20)).any())

    def whitened(self, values: np.ndarray, most: int) -> Whitened | None:
        """None unless the values vary in at least one direction, and at `most` in so many."""
        most = min(most, _MOST_DIRECTIONS)
        moments = moments_of(self._peers, values, self._log_weight)
        std = np.sqrt(moments.variance)
        varies = std > 1e-14 * np.abs(moments.mean)
        if not varies.any():
            return None
        scaled = self._difference(values[:, varies], moments.mean[varies])
        scaled /= std[varies]
        if scaled.shape[1] > most + 1:  # As many random mixtures span all that is of use.
            mixtures = np.random.default_rng(0).standard_normal((most + 1, scaled.shape[1]))
            scaled = multiply(mixtures / np.sqrt(scaled.shape[1]), scaled)
        # What is left of a dependence between columns is the rounding of their means.
        least = 1e-13 * (1 + np.abs(moments.mean[varies] / std[varies]).max())
        normal = self._white(scaled, least)
        del scaled  # It is as large as the anomalies, which take its place.
        if not 0 < normal.shape[1] <= most:
            return None
        anomalies = self._difference(values, moments.mean)
        return Whitened(moments.mean, normal, self._slopes(anomalies, normal).T)

    def _difference(self, values: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Zero for a lost particle."""
        difference = values - origin
        difference[~self._is_alive] = 0.0
        return difference

    def _white(self, values: np.ndarray, least: float) -> np.ndarray:
        """Without the directions whose standard deviation is under `least`.

        A covariance matrix resolves only half the digits. So its clear directions are whitened
        first, and the faint ones afterwards, from what those leave unexplained.
        """
        white = values[:, :0]
        while values.shape[1]:
            variances, axes = np.linalg.eigh(self._covariance(values))
            if not variances[-1] > least**2:
                break
            is_clear = variances > max(_CLEAR * variances[-1], least**2)
            scaling = axes[:, is_clear] / np.sqrt(variances[is_clear])
            clear = multiply(scaling.T, values)
            white = np.hstack([white, clear]) if white.size else clear
            values = multiply(axes[:, ~is_clear].T, values)
            if values.shape[1]:
                values = values - multiply(self._slopes(values, white), white)
        return white

    def _covariance(self, values: np.ndarray) -> np.ndarray:
        return covariance_matrix(self._peers, values, self._log_weight)

    def _slopes(self, values: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Of each column on the white ones, shape (columns, white columns)."""
        size = normal.shape[1]
        slopes = []
        at_once = max(size, _COLUMNS_AT_ONCE)
        for start in range(0, values.shape[1], at_once):
            columns = values[:, start : start + at_once]
            slopes.append(cross_covariance(self._peers, columns, normal, self._log_weight))
        return np.concatenate(slopes)

    def regress(self, values: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
        """Move the `values` in place, as white columns move from `before` to `after`."""
        if not values.shape[1]:
            return
        slopes = self._slopes(values, before)
        for rows in row_batches(len(values), values.shape[1] + before.shape[1]):
            change = np.where(self._is_alive[rows, None], after[rows] - before[rows], 0.0)
            for start in range(0, values.shape[1], _COLUMNS_AT_ONCE):
                columns = slice(start, start + _COLUMNS_AT_ONCE)
                values[rows, columns] += multiply(slopes[columns], change)

    def looks_gaussian(self, values: np.ndarray) -> bool:
        """Lilliefors's test of each column, which a Gaussian fails about once in 10,000 times."""
        limit = max(1.4 / np.sqrt(self.ess), 0.06)
        expected = ndtr(_BIN_WIDTH * (np.arange(1, _BINS + 1) - _BINS // 2))
        moments = moments_of(self._peers, values, self._log_weight)
        std = np.sqrt(moments.variance)
        weight = np.exp(self._total.normalised(self._log_weight[self._is_alive]))
        weight = np.round(_WHOLE_WEIGHT * weight)

        def histogram(column: int) -> np.ndarray:
            anomalies = values[self._is_alive, column] - moments.mean[column]
            bins = (anomalies / (std[column] * _BIN_WIDTH) + _BINS // 2).clip(0, _BINS - 1)
            return np.bincount(bins.astype(int), weight, _BINS)

        def is_near(total: np.ndarray) -> bool:
            return bool(np.abs(total.cumsum(axis=1) / _WHOLE_WEIGHT - expected).max() <= limit)

        varying = np.flatnonzero(std > 1e-14 * np.abs(moments.mean)).tolist()
        for start in range(0, len(varying), _COLUMNS_AT_ONCE):
            here = np.array([histogram(c) for c in varying[start : start + _COLUMNS_AT_ONCE]])
            if not self._peers.reduce(here, np.add.reduce, is_near):
                return False
        return True
