"""The optimal proposal: draw the last step before an observation from p(x | previous x, y)."""

from typing import ClassVar

import numpy as np

from dask_hhpf.dynamics.base import Prediction
from dask_hhpf.ensemble.gaussian import Gaussian
from dask_hhpf.ensemble.importance import ParticleFilter, require_linear_part
from dask_hhpf.ensemble.problem import Moved, Problem, Row, Shard
from dask_hhpf.ensemble.trajectories import Journey, Observed
from dask_hhpf.kernels.products import multiply


class Optimal(ParticleFilter):
    """The paper's optimized HHPF, for sensors of the form H x + C."""

    method: ClassVar[str] = "optimal"

    def _check(self, problem: Problem) -> None:
        require_linear_part(self, problem)

    def _working_values(self, problem: Problem) -> tuple[int, int]:
        return matrix_values(problem)

    def _propagate(self, problem: Problem, shard: Shard, row: Row) -> Moved:
        journey = Journey(problem, shard, row)
        if not journey.can_steer:
            return journey.unsteered()
        reading = journey.reading
        journey.coast(journey.steps - 1)
        prediction, noise = journey.predict()
        expected, unexplained = journey.expect(prediction.mean, prediction.fast)
        seen_noise = journey.slope * multiply(problem.observer.matrix, noise)
        preview = expected + seen_noise, unexplained
        if not problem.observer.is_gaussian:
            steer_last_step(journey, prediction, noise, (expected, unexplained))
            return journey.weighed(preview)

        # x = F + β + Q Hᵀ S⁻¹ (d - Hβ - η) with η ~ N(0, R) has the law that the paper gives,
        # and needs no inverse of Q, which may be singular.
        matrix, transposed = reading.matrices(journey.slope)
        innovation = reading.innovation(prediction.noise, journey.slope, unexplained)
        error, miss = reading.error(unexplained), reading.values - reading.select(expected)
        blur = error.colour(journey.stream("error").normal(*miss.shape))
        pull = multiply(transposed, innovation.solve(miss - reading.select(seen_noise) - blur))
        move = noise + prediction.noise.times(pull)
        journey.land(prediction, prediction.mean + move)
        if problem.observer.function is None:
            return journey.finish(preview, innovation.log_density(miss))
        # C was taken at F. In case it varies with x, trade that likelihood for the true one.
        assumed = error.log_density(miss - multiply(matrix, move))
        journey.log_ratio = innovation.log_density(miss) - assumed
        return journey.weighed(preview)


def steer_last_step(
    journey: Journey, prediction: Prediction, noise: np.ndarray, expected: Observed
) -> None:
    """Shift the last step by Q Hᵀ S⁻¹ d and leave its noise as it is."""
    reading = journey.reading
    innovation = reading.innovation(prediction.noise, journey.slope, expected[1])
    miss = trusted_miss(journey, expected[0], innovation)
    pull = multiply(reading.matrices(journey.slope)[1], innovation.solve(miss))
    journey.steer(prediction, noise, pull)


def trusted_miss(journey: Journey, expected: np.ndarray, innovation: Gaussian) -> np.ndarray:
    """d = y - expected. If errors are not Gaussian, an entry pulls less the further out it is."""
    miss = journey.reading.values - journey.reading.select(expected)
    if journey.observer.is_gaussian:
        return miss
    variance = np.diagonal(innovation.covariance, axis1=-2, axis2=-1)
    return miss / np.maximum(1.0, miss**2 / (4 * variance))


def matrix_values(problem: Problem) -> tuple[int, int]:
    """Matrices in observation space: one set for all, or one per particle."""
    observer, slow = problem.observer, problem.stepper.system.slow
    size = 8 * observer.size * max(observer.size, slow.size)
    own = slow.diffusion or (observer.function and observer.function.reads_fast)
    return size if own else 0, size
