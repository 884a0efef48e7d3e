"""The ensemble Kalman filter, with perturbed observations or as a square-root filter."""

import logging
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dask_hhpf.ensemble.gaussian import Gaussian
from dask_hhpf.ensemble.importance import GlobalFilter
from dask_hhpf.ensemble.problem import Filter, Moved, Problem, Row, Shard, TwoPassFilter
from dask_hhpf.ensemble.readings import Reading
from dask_hhpf.ensemble.trajectories import Journey
from dask_hhpf.kernels.moments import merge_moments, partial_moments
from dask_hhpf.kernels.products import multiply


class Analysis(NamedTuple):
    """A member becomes `mean` + `inflation` (anomaly - `gain` (predicted anomaly - blur))."""

    forecast_mean: np.ndarray
    predicted_mean: np.ndarray
    mean: np.ndarray
    gain: np.ndarray
    inflation: np.ndarray
    error_root: np.ndarray
    draw_mean: np.ndarray
    log_likelihood: float


class EnKF(GlobalFilter, TwoPassFilter):
    """`inflation` multiplies the anomalies after each update, up to the forecast's spread."""

    method: ClassVar[str] = "enkf"
    unbiased_variance: ClassVar[bool] = True

    particles: int = Field(default=100, ge=2)
    update: Literal["perturbed", "square-root"] = "perturbed"
    inflation: float = Field(default=1.0, ge=1)

    def _check(self, problem: Problem) -> None:
        warn_unless_gaussian(self, problem)

    def _working_values(self, problem: Problem) -> tuple[int, int]:
        system, observed = problem.stepper.system, problem.observer.size
        size = system.slow.size + system.fast_size * problem.stepper.tracks_fast + observed
        return 3 * size, (4 * self.particles.bit_length() + 8) * size * observed

    def _propagate(self, problem: Problem, shard: Shard, row: Row) -> Moved:
        return Journey(problem, shard, row).unweighed()

    def _draws(self, problem: Problem, shard: Shard, row: Row) -> np.ndarray:
        shape = len(shard.slow), row.present.size
        if self.update == "square-root":
            return np.zeros(shape)
        return problem.stream("perturb", row.number, shard.first).normal(*shape)

    def _contribute(self, problem: Problem, moved: Moved, row: Row) -> Any:
        reading, shard = Reading(problem, row), moved.shard
        if reading.is_empty:
            return None
        predicted = reading.select(moved.predicted)
        unexplained = np.zeros_like(predicted)
        if moved.unexplained is not None:
            unexplained = reading.select(moved.unexplained)
        state = _state(problem, shard)
        joint = np.hstack([state, predicted])
        extras = np.hstack([self._draws(problem, shard, row), unexplained, state])
        return (
            partial_moments(joint, shard.log_weight, shard.first, predicted.shape[1]),
            partial_moments(extras, shard.log_weight, shard.first),
        )

    def _combine(self, problem: Problem, parts: list[Any], row: Row) -> Analysis | None:
        reading = Reading(problem, row)
        if reading.is_empty:
            return None
        size = reading.present.size
        joint = merge_moments([part[0] for part in parts], size)
        if not joint.ess > 1:
            return None
        extras, bias = merge_moments([part[1] for part in parts]), joint.ess / (joint.ess - 1)
        draw_mean, unexplained, _ = np.split(extras.mean, [size, 2 * size])
        cross, spread = np.split(bias * joint.variance, [-size])
        forecast, predicted = np.split(joint.mean, [-size])
        error = Gaussian(reading.covariance() + np.diag(unexplained))
        innovation, miss = Gaussian(spread + error.covariance), (reading.values - predicted)[None]
        gain = innovation.solve(cross)
        mean = forecast + gain @ miss[0]
        variance, most = bias * extras.variance[2 * size :], row.inflation(self.inflation)
        taken = np.sum(gain * cross, axis=1) / np.where(variance > 0, variance, np.inf)
        inflation = np.clip(1 - taken, most**-2, 1.0) ** -0.5
        if self.update == "square-root":
            gain = _square_root_gain(cross, spread, error)
        log_likelihood = float(innovation.log_density(miss)[0])
        return Analysis(
            forecast, predicted, mean, gain, inflation, error.root, draw_mean, log_likelihood
        )

    def _update(self, problem: Problem, moved: Moved, combined: Any, row: Row) -> Moved:
        if combined is None:
            return moved
        shard, size = moved.shard, moved.shard.slow.shape[1]
        blur = multiply(combined.error_root, self._draws(problem, shard, row) - combined.draw_mean)
        seen = Reading(problem, row).select(moved.predicted) - combined.predicted_mean - blur
        anomaly = _state(problem, shard) - combined.forecast_mean - multiply(combined.gain, seen)
        state = (combined.mean + combined.inflation * anomaly).astype(shard.slow.dtype)
        fast = state[:, None, size:].copy() if problem.stepper.tracks_fast else shard.fast
        # The common factor is normalised away again, and is recorded as the log-likelihood.
        log_weight = shard.log_weight + combined.log_likelihood
        return moved._replace(shard=Shard(shard.first, state[:, :size].copy(), fast, log_weight))


def _state(problem: Problem, shard: Shard) -> np.ndarray:
    return np.hstack([shard.slow, shard.fast[:, 0]]) if problem.stepper.tracks_fast else shard.slow


def _square_root_gain(cross: np.ndarray, spread: np.ndarray, error: Gaussian) -> np.ndarray:
    """The gain on anomalies that equals the symmetric ensemble transform."""
    values, vectors = np.linalg.eigh(error.whitener @ spread @ error.whitener.T)
    roots, basis = np.sqrt(1 + values.clip(0)), vectors.T @ error.whitener
    return cross @ (basis.T / (roots * (1 + roots))) @ basis


def warn_unless_gaussian(method: Filter, problem: Problem) -> None:
    if not problem.observer.is_gaussian:
        logging.getLogger("dask_hhpf").warning(
            "The %s filter cannot use the shape of sensor.error, only its variance. "
            'filter.method = "local" uses the whole density.',
            method.method,
        )
