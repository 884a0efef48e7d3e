"""The ensemble Kalman filter, with perturbed observations or as a square-root filter."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dask_hhpf.ensemble.gaussian import Gaussian
from dask_hhpf.ensemble.inflation import Inflation, adapted, factor_of
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Filter, Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.kernels.products import multiply


class EnKF(Filter):
    """`inflation` multiplies the anomalies after each update, up to the forecast's spread.

    With `rotate`, a random rotation of the anomalies follows, which keeps stray members in.
    """

    method: ClassVar[str] = "enkf"
    uses_error_law: ClassVar[bool] = False
    unbiased_variance: ClassVar[bool] = True

    particles: int = Field(default=100, ge=2)
    update: Literal["perturbed", "square-root"] = "perturbed"
    inflation: Inflation = 1.0
    rotate: bool = False

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        size, tracks_fast = readings.size, ensemble.problem.stepper.tracks_fast
        excess = float(ensemble.shard.extra[0, 0]) if self.adapts_inflation else 0.0
        ensemble.recorded["inflation"] = factor_of(excess)
        if not size:
            return
        slow, fast, (predicted, unexplained) = *ensemble.shard[1:3], ensemble.latest.predicted
        state = np.hstack([slow, fast[:, 0]]) if tracks_fast else slow
        draws = self._draws(ensemble, size)
        unexplained = np.zeros_like(predicted) if unexplained is None else unexplained

        # The forecast's statistics, over all members.
        joint = ensemble.moments(np.hstack([state, predicted]), cross=size)
        if not joint.ess > 1:
            return
        extras = ensemble.moments(np.hstack([draws, unexplained, state]))
        bias = joint.ess / (joint.ess - 1)
        state_mean, predicted_mean = np.split(joint.mean, [-size])
        cross, spread = np.split(bias * joint.variance, [-size])
        draw_mean, mean_unexplained, _ = np.split(extras.mean, [size, 2 * size])
        variance = bias * extras.variance[2 * size :]

        # The analysis mean, and the inflation that gives back at most what the update takes.
        error = Gaussian(readings.covariance(mean_unexplained))
        innovation, miss = Gaussian(spread + error.covariance), readings.residual(predicted_mean)
        gain = innovation.solve(cross)
        mean = state_mean + gain @ miss
        taken = np.sum(gain * cross, axis=1) / np.where(variance > 0, variance, np.inf)
        most = self.inflation
        if self.adapts_inflation:
            excess = adapted(
                excess, np.ones(size), miss, spread.diagonal(), error.covariance.diagonal()
            )
            ensemble.shard = ensemble.shard._replace(
                extra=np.full_like(ensemble.shard.extra, excess)
            )
            most = ensemble.recorded["inflation"] = factor_of(excess)
        inflation = np.clip(1 - taken, readings.inflation(most) ** -2, 1.0) ** -0.5

        # Each member's anomaly.
        if self.update == "square-root":
            gain = _square_root_gain(cross, spread, error)
        seen = predicted - predicted_mean - multiply(error.root, draws - draw_mean)
        state = mean + inflation * (state - state_mean - multiply(gain, seen))
        slow, new_fast = np.split(state, [slow.shape[1]], axis=1)
        ensemble.move(slow, new_fast[:, None] if tracks_fast else fast)
        if self.rotate:
            ensemble.rotate()
        ensemble.weigh(float(innovation.log_density(miss[None])[0]))

    def _draws(self, ensemble: Ensemble, size: int) -> np.ndarray:
        shard, number = ensemble.shard, ensemble.readings.row.number
        if self.update == "square-root":
            return np.zeros((len(shard.slow), size))
        return ensemble.problem.stream("perturb", number, shard.first).normal(len(shard.slow), size)

    def working_values(self, problem: Problem) -> tuple[int, int]:
        matrices = 4 * self.particles.bit_length() + 8
        return 0, matrices * _joint_size(problem) * problem.observer.width

    def analysis_values(self, problem: Problem) -> int:
        return 4 * _joint_size(problem)


def _joint_size(problem: Problem) -> int:
    stepper = problem.stepper
    state = stepper.system.slow.size + stepper.system.fast_size * stepper.tracks_fast
    return state + problem.observer.width


def _square_root_gain(cross: np.ndarray, spread: np.ndarray, error: Gaussian) -> np.ndarray:
    """The gain on anomalies that equals the symmetric ensemble transform."""
    values, vectors = np.linalg.eigh(error.whitener @ spread @ error.whitener.T)
    roots, basis = np.sqrt(1 + values.clip(0)), vectors.T @ error.whitener
    return cross @ (basis.T / (roots * (1 + roots))) @ basis
