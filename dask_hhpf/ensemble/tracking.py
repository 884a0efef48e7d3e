"""Estimate parameters within one run, with a spread that counts the ensemble's sampling error.

A parameter has no noise of its own, so whatever spread it loses by chance is lost for good. Each
update here therefore gives back what chance is expected to have taken, and to have added in error.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dask_hhpf.dynamics.tracked import folded
from dask_hhpf.ensemble.estimate import Summary, innovation_variance, sensor_columns
from dask_hhpf.ensemble.propagation import Forecast
from dask_hhpf.kernels.products import multiply

if TYPE_CHECKING:
    from dask_hhpf.ensemble.operations import Ensemble

# Early rows are judged by a linearisation far from the truth. Withholding a share of each fall in
# variance lets later rows overrule them.
_WITHHELD_BY_WEIGHTS, _WITHHELD = 0.35, 0.1
_KERNEL = 0.1  # The share of a parameter's variance that each resampling draws afresh.
_CONDITIONED_ON = 20  # With at most so many variables, that leaves their covariances alone.
_DOUBT = 4.0  # Times var(z) / (N - 1): the sampling variance of the signal that is measured.


def track(ensemble: "Ensemble", forecast: Forecast, ess: float) -> Summary:
    """After the filter's update of that `forecast`, which left weights with this `ess`."""
    problem = ensemble.problem
    assert problem.tracked
    if ensemble.is_regressed:
        _by_regression(ensemble, forecast)
    elif ensemble.recorded["resampled"]:
        _by_kernel(ensemble, ess)
    total = ensemble.moments(problem.tracked.values(ensemble.shard.extra[:, problem.extra.tracked]))
    return {"parameter_mean": total.mean, "parameter_std": np.sqrt(total.variance)}


def _applied(function: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray) -> np.ndarray:
    """To the eigenvalues of a symmetric matrix."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * function(values)) @ vectors.T


def _root(covariance: np.ndarray) -> np.ndarray:
    """No wider than the prior."""
    return _applied(lambda values: np.sqrt(values.clip(1e-24, 1)), covariance)


def _by_kernel(ensemble: "Ensemble", ess: float) -> None:
    """Liu and West's kernel, about the parameters' regression on the state."""
    columns, slow = ensemble.problem.extra.tracked, ensemble.slow
    own = ensemble.shard.extra[:, columns]
    if slow.shape[1] > min(_CONDITIONED_ON, ess / 10):
        slow = slow[:, :0]
    joint, size = np.hstack([own, slow]), own.shape[1]
    total = ensemble.moments(joint, cross=joint.shape[1])
    (whole, cross), (_, state) = (
        np.split(rows, [size], axis=1) for rows in np.split(total.variance, [size])
    )
    spread = np.sqrt(np.where(state.diagonal() > 0, state.diagonal(), 1.0))
    slopes = cross / spread @ np.linalg.pinv(state / np.outer(spread, spread), 1e-10) / spread
    fitted = total.mean[:size] + multiply(slopes, slow - total.mean[size:])
    # Weights and resampling each lose a share of the variance, and add as much as error.
    chance = min(2 / ess + 1 / ensemble.size, 1.0)
    room = max(1 - np.linalg.eigvalsh(whole)[-1], 0.0)
    added = (
        _KERNEL * (whole - slopes @ cross.T) + min(chance, room / (whole.trace() + 1e-300)) * whole
    )
    start = ensemble.latest.shard
    before = ensemble.covariance_under(
        start.extra[:, columns], np.where(start.log_weight > -np.inf, 0.0, -np.inf)
    )
    added += _WITHHELD_BY_WEIGHTS * _applied(lambda values: values.clip(0), before - whole)
    new = (
        fitted
        + (1 - _KERNEL) ** 0.5 * (own - fitted)
        + multiply(_root(added), ensemble.normal(size))
    )
    ensemble.shard = ensemble.shard.with_extra(columns, folded(new))


def _by_regression(ensemble: "Ensemble", forecast: Forecast) -> None:
    """A Kalman update on one summary of the readings for each parameter.

    With `a` the parameters' whitened anomalies, a summary weighs each reading by its covariance
    with `a` over its variance. `z` is what each member predicts for it. Its covariance with `a`,
    the signal, is too large by a chance level that is known.
    """
    readings, problem, columns = ensemble.readings, ensemble.problem, ensemble.problem.extra.tracked
    own, size = ensemble.shard.extra[:, columns], columns.stop - columns.start
    start = ensemble.moments(own, cross=size)
    if not readings.size or (freedom := start.ess - 1) < 3:
        return
    root, identity = _root(start.variance), np.eye(size)
    a = multiply(np.linalg.inv(root), own - start.mean)

    predicted, sensed = (
        forecast.predicted.mean,
        ensemble.moments(sensor_columns(forecast.predicted)),
    )
    mean, spread = sensed.mean[: readings.size], sensed.variance[: readings.size]
    miss = readings.residual(mean)
    error = innovation_variance(readings.variance, sensed.mean, np.zeros(readings.size))
    if problem.filter.uses_error_law:
        error = readings.effective_variance(miss, spread, error)
    is_used = True if readings.censored is None else readings.censored == 0
    precision = is_used / (spread + error)
    weights = precision * ensemble.covariance(predicted, a).T
    z = multiply(weights, predicted - mean)
    seen, z_variance = np.split(ensemble.covariance(np.hstack([a, z]), z), 2)
    if readings.observer.covariance is None:
        noise = (weights * error) @ weights.T
    else:
        noise = weights @ readings.covariance(error - readings.variance) @ weights.T

    chance = precision @ spread / freedom
    signal = _applied(
        lambda values: values.clip(0), (seen - chance * identity) * freedom / (freedom - 1)
    )
    others = z_variance - seen.T @ seen  # What is not in line with the parameters.
    total = others + signal @ signal + noise
    inverse = np.linalg.pinv(total, 1e-14, hermitian=True)
    gain, is_shown = signal @ inverse, _applied(lambda values: 1.0 * (values > 1e-12), signal)
    doubt = _DOUBT * (size + 1) / freedom * is_shown @ others @ inverse @ is_shown
    variance = _root(root @ (identity - (1 - _WITHHELD) * gain @ signal + doubt / 2) @ root)
    share = 1 + np.sqrt(np.trace(noise @ inverse).clip(0) / size)
    new = a - multiply(gain / share, z - multiply(seen.T - signal, a))

    before = ensemble.covariance(forecast.shard.slow, a)
    if problem.filter.rotates:
        a, new = np.split(ensemble.rotated(np.hstack([a, new])), 2, axis=1)
    new = multiply(
        _applied(lambda values: values.clip(1e-24) ** -0.5, ensemble.covariance(new, new)), new
    )
    # The state's covariance with the parameters must fall by the whole Kalman factor, of which a
    # square-root update of the state alone gives the root.
    after = ensemble.covariance(ensemble.slow, a)
    if getattr(problem.filter, "update", None) != "perturbed":
        old, now = (ensemble.moments(x).variance for x in (forecast.shard.slow, ensemble.slow))
        after = after + np.sqrt(np.fmin(now / old, 1))[:, None] * (after - before)
    wanted = after @ root @ np.linalg.inv(variance)
    ensemble.nudge(ensemble.slow + multiply(wanted - ensemble.covariance(ensemble.slow, new), new))
    centre = start.mean + root @ gain @ (weights @ miss)
    ensemble.shard = ensemble.shard.with_extra(columns, folded(centre + multiply(variance, new)))
