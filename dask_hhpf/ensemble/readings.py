"""One row of observations, its readings that are present, and their likelihood."""

import math
from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.dynamics.blocks import block_size, in_blocks
from dask_hhpf.dynamics.noise import Noise, SharedNoise
from dask_hhpf.ensemble.gaussian import Gaussian, row_sums
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.kernels.rowwise import squared_distances


class Row(NamedTuple):
    """One row of observations, with a column for each of the sensor's observed outputs."""

    number: int
    interval: float  # Model time since the row before.
    values: np.ndarray  # NaN where missing.
    variance: np.ndarray  # NaN there too.


class Predicted(NamedTuple):
    """What the sensor gives for each particle, shape (particles, readings)."""

    mean: np.ndarray
    unexplained: np.ndarray | None = None  # Its variance, if it reads an averaged fast scale.


class Readings:
    """The `size` readings of one row that are not missing: their `values` and error `variance`."""

    def __init__(self, problem: Problem, row: Row) -> None:
        self.problem, self.observer, self.row = problem, problem.observer, row
        self.present = np.flatnonzero(~np.isnan(row.values))
        self.values, self.variance = row.values[self.present], row.variance[self.present]
        self.size = self.present.size
        self.key = self.present.tobytes(), self.variance.tobytes()

    def select(self, columns: np.ndarray) -> np.ndarray:
        """From a column per observed output, those that are present."""
        return columns if self.size == self.observer.size else columns.take(self.present, axis=1)

    def widen(self, values: np.ndarray, missing: float = np.nan) -> np.ndarray:
        """The inverse of `select`, along the last axis."""
        columns = np.full((*values.shape[:-1], self.observer.size), missing)
        columns[..., self.present] = values
        return columns

    def inflation(self, setting: float) -> float:
        """Further readings of one time are not inflated again."""
        return 1.0 if self.row.number and not self.row.interval else setting

    def matrices(self, scale: float = 1.0) -> tuple[Any, Any]:
        """H times `scale`, and its transpose, both sparse."""

        def compute() -> tuple[Any, Any]:
            matrix: Any = self.observer.matrix
            return scale * matrix[self.present], scale * matrix[self.present].T.tocsr()

        return self.problem.remember(f"matrices {scale == 1}", (self.key[0], scale), compute)

    def covariance(self, unexplained: np.ndarray | None = None) -> np.ndarray:
        """R, with the variance that averaging leaves unexplained, per particle, if there is any."""
        covariance = np.diag(self.variance)
        if self.observer.covariance is not None:
            scale = self.row.interval if self.observer.increments else 1.0
            covariance = scale * self.observer.covariance[np.ix_(self.present, self.present)]
        if unexplained is None:
            return covariance
        return covariance + unexplained[..., None] * np.eye(self.size)

    def error(self, unexplained: np.ndarray | None = None) -> Gaussian:
        if unexplained is not None:
            return Gaussian(self.covariance(unexplained))
        return self.problem.remember("error", self.key, lambda: Gaussian(self.covariance()))

    def innovation(
        self, noise: Noise, scale: float = 1.0, unexplained: np.ndarray | None = None
    ) -> Gaussian:
        """S = H Q Hᵀ + R."""

        def compute() -> Gaussian:
            return Gaussian(noise.project(self.matrices(scale)[0]) + self.covariance(unexplained))

        if isinstance(noise, SharedNoise) and unexplained is None:
            return self.problem.remember("innovation", (self.key, noise.scale, scale), compute)
        return compute()

    def log_likelihood(self, predicted: Predicted, first: int) -> np.ndarray:
        """log p(y | particle), with all constants, for the slots from `first` on."""
        if not self.size:
            return np.zeros(len(predicted.mean))
        if self.observer.covariance is not None:
            return self.error(predicted.unexplained).log_density(self.values - predicted.mean)
        if self.observer.is_gaussian and predicted.unexplained is None:
            squares = squared_distances(predicted.mean, self.values, self.variance)
            return -0.5 * (squares + np.log(2 * np.pi * self.variance).sum())
        return row_sums(self.log_densities(predicted, first))

    def log_densities(self, predicted: Predicted, first: int) -> np.ndarray:
        """Independent errors' log-densities, shape (particles, readings)."""
        observer, residual = self.observer, self.values - predicted.mean
        variance = self.variance + (0.0 if predicted.unexplained is None else predicted.unexplained)
        if callable(observer.error):
            return self._users_densities(residual, variance + np.zeros_like(residual), first)
        square = residual**2
        if observer.is_gaussian:
            return square * (-0.5 / variance) - np.log(2 * np.pi * variance) / 2
        freedom = observer.degrees_of_freedom
        width = (freedom - 2) * variance
        constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
        return constant - np.log(np.pi * width) / 2 - (freedom + 1) / 2 * np.log1p(square / width)

    def _users_densities(self, residual: np.ndarray, variance: np.ndarray, first: int) -> Any:
        """The user's function sees every observed column, so it may treat each in its own way."""
        size = block_size(self.observer.size, self.problem.filter.particles)

        def densities(_: int, *blocks: np.ndarray) -> list[np.ndarray]:
            return [self.select(np.asarray(self.observer.error(*blocks), np.float64))]

        arrays = self.widen(residual, 0.0), self.widen(variance, 1.0)
        return in_blocks(densities, size, first, *arrays)[0]
