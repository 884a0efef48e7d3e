"""The square-root Kalman update that the iterative filters share, as a map of any columns.

With S the anomalies of the members' misses, over √(N - 1), a column's anomalies a become
(I + S Sᵀ)^(-1/2) a. With tapers, each column has its own S, as in the LETKF.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from dask_hhpf.analysis.gaussian import dot, row_sums
from dask_hhpf.ensemble.estimate import AllLost, error_variance, sensor_columns
from dask_hhpf.ensemble.localization import compressed
from dask_hhpf.ensemble.moments import row_batches
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regroup import mixed
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.rowwise import centred
from dask_hhpf.kernels.square_root import transform
from dask_hhpf.sensors.rows import Predicted

# From some columns' sites, their anomalies and those of the readings: (columns, readings).
Tapers = Callable[[np.ndarray, np.ndarray, np.ndarray], sparse.csr_array]


class Whitening:
    """Turns what members predict for one row into their misses, in units of the errors."""

    def __init__(self, ensemble: Ensemble, readings: Readings, predicted: Predicted) -> None:
        self._readings = readings
        variance = readings.variance
        if predicted.unexplained is not None:
            variance = error_variance(readings, ensemble.mean(sensor_columns(predicted)))
        self._scale = variance**-0.5
        self._decorrelation = None
        #: The errors' log-density at zero.
        self.log_peak = float(-np.log(2 * np.pi * variance).sum() / 2)
        if readings.observer.covariance is not None and readings.size:
            covariance = readings.covariance(variance - readings.variance)
            correlation = covariance * np.outer(self._scale, self._scale)
            values, vectors = np.linalg.eigh(correlation)
            # The symmetric root keeps each miss nearest to its own reading, in any order.
            self._decorrelation = vectors / np.sqrt(values) @ vectors.T
            self.log_peak -= float(np.log(values).sum() / 2)

    def misses(self, predicted: Predicted) -> np.ndarray:
        """Each prediction less its reading, shape (particles, readings)."""
        misses = -self._scale * self._readings.residual(predicted.mean)
        return misses if self._decorrelation is None else multiply(self._decorrelation, misses)


def of_all_members(ensemble: Ensemble, values: np.ndarray) -> np.ndarray:
    """On every rank, the rows that all the live members have of these `values`."""
    here = values[ensemble.log_weight > -np.inf]
    whole = ensemble.peers.reduce(here, np.concatenate, np.asarray)
    if len(whole) < 2:
        raise AllLost(ensemble.size - len(whole))
    return whole


class Transform:
    """`misses` are those `of_all_members`. Other arrays have a row for each of this rank's.

    A column's *site* is the slow variable at which it lies, or -1 if it has no place.
    """

    def __init__(self, ensemble: Ensemble, misses: np.ndarray, tapers: Tapers | None) -> None:
        self._peers = ensemble.peers
        self._shard = ensemble.shard
        self._tapers = tapers
        self._scale = (len(misses) - 1) ** -0.5
        mean, _, anomalies = centred(misses)
        self._innovation = -mean
        self._scaled = self._scale * anomalies

    def applied(self, values: np.ndarray, sites: np.ndarray) -> np.ndarray:
        def update(members: np.ndarray, tapers: sparse.csr_array | None) -> np.ndarray:
            mean, _, anomalies = centred(members)
            return mean + self._increments(anomalies, tapers).T

        return self._by_columns(values, sites, update)

    def undone(self, values: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """The values that it would have taken to these."""

        def restore(members: np.ndarray, tapers: sparse.csr_array | None) -> np.ndarray:
            mean, _, anomalies = centred(members)
            earlier = self._widened(anomalies, tapers)
            shift = row_sums(self._increments(earlier, tapers)) / len(members)
            return mean - shift + earlier.T

        return self._by_columns(values, sites, restore)

    def log_density(self) -> float:
        """Of the readings, if the misses were Gaussian, less the errors' own at zero."""
        _, sizes, right = self._singular
        along = right @ self._innovation
        beside = self._innovation - along @ right
        squares = beside @ beside + np.sum(along**2 / (1 + sizes**2))
        return float(-(squares + np.log1p(sizes**2).sum()) / 2)

    @cached_property
    def _singular(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        left, sizes, right = np.linalg.svd(self._scaled.T, full_matrices=False)
        return left, np.where(sizes < 1e-13 * sizes[0], 0.0, sizes), right

    def _increments(self, anomalies: np.ndarray, tapers: sparse.csr_array | None) -> np.ndarray:
        """The updated members less the old mean. Both arrays are (columns, members)."""
        if tapers is not None:
            innovation = self._scale * self._innovation
            ones = np.ones(len(anomalies))
            return transform(anomalies, self._scaled, innovation, *compressed(tapers), ones)
        left, sizes, right = self._singular
        pull = self._scale * sizes / (1 + sizes**2) * (right @ self._innovation)
        change = left * ((1 + sizes**2) ** -0.5 - 1) + pull
        return anomalies + multiply(change, multiply(left.T, anomalies))

    def _widened(self, anomalies: np.ndarray, tapers: sparse.csr_array | None) -> np.ndarray:
        """(I + S Sᵀ)^(1/2) a."""
        if tapers is None:
            left, sizes, _ = self._singular
            change = left * (np.sqrt(1 + sizes**2) - 1)
            return anomalies + multiply(change, multiply(left.T, anomalies))
        no_innovation = np.zeros(len(self._scaled))
        ones = np.ones(len(anomalies))
        narrowed = transform(anomalies, self._scaled, no_innovation, *compressed(tapers), ones)
        columns = np.arange(len(anomalies)).repeat(np.diff(tapers.indptr))
        along = tapers.copy()
        for entries in row_batches(tapers.nnz, anomalies.shape[1]):
            seen = self._scaled[tapers.indices[entries]]
            along.data[entries] *= dot(narrowed[columns[entries]], seen)
        return narrowed + along @ self._scaled

    def _by_columns(
        self,
        values: np.ndarray,
        sites: np.ndarray,
        function: Callable[[np.ndarray, sparse.csr_array | None], np.ndarray],
    ) -> np.ndarray:
        def mix(members: np.ndarray, columns: slice) -> np.ndarray:
            if self._tapers is None:
                return function(members, None)
            changed = np.empty_like(members)
            for batch in row_batches(members.shape[1], len(self._scaled)):
                some = np.ascontiguousarray(members[:, batch])
                tapers = self._tapers(sites[columns][batch], centred(some)[2], self._scaled)
                changed[:, batch] = function(some, tapers)
            return changed

        if not values.shape[1]:
            return values
        return mixed(self._peers, self._shard, values, mix)
