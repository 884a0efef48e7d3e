"""Update tracked numbers, with a spread that counts the ensemble's sampling error.

A parameter has no noise of its own, so whatever spread it loses by chance is lost for good. Each
update here therefore gives back what chance is expected to have taken, and to have added in error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_hhpf.analysis.resampling import collapsed_below
from dask_hhpf.ensemble.estimate import GlobalAnalysis, error_variance, sensor_columns
from dask_hhpf.ensemble.moments import covariance_matrix, even_weights
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.propagation import Forecast
from dask_hhpf.ensemble.regroup import rotated_across_ranks
from dask_hhpf.extensions.tracking.ranges import BLOCK, mirrored
from dask_hhpf.kernels.products import multiply

# Early rows are judged by a linearisation far from the truth. Withholding a share of each fall in
# variance lets later rows overrule them, for those parameters that `may_forget`.
_WITHHELD_BY_WEIGHTS = 0.35
_WITHHELD_BY_REGRESSION = 0.1
_KERNEL = 0.1  # The share of a parameter's variance that each resampling draws afresh.
_CONDITIONED_ON = 20  # With at most so many variables, that leaves their covariances alone.
_DOUBT = 4.0  # Times var(z) / (N - 1): the sampling variance of the signal that is measured.


def by_kernel(ensemble: Ensemble, may_forget: np.ndarray) -> None:
    """After resampling: Liu and West's kernel, about the parameters' regression on the state."""
    analysis = ensemble.analysis()
    assert isinstance(analysis, GlobalAnalysis)
    ess = analysis.total.state.ess  # Before the resampling.
    scaled = ensemble.shard.blocks[BLOCK]
    size = scaled.shape[1]
    slow = ensemble.slow
    if slow.shape[1] > min(_CONDITIONED_ON, ess / 10):
        slow = slow[:, :0]
    joint = ensemble.moments(np.hstack([scaled, slow]), cross=size + slow.shape[1])
    of_parameters = joint.variance[:size, :size]
    cross = joint.variance[:size, size:]
    of_state = joint.variance[size:, size:]
    spread = np.sqrt(np.where(of_state.diagonal() > 0, of_state.diagonal(), 1.0))
    slopes = cross / spread @ np.linalg.pinv(of_state / np.outer(spread, spread), 1e-10) / spread
    fitted = joint.mean[:size] + multiply(slopes, slow - joint.mean[size:])

    # Weights and resampling each lose a share of the variance, and add as much as error.
    chance = min(2 / ess + 1 / ensemble.size, 1.0)
    room = max(1 - np.linalg.eigvalsh(of_parameters)[-1], 0.0)
    given_back = min(chance, room / (of_parameters.trace() + 1e-300))
    added = _KERNEL * (of_parameters - slopes @ cross.T) + given_back * of_parameters
    forecast = ensemble.latest.shard
    even = even_weights(forecast.log_weight)
    before = covariance_matrix(ensemble.peers, forecast.blocks[BLOCK], even)
    fall = _positive_part(before - of_parameters)
    if ess < collapsed_below(ensemble.size):  # So few weights say nothing of a variance.
        added += fall
    else:
        added += _WITHHELD_BY_WEIGHTS * np.outer(may_forget, may_forget) * fall

    noise = multiply(_root(added), ensemble.normal(size))
    renewed = fitted + (1 - _KERNEL) ** 0.5 * (scaled - fitted) + noise
    ensemble.shard = ensemble.shard.with_blocks({BLOCK: mirrored(renewed)})


def by_regression(ensemble: Ensemble, may_forget: np.ndarray) -> None:
    """After a move of equal-weighted particles: a Kalman update on summaries of the readings.

    `a` are the parameters' whitened anomalies, and `z` each member's value of the summaries. The
    covariance of the two, the signal, is too large by a chance level that is known.
    """
    forecast = ensemble.first_guess
    assert forecast is not None
    scaled = ensemble.shard.blocks[BLOCK]
    size = scaled.shape[1]
    start = ensemble.moments(scaled, cross=size)
    freedom = start.ess - 1
    if not ensemble.readings.size or freedom < 3:
        return
    # By chance the particles may be wider than the prior. Whitening must still be exact.
    root = _applied(lambda values: np.sqrt(values.clip(1e-24)), start.variance)
    identity = np.eye(size)
    a = multiply(np.linalg.inv(root), scaled - start.mean)
    z, miss, noise, chance = _summaries(ensemble, forecast, a)
    seen, z_variance = np.split(ensemble.covariance(np.hstack([a, z]), z), 2)

    signal = _positive_part((seen - chance / freedom * identity) * freedom / (freedom - 1))
    others = z_variance - seen.T @ seen  # What is not in line with the parameters.
    inverse = np.linalg.pinv(others + signal @ signal + noise, 1e-14, hermitian=True)
    gain = signal @ inverse
    is_shown = _applied(lambda values: 1.0 * (values > 1e-12), signal)
    doubt = _DOUBT * (size + 1) / freedom * is_shown @ others @ inverse @ is_shown
    taken = (1 - _WITHHELD_BY_REGRESSION * may_forget[:, None]) * gain @ signal
    new_root = _root(root @ (identity - taken + doubt / 2) @ root)
    share = 1 + np.sqrt(np.trace(noise @ inverse).clip(0) / size)
    anomalies = a - multiply(gain / share, z - multiply(seen.T - signal, a))

    before = ensemble.covariance(forecast.shard.slow, a)
    traits = ensemble.problem.filter.update_traits()
    if traits.rotation:
        both = np.hstack([a, anomalies])
        both = rotated_across_ranks(ensemble.peers, ensemble.shard, both, ensemble.readings)
        a, anomalies = np.split(both, 2, axis=1)
    covariance = ensemble.covariance(anomalies, anomalies)
    anomalies = multiply(_applied(lambda values: values.clip(1e-24) ** -0.5, covariance), anomalies)

    # The state's covariance with the parameters must fall by the whole Kalman factor, of which a
    # square-root update of the state alone gives the root.
    after = ensemble.covariance(ensemble.slow, a)
    if not traits.perturbs_readings:
        old_variance = ensemble.moments(forecast.shard.slow).variance
        new_variance = ensemble.moments(ensemble.slow).variance
        after = after + np.sqrt(np.fmin(new_variance / old_variance, 1))[:, None] * (after - before)
    lacking = after @ root @ np.linalg.inv(new_root) - ensemble.covariance(ensemble.slow, anomalies)
    ensemble.nudge(ensemble.slow + multiply(lacking, anomalies))

    updated = start.mean + root @ gain @ miss + multiply(new_root, anomalies)
    ensemble.shard = ensemble.shard.with_blocks({BLOCK: mirrored(updated)})


class _Summaries(NamedTuple):
    """For each parameter, the readings weighed by their covariance with it over their variance."""

    anomalies: np.ndarray  # (particles, parameters)
    miss: np.ndarray
    noise: np.ndarray  # The covariance that the readings' errors give them.
    chance: float  # N - 1 times the signal that sampling alone gives.


def _summaries(ensemble: Ensemble, forecast: Forecast, whitened: np.ndarray) -> _Summaries:
    readings = ensemble.readings
    predicted = forecast.predicted.mean
    sensed = ensemble.moments(sensor_columns(forecast.predicted))
    mean = sensed.mean[: readings.size]
    spread = sensed.variance[: readings.size]
    miss = readings.residual(mean)
    error = error_variance(readings, sensed.mean)
    if ensemble.problem.filter.capabilities.uses_error_law:
        error = readings.law.robust_variance(miss, spread, error)
    is_used = True if readings.censored is None else readings.censored == 0
    precision = is_used / (spread + error)
    weights = precision * ensemble.covariance(predicted, whitened).T
    if readings.observer.covariance is None:
        noise = (weights * error) @ weights.T
    else:
        noise = weights @ readings.covariance(error - readings.variance) @ weights.T
    return _Summaries(
        multiply(weights, predicted - mean), weights @ miss, noise, precision @ spread
    )


def _applied(function: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray) -> np.ndarray:
    """To the eigenvalues of a symmetric matrix."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * function(values)) @ vectors.T


def _positive_part(matrix: np.ndarray) -> np.ndarray:
    return _applied(lambda values: values.clip(0), matrix)


def _root(covariance: np.ndarray) -> np.ndarray:
    """No wider than the prior."""
    return _applied(lambda values: np.sqrt(values.clip(1e-24, 1)), covariance)
