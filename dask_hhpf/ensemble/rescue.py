"""Redo a row whose weights collapse because the forecast is far vaguer than the readings.

No particle then lies near the readings, but the ensemble's mean and covariance are well known. So
the forecast is taken as Gaussian, which it is for a linear model with a Gaussian prior, and the
particles are moved to that Gaussian's posterior. The limits on the ESS grow more slowly than N, so
a large enough ensemble is never rescued and the filter still converges to the exact one.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from dask_hhpf.ensemble.estimate import Summary
from dask_hhpf.ensemble.gaussian import Gaussian
from dask_hhpf.ensemble.problem import Moved, Problem, Row
from dask_hhpf.ensemble.readings import Reading
from dask_hhpf.ensemble.tempering import temper
from dask_hhpf.ensemble.trajectories import Journey

VAGUE = 25.0  # A forecast's variance, over that of the reading's error.


class Rescued(IntEnum):
    """The values of a run's variable `rescued`."""

    NO = 0
    YES = 1
    ROUGHLY = 2  # The forecast was visibly not Gaussian.


def collapsed_below(particles: int) -> float:
    return min(5.0, particles / 4)


def thin_below(particles: int) -> float:
    """The ESS under which a vague forecast is rescued."""
    return min(2 * particles**0.5, particles / 4)


def is_wanted(summary: Summary, row: Row, particles: int) -> bool:
    """Whether the row that the weights gave `summary` for should be redone."""
    if "ess" not in summary or not summary["ess"] < thin_below(particles) or not row.present.size:
        return False
    # Several readings at once make even a modest prior vague. Too many, and the next rows collapse.
    is_first_of_few = row.number == 0 and 8 * row.present.size <= particles
    if is_first_of_few and summary["ess"] < collapsed_below(particles):
        return True
    return bool((summary["innovation_std"] ** 2 > VAGUE * row.variance).any())


class _Whitened(NamedTuple):
    """Columns that equal `mean` + `normal` @ `loadings`, with `normal` white under the weights."""

    mean: np.ndarray
    normal: np.ndarray
    loadings: np.ndarray


def rescue(problem: Problem, forecast: Moved, row: Row, ess: float) -> tuple[Moved, Rescued]:
    """The analysis of the whole unweighed `forecast`, unless the weights, of that `ess`, are best.

    The particles keep their old weights. What the readings depend on is moved to its posterior, and
    every other variable follows by regression, the fast ones too.
    """
    shard, reading, observer = forecast.shard, Reading(problem, row), problem.observer
    alive = shard.log_weight > -np.inf
    weight = np.exp(shard.log_weight[alive] - logsumexp(shard.log_weight))
    effective, slow = 1 / (weight @ weight), shard.slow[alive].astype(np.float64)
    function = observer.function
    is_curved = function is not None and not function.reads_fast and not observer.increments
    read = _whiten(slow if is_curved else reading.select(forecast.predicted[alive]), weight)
    in_closed_form = observer.is_gaussian and not is_curved
    rank = read.normal.shape[1]
    if not 0 < rank * (2 if in_closed_form else 4) <= effective:
        return forecast, Rescued.NO
    is_gaussian = _looks_gaussian(np.hstack([slow, read.normal]), weight)
    if not is_gaussian and ess >= collapsed_below(len(alive)):
        return forecast, Rescued.NO

    unexplained = None if forecast.unexplained is None else weight @ forecast.unexplained[alive]
    posterior: tuple[np.ndarray, float] | None
    if in_closed_form:
        error = Gaussian(reading.covariance(None if unexplained is None else unexplained[None]))
        posterior = _condition(read, reading.values, error)
    else:
        log_likelihood = _likelihood(problem, forecast, row, read, unexplained, is_curved)
        generator = np.random.default_rng(abs(problem.stream("rescue", row.number).key))
        posterior = temper(log_likelihood, len(slow), rank, generator)
    if posterior is None:
        return forecast, Rescued.NO

    normal, log_evidence = posterior
    states = []
    for old in (shard.slow, shard.fast):
        values = old[alive].reshape(len(slow), -1).astype(np.float64)
        slopes = (weight * read.normal.T) @ (values - weight @ values)
        new = old.copy()
        new[alive] = (values + (normal - read.normal) @ slopes).reshape(len(slow), *old.shape[1:])
        states.append(new)
    # The common factor is normalised away again, and is recorded as the log-likelihood.
    shard = shard._replace(
        slow=states[0], fast=states[1], log_weight=shard.log_weight + log_evidence
    )
    return forecast._replace(shard=shard), Rescued.YES if is_gaussian else Rescued.ROUGHLY


def _whiten(values: np.ndarray, weight: np.ndarray) -> _Whitened:
    mean = weight @ values
    anomalies = values - mean
    std = np.sqrt(weight @ anomalies**2)
    varies = std > 1e-14 * np.abs(mean)
    scaled = anomalies[:, varies] / std[varies]
    _, sizes, directions = np.linalg.svd(np.sqrt(weight)[:, None] * scaled, full_matrices=False)
    # What is left of a dependence between columns is the rounding of their means.
    kept = sizes > 1e-13 * (1 + np.abs(mean[varies] / std[varies]).max(initial=0))
    normal = scaled @ (directions[kept].T / sizes[kept])
    return _Whitened(mean, normal, (weight * normal.T) @ anomalies)


def _looks_gaussian(values: np.ndarray, weight: np.ndarray) -> bool:
    """Lilliefors's test of each column, which a Gaussian fails about once in 10,000 times."""
    limit = max(1.4 * np.sqrt(weight @ weight), 0.06)
    for column in values.T:
        mean, order = weight @ column, np.argsort(column)
        std = np.sqrt(weight @ (column - mean) ** 2)
        if std > 1e-14 * abs(mean):
            gap = np.cumsum(weight[order]) - ndtr((column[order] - mean) / std)
            if max(gap.max(), (weight[order] - gap).max()) > limit:
                return False
    return True


def _condition(read: _Whitened, values: np.ndarray, error: Gaussian) -> tuple[np.ndarray, float]:
    """The square-root Kalman update of `read.normal`, and the log-density of the readings."""
    whitener = error.whitener.reshape(len(values), len(values))
    miss = whitener @ (values - read.mean)
    left, sizes, right = np.linalg.svd(read.loadings @ whitener.T, full_matrices=False)
    along, variances = right @ miss, 1 + sizes**2
    normal = (read.normal @ left / np.sqrt(variances) + along * sizes / variances) @ left.T
    squares = np.sum((miss - along @ right) ** 2) + np.sum(along**2 / variances)
    return normal, float(np.sum(error.log_peak) - (np.log(variances).sum() + squares) / 2)


def _likelihood(
    problem: Problem,
    forecast: Moved,
    row: Row,
    read: _Whitened,
    unexplained: np.ndarray | None,
    is_curved: bool,
) -> Callable[[np.ndarray], np.ndarray]:
    """The row's log-likelihood as a function of the whitened values."""
    reading, shard = Reading(problem, row), forecast.shard

    def log_likelihood(normal: np.ndarray) -> np.ndarray:
        values, count = read.mean + normal @ read.loadings, len(normal)
        if is_curved:
            fast = shard.fast[:1].repeat(count, axis=0)
            moved = shard._replace(slow=values.astype(shard.slow.dtype), fast=fast)
            return reading.log_likelihood(*Journey(problem, moved, row).observe(), 0)
        predicted = np.zeros((count, problem.observer.size))
        predicted[:, reading.present] = values
        variance = None if unexplained is None else np.tile(unexplained, (count, 1))
        return reading.log_likelihood(predicted, variance, 0)

    return log_likelihood
