"""The readings of one row that are present: their operator, their errors and their likelihood."""

import numpy as np
from scipy import sparse

from dask_hhpf.analysis.gaussian import Gaussian, row_sums
from dask_hhpf.dynamics.blocks import block_size, in_blocks
from dask_hhpf.dynamics.noise import Noise, SharedNoise
from dask_hhpf.dynamics.parameters import ParticleValues
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.kernels.rowwise import gaussian_log_density
from dask_hhpf.sensors.laws.base import Observed
from dask_hhpf.sensors.rows import Predicted, Row

_MOST_AT_ONCE = 2**20  # Densities.
_SLACK = 1e-6  # Of a span.


def too_early(problem: Problem, row: Row, spans: np.ndarray) -> np.ndarray:
    """For each reading, whether its span begins before the particles' history does."""
    starts = row.time - spans if row.places is None else row.time - spans - row.places.ages
    is_early = np.zeros(len(spans), bool)
    for history in problem.histories:
        is_served = (history.places[row.outputs()] >= 0) & (spans > 0)
        is_early |= is_served & (starts < history.record.since - _SLACK * spans)
    return is_early


def _with_spans(problem: Problem, row: Row) -> Row:
    spans = problem.observer.spans[row.outputs()] if row.spans is None else row.spans
    return row._replace(spans=spans, is_left_out=too_early(problem, row, spans))


class Readings:
    """The `size` readings of one row that are not missing: their `values` and error `variance`."""

    def __init__(self, problem: Problem, row: Row) -> None:
        self.problem = problem
        if problem.histories:
            row = _with_spans(problem, row)
        self.row = row
        self.observer = observer = problem.observer
        self.law = observer.law
        self.selection = observer.operator.select(row, observer.columns, problem.memo)
        self.present = present = self.selection.present
        self.size = present.size
        self.spans = None  # Unless some are means over time.
        if row.spans is not None and row.spans[present].any():
            self.spans = row.spans[present]
        self._whole_row: Readings | None = None
        self.periods = None
        if observer.periods is not None:
            self.periods = observer.periods[self.selection.outputs]
        self.censored = None
        if row.censored is not None and row.censored[present].any():
            self.censored = row.censored[present]
        as_read = Observed(
            row.values[present], row.variance[present], self.periods, self.censored, present, row
        )
        self._given_variance = as_read.variance
        # The Jacobian takes the density of `values` to that of the readings.
        self.observed, self.log_jacobian = self.law.working_scale(as_read)
        self.values = self.observed.values
        self.variance = self.observed.variance
        self._key = self.selection.key, self.variance.tobytes()

    def with_values_of(self, row: Row) -> "Readings":
        """For a row with the same outputs and errors, and no limits. It is quicker than anew."""
        other = object.__new__(Readings)
        other.__dict__.update(vars(self), row=row)
        as_read = Observed(
            row.values[self.present], self._given_variance, self.periods, None, self.present, row
        )
        other.observed, other.log_jacobian = self.law.working_scale(as_read)
        other.values = other.observed.values
        return other

    @property
    def is_at_row_time(self) -> bool:
        """Whether every reading is of the state at the row's time alone."""
        return self.selection.ages is None and self.spans is None and not self.observer.increments

    @property
    def whole_row(self) -> "Readings":
        """With the row's blank readings too, as if they were planned."""
        if self.size == len(self.row.values) or self.row.places is not None:
            return self
        if self._whole_row is None:
            self._whole_row = Readings(self.problem, self.row._replace(is_planned=True))
        return self._whole_row

    @property
    def repeats_a_time(self) -> bool:
        """Whether the row before was at this time too."""
        return not self.row.interval and not self.problem.is_first_row(self.row.number)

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
        return self.law.residual(self.observed, predicted)

    def as_read(self, predicted: Predicted) -> Predicted:
        """The sensor's values in the terms of `values`."""
        predicted = self.law.stand_in(self.observed, predicted)
        if self.periods is None or self.row.is_planned:
            return predicted
        # A function may wrap its own values, and a field is folded only after it has been read.
        if not (self.observer.function or self.observer.operator.is_scattered):
            return predicted
        return predicted._replace(mean=self.values - self.residual(predicted.mean))

    def matrices(self, scale: float = 1.0) -> tuple[sparse.csr_array, sparse.csr_array]:
        """H times `scale`, and its transpose."""

        def compute() -> tuple[sparse.csr_array, sparse.csr_array]:
            matrix = self.selection.matrix()
            return scale * matrix, scale * matrix.T.tocsr()

        key = self.selection.key, scale
        return self.problem.memo.get(f"matrices {scale == 1} {self.row.is_planned}", key, compute)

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
        """N(0, R)."""
        if unexplained is not None:
            return Gaussian(self.covariance(unexplained))
        return self.problem.memo.get("error", self._key, lambda: Gaussian(self.covariance()))

    def innovation(
        self, noise: Noise, scale: float = 1.0, unexplained: np.ndarray | None = None
    ) -> Gaussian:
        """N(0, S), with S = H Q Hᵀ + R."""

        def compute() -> Gaussian:
            return Gaussian(noise.project(self.matrices(scale)[0]) + self.covariance(unexplained))

        if isinstance(noise, SharedNoise) and unexplained is None:
            return self.problem.memo.get("innovation", (self._key, noise.scale, scale), compute)
        return compute()

    def log_likelihood(
        self, predicted: Predicted, first: int, own: ParticleValues | None = None
    ) -> np.ndarray:
        """log p(y | particle), with all constants, for the slots from `first` on."""
        if not self.size:
            return np.zeros(len(predicted.mean))
        if own is not None and own.law_parameters:
            own_law = self.law.with_parameters(own.law_parameters)
            return row_sums(own_law.log_density(self.observed, predicted))
        if self.observer.covariance is not None:
            return self.error(predicted.unexplained).log_density(self.residual(predicted.mean))
        is_plain = self.periods is None and self.censored is None and predicted.unexplained is None
        if self.law.is_gaussian and is_plain:
            return gaussian_log_density(predicted.mean, self.values, self.variance)
        law = self.observer.compiled_law
        if law and self.censored is None and (predicted.unexplained is None or law.terms > 1):
            lanes = self.problem.stepper.solver.lanes
            return law.log_likelihood(lanes, self.row, self.present, self.widen(predicted.mean))
        densities = self.log_densities(predicted, first)
        return row_sums(densities) if self.size > 1 else densities[:, 0]

    def log_densities(self, predicted: Predicted, first: int) -> np.ndarray:
        """Of independent errors, shape (particles, readings). A limit has its tail's."""
        if self.law.needs_fixed_blocks:
            densities = self._densities_in_blocks(predicted, first)
        elif predicted.mean.size > _MOST_AT_ONCE:  # Or its temporary arrays would be as large.
            densities = np.empty(predicted.mean.shape)
            at_once = max(_MOST_AT_ONCE // self.size, 1)
            for start in range(0, len(densities), at_once):
                rows = slice(start, start + at_once)
                some = Predicted(*(array[rows] for array in predicted if array is not None))
                densities[rows] = self.law.log_density(self.observed, some)
        else:
            densities = self.law.log_density(self.observed, predicted)
        if self.censored is None:
            return densities
        return np.where(self.censored, self.law.log_tail(self.observed, predicted), densities)

    def _densities_in_blocks(self, predicted: Predicted, first: int) -> np.ndarray:
        def of_block(_: int, *arrays: np.ndarray) -> list[np.ndarray]:
            return [self.law.log_density(self.observed, Predicted(*arrays))]

        size = block_size(max(len(self.row.values), 1), self.problem.filter.particles)
        arrays = [array for array in predicted if array is not None]
        (densities,) = in_blocks(of_block, size, first, *arrays)
        assert densities is not None
        return densities
