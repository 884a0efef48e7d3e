"""Part the copies that resampling makes, where the model's own noise does not."""

import numpy as np

from dask_hhpf.ensemble.moments import covariance_matrix, even_weights
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.kernels.products import multiply

MOST_VARIABLES = 1000  # It works with their covariance matrix.
_WIDENING = 5.0  # Times variables over particles: what sampling loses of the variance.
_COLLAPSED = 2.5  # An ESS at which the weighted covariance says nothing.

_GROWTH_SHARE = 0.1


def resample_apart(ensemble: Ensemble, scheme: str, amount: float) -> None:
    """Resample, then draw each particle from a Gaussian kernel in the shape of the ensemble.

    The kernels are drawn in towards the mean by as much as they add, so the mean and covariance
    are kept but for a widening that fades as 1 / N. That gives back at most what the weights took.
    """
    slow = ensemble.slow
    size = slow.shape[1]
    count = ensemble.size
    ess = ensemble.ess
    mean = ensemble.estimate().state.mean
    weighted = ensemble.covariance(slow, slow)
    even = covariance_matrix(ensemble.peers, slow, even_weights(ensemble.log_weight))
    ensemble.resample(scheme)
    doubt = min((_COLLAPSED / ess) ** 3, 1.0)
    width = min(amount * count ** (-1 / (size + 4)), 1.0) ** 2  # Scott's rule.
    widening = min(amount * _WIDENING * size / count, 1.0)
    kernel = (width + widening) * ((1 - doubt) * weighted + doubt * even)
    variance = (1 - width) * weighted.diagonal() + kernel.diagonal()
    most = np.maximum(even.diagonal(), weighted.diagonal() / (1 + widening))
    scale = np.sqrt(np.where(variance > most, most / variance, 1.0))
    noise = multiply(_root(kernel), ensemble.normal(size))
    ensemble.nudge(mean + scale * ((1 - width) ** 0.5 * (ensemble.slow - mean) + noise))


def growing_noise(ensemble: Ensemble) -> np.ndarray:
    """Before resampling: a draw of noise along the directions that grew over this row.

    Those are the ensemble's own finite-time Lyapunov vectors, and each gets a share of its growth.
    """
    forecast = ensemble.latest.shard
    start = ensemble.start or forecast
    before = covariance_matrix(ensemble.peers, start.slow, start.log_weight)
    after = covariance_matrix(ensemble.peers, forecast.slow, forecast.log_weight)
    root = _root(after)
    spread = _spreads(after)
    inverse = np.linalg.pinv(root / spread[:, None], 1e-8) / spread
    shrinkage, directions = np.linalg.eigh(inverse @ before @ inverse.T)  # exp(-2 λ t)
    shape = (directions * np.sqrt(_GROWTH_SHARE * (1 - shrinkage).clip(0, 1))) @ directions.T
    return multiply(root @ shape, ensemble.normal(len(root)))


def _spreads(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))


def _root(covariance: np.ndarray) -> np.ndarray:
    """Symmetric on the scale of correlations, so that units do not matter."""
    spread = _spreads(covariance)
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    return spread[:, None] * ((vectors * np.sqrt(np.where(values > 1e-14, values, 0))) @ vectors.T)
