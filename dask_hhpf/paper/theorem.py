"""The paper's theorem: the homogenized filter is within C √ε of the exact filter's slow marginal.

On the linear two-scale model the exact filter is the Kalman filter of (x, z).
"""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

import dask_hhpf as hh

EPSILONS = (1 / 2, 1 / 8, 1 / 32, 1 / 128)
INTERVAL = 0.25
ERROR_VARIANCE = 0.25
DRIFT = -2.0
SLOW_COUPLING = 2.0
FAST_COUPLING = 0.5
FAST_DRIFT = -1.0
FAST_NOISE = 2.0


def distances(epsilons: Iterable[float], rows: int, particles: int, seed: int) -> np.ndarray:
    """For each ε, the time mean of the 2-Wasserstein distance between the filters' Gaussians."""
    return np.array([_distance(epsilon, rows, particles, seed) for epsilon in epsilons])


def _distance(epsilon: float, rows: int, particles: int, seed: int) -> float:
    model = hh.models.linear_two_scale(
        drift=DRIFT,
        slow_coupling=SLOW_COUPLING,
        fast_coupling=FAST_COUPLING,
        fast_drift=FAST_DRIFT,
        fast_noise_covariance=FAST_NOISE,
        epsilon=epsilon,
    )
    sensor = hh.Sensor(variance=ERROR_VARIANCE)
    macro_step = INTERVAL / 16
    fine = hh.Full(micro_step=min(epsilon / 32, macro_step))
    twin = hh.simulate(
        model, sensor, duration=rows * INTERVAL, interval=INTERVAL, dynamics=fine, seed=seed
    )
    # The micro-solver runs in the fast scale's own time, so its errors do not shrink with ε and
    # cannot produce the trend.
    dynamics = hh.Homogenized(
        macro_step=macro_step, micro_step=epsilon / 2, skip=2, window=32, fluctuations=False
    )
    method = hh.Optimal(particles=particles)
    run = hh.assimilate(
        model, sensor, twin, dynamics=dynamics, filter=method, seed=seed, scheduler="threads"
    )
    mean, std = _exact_slow_marginal(epsilon, twin["observation"].values[:, 0])
    return float(np.hypot(run["mean"].values[:, 0] - mean, run["std"].values[:, 0] - std).mean())


def _exact_slow_marginal(epsilon: float, observations: np.ndarray) -> np.ndarray:
    """The Kalman filter's mean and standard deviation of x, (2, time)."""
    drift = np.array([[DRIFT, SLOW_COUPLING], [FAST_COUPLING / epsilon, FAST_DRIFT / epsilon]])
    stationary = linalg.solve_continuous_lyapunov(drift, -np.diag([1.0, FAST_NOISE / epsilon]))
    transition = linalg.expm(drift * INTERVAL)
    mean = np.zeros(2)
    covariance = np.eye(2)
    rows = []
    for value in observations:
        mean = transition @ mean
        covariance = transition @ (covariance - stationary) @ transition.T + stationary
        gain = covariance[0] / (covariance[0, 0] + ERROR_VARIANCE)
        mean = mean + gain * (value - mean[0])
        covariance = covariance - np.outer(gain, covariance[0])
        rows.append((mean[0], covariance[0, 0] ** 0.5))
    return np.transpose(rows)
