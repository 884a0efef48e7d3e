"""One row of observations, its readings that are present, and their likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.analysis.gaussian import Gaussian, row_sums
from dask_hhpf.dynamics.blocks import block_size, in_blocks
from dask_hhpf.dynamics.noise import Noise, SharedNoise
from dask_hhpf.ensemble.angles import wrapped
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.kernels.rowwise import gaussian_log_density
from dask_hhpf.sensors.laws import densities

_LEAST_COUNT_VARIANCE = 1e-6  # Keeps a Kalman filter's R invertible where nothing is expected.


class Places(NamedTuple):
    """What, where and when each reading of fields is."""

    outputs: np.ndarray  # Among the observer's names.
    coordinates: dict[str, np.ndarray]  # By axis.
    times: np.ndarray  # As the observations give them.
    lags: np.ndarray  # Model time until the row's.


class Row(NamedTuple):
    """One row of observations: a column for each observed output, or readings at `places`."""

    number: int
    interval: float  # Model time since the row before.
    values: np.ndarray  # NaN where missing.
    variance: np.ndarray  # NaN there too, and where the law has none.
    time: float = 0.0  # The model's `t`.
    # If any reading is only a limit: -1 below and 1 above, doubled if the limit is included.
    censored: np.ndarray | None = None
    places: Places | None = None
    fetch: Callable[["Row"], "Row"] | None = None  # Gives the whole of a row that is still on disk.
    to_fetch: int = 0  # How many readings that is, at most.

    def loaded(self) -> "Row":
        return self.fetch(self._replace(fetch=None, to_fetch=0)) if self.fetch else self


def flags_of(row: Row) -> np.ndarray:
    return np.zeros(len(row.values), np.int8) if row.censored is None else row.censored


class Predicted(NamedTuple):
    """What the sensor gives for each particle, shape (particles, readings)."""

    mean: np.ndarray
    unexplained: np.ndarray | None = None  # The variance of a count, or of an averaged sensor.


class Readings:
    """The `size` readings of one row that are not missing: their `values` and error `variance`."""

    lags: np.ndarray | None = None  # Of each reading, if some were made before the row's time.

    def __init__(self, problem: Problem, row: Row) -> None:
        self.problem, self.observer, self.row = problem, problem.observer, row
        self.present, outputs = self._usable()
        self.values, self.variance = row.values[self.present], row.variance[self.present]
        self.size, observer = self.present.size, self.observer
        self.periods = None if observer.periods is None else observer.periods[outputs]
        self.censored = None if row.censored is None else row.censored[self.present]
        if self.censored is not None and not self.censored.any():
            self.censored = None
        self.log_jacobian = 0.0  # Takes the density of `values` to that of the readings.
        if observer.error == "lognormal":
            self.values = np.log(self.values)
            exact = slice(None) if self.censored is None else self.censored == 0
            self.log_jacobian = -float(self.values[exact].sum())
        elif observer.is_count:  # Each particle has its own, as `Predicted.unexplained`.
            self.variance = np.full(self.size, _LEAST_COUNT_VARIANCE)
        self.key = self.present.tobytes(), self.variance.tobytes()

    def _usable(self) -> tuple[np.ndarray, np.ndarray]:
        """Their places in the row, and among the observer's outputs."""
        present = np.flatnonzero(~np.isnan(self.row.values))
        return present, present

    def points(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Where they are in the model's space, and their heights if it has any."""
        points: Any = self.observer.points
        return points[self.present], None

    def pick(self, values: np.ndarray) -> np.ndarray:
        """The readings' share of what the sensor's function gives."""
        return values.take(self.observer.columns[self.present], axis=1).astype(np.float64)

    def summary(self) -> dict[str, Any]:
        """What the run records of them that its rows do not tell."""
        return {}

    def select(self, columns: np.ndarray) -> np.ndarray:
        """From a column per observed output, those that are present."""
        return columns if self.size == columns.shape[1] else columns.take(self.present, axis=1)

    def widen(self, values: np.ndarray, missing: float = np.nan) -> np.ndarray:
        """The inverse of `select`, along the last axis."""
        if self.size == len(self.row.values):
            return np.array(values, float)
        columns = np.full((*values.shape[:-1], len(self.row.values)), missing)
        columns[..., self.present] = values
        return columns

    def residual(self, predicted: np.ndarray) -> np.ndarray:
        """The readings less `predicted`, the short way round for angles."""
        return wrapped(self.values - predicted, self.periods)

    def as_read(self, predicted: Predicted) -> Predicted:
        """The sensor's values in the terms of `values`."""
        observer, mean = self.observer, predicted.mean
        if observer.error == "lognormal":
            # Zero and less have no logarithm. They count as so far off that they get no weight.
            least = np.exp(self.values - 30 * np.sqrt(self.variance))
            return Predicted(np.log(np.maximum(mean, least)))
        if observer.is_count:
            return Predicted(mean, densities.count_variance(observer.error, mean, observer.shape))
        if self.periods is not None and observer.function:  # It may wrap its own values.
            return predicted._replace(mean=self.values - self.residual(mean))
        return predicted

    def inflation(self, setting: Any) -> Any:
        """Further readings of one time are not inflated again."""
        return 1.0 if self.row.number and not self.row.interval else setting

    def effective_variance(
        self, miss: np.ndarray, spread: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """That of a Gaussian error that pulls as this law would, so an outlier little.

        It never claims more information than the law has.
        """
        law, freedom, own = self.observer.error, self.observer.shape, variance
        for _ in range(6 * (law in ("student-t", "laplace"))):
            kept = own / (own + spread)
            square = (kept * miss) ** 2 + kept * spread  # The error's, given the reading.
            if law == "laplace":
                own = np.maximum(np.sqrt(variance / 2 * square), 0.75 * variance)
            else:
                width = (freedom - 2) * variance
                own = (
                    (width + np.maximum(square, width / freedom))
                    * (freedom + 3)
                    / (freedom + 1) ** 2
                )
        return own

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
            return self.error(predicted.unexplained).log_density(self.residual(predicted.mean))
        is_plain = self.periods is None and self.censored is None and predicted.unexplained is None
        if self.observer.is_gaussian and is_plain:
            return gaussian_log_density(predicted.mean, self.values, self.variance)
        each = self.log_densities(predicted, first)
        return row_sums(each) if self.size > 1 else each[:, 0]

    def log_densities(self, predicted: Predicted, first: int) -> np.ndarray:
        """Independent errors' log-densities, shape (particles, readings)."""
        observer, mean = self.observer, predicted.mean
        law, shape, flags = observer.error, observer.shape, self.censored
        if observer.likelihood:
            near = mean if self.periods is None else self.values - self.residual(mean)
            return self._own_densities(self.values + np.zeros_like(mean), 1.0, near, first)
        if observer.is_count:
            masses = densities.count_log_mass(law, self.values, mean, shape)
            if flags is None:
                return masses
            return np.where(
                flags, densities.count_log_tail(law, self.values, flags, mean, shape), masses
            )
        residual = self.residual(mean)
        variance = self.variance + (0.0 if predicted.unexplained is None else predicted.unexplained)
        if callable(law):
            return self._own_densities(residual, 0.0, variance + np.zeros_like(residual), first)
        exact = densities.additive_log_density(law, residual, variance, shape)
        if flags is None:
            return exact
        tails = densities.additive_log_below(law, -np.sign(flags) * residual, variance, shape)
        return np.where(flags, tails, exact)

    def _own_densities(self, one: np.ndarray, missing: float, other: np.ndarray, first: int) -> Any:
        """The user's function sees every observed column, so it may treat each in its own way."""
        size, law = (
            block_size(max(len(self.row.values), 1), self.problem.filter.particles),
            self.observer.own_law,
        )

        def densities(_: int, *blocks: np.ndarray) -> list[np.ndarray]:
            return [self.select(law(*blocks, self.row.time, self.row.interval))]

        return in_blocks(densities, size, first, self.widen(one, missing), self.widen(other, 1.0))[
            0
        ]
