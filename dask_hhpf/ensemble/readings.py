"""One row of observations without its missing entries, and its likelihood."""

import math
from typing import Any

import numpy as np

from dask_hhpf.dynamics.blocks import block_size, in_blocks
from dask_hhpf.dynamics.noise import Noise, SharedNoise
from dask_hhpf.ensemble.gaussian import Gaussian, row_sums
from dask_hhpf.ensemble.problem import Problem, Row
from dask_hhpf.kernels.rowwise import squared_distances


class Reading:
    """`values` and `variance` of the entries that are `present`."""

    def __init__(self, problem: Problem, row: Row) -> None:
        self.problem, self.observer, self.row = problem, problem.observer, row
        self.present = row.present
        self.values, self.variance = row.values[self.present], row.variance[self.present]
        self.is_empty = self.present.size == 0
        self._key = self.present.tobytes(), self.variance.tobytes()

    def select(self, columns: np.ndarray) -> np.ndarray:
        if self.present.size == self.observer.size:
            return columns
        return columns.take(self.present, axis=1)

    def matrices(self, scale: float = 1.0) -> tuple[Any, Any]:
        """H times `scale`, and its transpose."""

        def compute() -> tuple[Any, Any]:
            matrix: Any = self.observer.matrix
            return scale * matrix[self.present], scale * matrix[self.present].T.tocsr()

        return self.problem.remember("matrices", (self._key[0], scale), compute)

    def covariance(self, unexplained: np.ndarray | None = None) -> np.ndarray:
        """R, with the variance that averaging leaves unexplained, per particle, if there is any."""
        covariance = np.diag(self.variance)
        if self.observer.covariance is not None:
            scale = self.row.interval if self.observer.increments else 1.0
            covariance = scale * self.observer.covariance[np.ix_(self.present, self.present)]
        if unexplained is None:
            return covariance
        return covariance + self.select(unexplained)[..., None] * np.eye(self.present.size)

    def error(self, unexplained: np.ndarray | None = None) -> Gaussian:
        if unexplained is not None:
            return Gaussian(self.covariance(unexplained))
        return self.problem.remember("error", self._key, lambda: Gaussian(self.covariance()))

    def innovation(
        self, noise: Noise, scale: float = 1.0, unexplained: np.ndarray | None = None
    ) -> Gaussian:
        """S = H Q Hᵀ + R."""

        def compute() -> Gaussian:
            return Gaussian(noise.project(self.matrices(scale)[0]) + self.covariance(unexplained))

        if isinstance(noise, SharedNoise) and unexplained is None:
            return self.problem.remember("innovation", (self._key, noise.scale, scale), compute)
        return compute()

    def log_likelihood(
        self, predicted: np.ndarray, unexplained: np.ndarray | None, first: int
    ) -> Any:
        """log p(y | particle), with all constants."""
        if self.is_empty:
            return 0.0
        if self.observer.covariance is not None:
            return self.error(unexplained).log_density(self.values - self.select(predicted))
        if self.observer.is_gaussian and unexplained is None:
            squares = squared_distances(predicted, self.present, self.values, self.variance)
            return -0.5 * (squares + np.log(2 * np.pi * self.variance).sum())
        return row_sums(self.log_densities(predicted, unexplained, first))

    def log_densities(
        self, predicted: np.ndarray, unexplained: np.ndarray | None, first: int
    ) -> np.ndarray:
        """Independent errors' log-densities, shape (particles, present)."""
        observer = self.observer
        if callable(observer.error):
            return self.select(self._users_densities(predicted, unexplained, first))
        variance = self.variance + (0.0 if unexplained is None else self.select(unexplained))
        square = (self.values - self.select(predicted)) ** 2
        if observer.is_gaussian:
            return square * (-0.5 / variance) - np.log(2 * np.pi * variance) / 2
        freedom = observer.degrees_of_freedom
        width = (freedom - 2) * variance
        constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
        return constant - np.log(np.pi * width) / 2 - (freedom + 1) / 2 * np.log1p(square / width)

    def _users_densities(self, predicted: np.ndarray, unexplained: Any, first: int) -> Any:
        """The user's function sees every observed column, so it may treat each in its own way."""
        missing = np.isnan(self.row.values)
        residual = np.where(missing, 0.0, self.row.values - predicted)
        variance = np.where(missing, 1.0, self.row.variance) + np.zeros_like(residual)
        variance += 0.0 if unexplained is None else unexplained
        size = block_size(self.observer.size, self.problem.filter.particles)

        def densities(_: int, *blocks: np.ndarray) -> list[np.ndarray]:
            return [np.asarray(self.observer.error(*blocks), np.float64)]

        return in_blocks(densities, size, first, residual, variance)[0]
