"""What the filters share that steer their particles by a sensor's linear part."""

import numpy as np

from dask_hhpf.analysis.gaussian import Gaussian
from dask_hhpf.dynamics.base import Prediction
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.kernels.products import multiply
from dask_hhpf.sensors.rows import Predicted


def steer_last_step(
    paths: Trajectories, prediction: Prediction, noise: np.ndarray, expected: Predicted
) -> None:
    """Shift the last step by Q Hᵀ S⁻¹ d and leave its noise as it is."""
    readings = paths.readings
    innovation = readings.innovation(prediction.noise, paths.slope, expected.unexplained)
    miss = trusted_miss(readings, expected, innovation)
    pull = multiply(readings.matrices(paths.slope)[1], innovation.solve(miss))
    paths.steer(prediction, noise, pull)


def trusted_miss(readings: Readings, expected: Predicted, innovation: Gaussian) -> np.ndarray:
    """d = y - expected. If errors are not Gaussian, an entry pulls less the further out it is."""
    miss = readings.residual(expected.mean)
    if readings.law.is_gaussian:
        return miss
    variance = np.diagonal(innovation.covariance, axis1=-2, axis2=-1)
    return miss / np.maximum(1.0, miss**2 / (4 * variance))


def matrix_values(problem: Problem) -> tuple[int, int]:
    """Matrices in observation space: one set for all, or one per particle."""
    observer = problem.observer
    slow = problem.system.slow
    size = 8 * observer.width * max(observer.width, slow.size)
    is_per_particle = slow.diffusion or (observer.function and observer.function.reads_fast)
    return size if is_per_particle else 0, size
