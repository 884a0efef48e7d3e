"""Redo a row whose weights collapse because the forecast is far vaguer than the readings.

No particle then lies near the readings, but the ensemble's mean and covariance are well known. So
the forecast is taken as Gaussian, which it is for a linear model with a Gaussian prior, and the
particles are moved to that Gaussian's posterior. The limits on the ESS grow more slowly than N, so
a large enough ensemble is never rescued and the filter still converges to the exact one.
"""

from collections.abc import Callable
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from dask_hhpf.analysis.gaussian import Gaussian
from dask_hhpf.analysis.resampling import collapsed_below
from dask_hhpf.analysis.tempering import temper
from dask_hhpf.ensemble.estimate import error_variance, innovation_variance
from dask_hhpf.ensemble.moments import moments_of
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.peers import chain
from dask_hhpf.ensemble.propagation import Forecast, folded, propagate
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.shards import Shard, join
from dask_hhpf.ensemble.state import split
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.sensors.rows import Predicted

_MOST_VALUES = 3e7  # Of the ensemble, since one worker takes it all.
VAGUE = 25.0  # A forecast's variance, over that of the reading's error.


class Rescued(IntEnum):
    """The values of a run's variable `rescued`."""

    NO = 0
    YES = 1
    ROUGHLY = 2  # The forecast was visibly not Gaussian.


def thin_below(particles: int) -> float:
    """The ESS under which a vague forecast is rescued."""
    return min(2 * particles**0.5, particles / 4)


class _Rescue(NamedTuple):
    shard: Shard
    log_evidence: float
    outcome: Rescued


def rescue(ensemble: Ensemble) -> None:
    """After `weigh`: if the forecast was too vague for the weights, redo the row."""
    peers = ensemble.peers
    readings = ensemble.readings
    if ensemble.start is None or not _is_wanted(ensemble):
        return
    with peers.phase("forecast"):
        forecast, _ = propagate(ensemble.start, readings, ensemble.chunk_size, peers=peers)
    forecast = _in_one_piece(ensemble, forecast)
    parts = peers.gather([(forecast.shard, *forecast.predicted)], chain)
    outgoing: list[_Rescue | None] = [None] * (len(peers.edges) - 1)
    if parts:
        shards, means, unexplained = zip(*parts, strict=True)
        variances = None if unexplained[0] is None else np.concatenate(unexplained)
        predicted = Predicted(np.concatenate(means), variances)
        if whole := _analyse(join(shards), predicted, readings, ensemble.ess):
            outgoing = [whole._replace(shard=whole.shard.slots(*s)) for s in pairwise(peers.edges)]
    if redone := peers.all_to_all(outgoing)[0]:
        forecast = forecast._replace(shard=redone.shard)
        ensemble.restart(folded(peers, forecast, readings, ensemble.estimate().state.mean))
        ensemble.weigh(redone.log_evidence)
        ensemble.recorded["rescued"] = redone.outcome


def _in_one_piece(ensemble: Ensemble, forecast: Forecast) -> Forecast:
    """Folded, if a model that wraps its angles has cut a narrow cloud of them in two.

    A cloud that spans whole turns is nearer to a Gaussian as it is.
    """
    if (angles := ensemble.problem.angles) is None:
        return forecast
    joined = folded(ensemble.peers, forecast, ensemble.readings, ensemble.centre)
    before, after = (
        moments_of(ensemble.peers, shard.slow[:, angles.variables], shard.log_weight).variance
        for shard in (forecast.shard, joined.shard)
    )
    is_cut = (before > 2 * after) & (after < (angles.periods / 6) ** 2)
    return joined if is_cut.any() else forecast


def _is_wanted(ensemble: Ensemble) -> bool:
    problem = ensemble.problem
    readings = ensemble.readings
    particles = ensemble.size
    shard = ensemble.shard
    each = shard.slow[0].size + shard.fast[0].size + problem.state.size + readings.size
    if not readings.size or not ensemble.ess < thin_below(particles):
        return False
    if particles * each > _MOST_VALUES:
        return False
    # Several readings at once make even a modest prior vague. Too many, and the next rows collapse.
    is_first_of_few = problem.is_first_row(readings.row.number) and 8 * readings.size <= particles
    if is_first_of_few and ensemble.ess < collapsed_below(particles):
        return True
    predicted = ensemble.estimate().predicted
    variance = innovation_variance(readings.variance, predicted.mean, predicted.variance)
    # Chaos stretches a forecast as far into shapes that no Gaussian has, which jitter bears.
    vague = 10 * VAGUE if problem.filter.update_traits().jitters else VAGUE
    return bool((variance > vague * error_variance(readings, predicted.mean)).any())


class _Whitened(NamedTuple):
    """Columns that equal `mean` + `normal` @ `loadings`, with `normal` white under the weights."""

    mean: np.ndarray
    normal: np.ndarray
    loadings: np.ndarray


def _analyse(shard: Shard, predicted: Predicted, readings: Readings, ess: float) -> _Rescue | None:
    """The analysis of the whole forecast; None if the weights, of that `ess`, are better.

    The particles keep their old weights. What the readings depend on is moved to its posterior, and
    every other variable follows by regression, the fast ones too.
    """
    problem = readings.problem
    is_alive = shard.log_weight > -np.inf
    alive = slice(None) if is_alive.all() else is_alive
    weight = softmax(shard.log_weight[alive])
    effective = 1 / (weight @ weight)
    # By columns, since NumPy is slow along a short last axis.
    slow = np.asfortranarray(shard.slow[alive], np.float64)
    if (slow == np.round(slow)).all(axis=0)[np.ptp(slow, axis=0) > 0].any():
        return None  # No Gaussian stands in for a count.
    is_curved = _is_curved(readings)
    read = _whiten(slow if is_curved else np.asfortranarray(predicted.mean[alive]), weight)
    in_closed_form = readings.law.is_gaussian and not is_curved
    in_closed_form &= readings.periods is None and readings.censored is None
    rank = read.normal.shape[1]
    if not 0 < rank * (2 if in_closed_form else 4) <= effective:
        return None
    is_gaussian = _looks_gaussian(np.hstack([slow, read.normal]), weight)
    if not is_gaussian and ess >= collapsed_below(len(is_alive)):
        return None

    unexplained = None if predicted.unexplained is None else weight @ predicted.unexplained[alive]
    posterior: tuple[np.ndarray, float] | None
    if in_closed_form:
        error = Gaussian(readings.covariance(unexplained))
        posterior = _condition(read, readings.values, error)
    else:
        log_likelihood = _likelihood(shard, readings, read, unexplained, is_curved)
        generator = np.random.default_rng(abs(problem.stream("rescue", readings.row.number).key))
        posterior = temper(log_likelihood, len(slow), rank, generator)
    if posterior is None:
        return None

    normal, log_evidence = posterior

    def regressed(old: np.ndarray) -> np.ndarray:
        values = np.asfortranarray(old[alive].reshape(len(slow), -1), np.float64)
        slopes = (weight * read.normal.T) @ (values - weight @ values)
        new = old.copy()
        new[alive] = (values + (normal - read.normal) @ slopes).reshape(len(slow), *old.shape[1:])
        return new

    new_slow = regressed(shard.slow)
    bounds = problem.system.bounds
    if bounds and (is_outside := bounds.outside(new_slow[alive])).any():
        spread = new_slow[alive][:, bounds.columns].std(axis=0)
        new_slow = bounds.bend(shard.slow, new_slow, spread, is_outside.any(axis=0))
        is_gaussian = False
    state = problem.state
    blocks = split(regressed(shard.extra()), state.sizes)
    moved = {b.name: blocks[b.name].copy() for b in (*state.regressed, *state.left_to_extensions)}
    shard = shard._replace(slow=new_slow, fast=regressed(shard.fast)).with_blocks(moved)
    return _Rescue(shard, log_evidence, Rescued.YES if is_gaussian else Rescued.ROUGHLY)


def _is_curved(readings: Readings) -> bool:
    """Whether the readings are a nonlinear function of the last slow state, and of that alone."""
    function = readings.observer.function
    if not readings.is_at_row_time:
        return False
    if function is None:
        return readings.law.is_curved
    return not (function.reads_fast or function.keywords.draws)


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
    """Lilliefors's test of each column, which a Gaussian fails about once in 10,000 times.

    Bins spare the sorting, and move its statistic by under 0.001.
    """
    limit = max(1.4 * np.sqrt(weight @ weight), 0.06)
    width = 1 / 400
    expected = ndtr(width * np.arange(-1999, 2001))
    for column in np.ascontiguousarray(values.T):
        anomalies = column - (mean := weight @ column)
        std = np.sqrt(weight @ anomalies**2)
        if std > 1e-14 * abs(mean):
            bins = (anomalies / (std * width) + 2000).clip(0, 3999).astype(int)
            if np.abs(np.bincount(bins, weight, 4000).cumsum() - expected).max() > limit:
                return False
    return True


def _condition(read: _Whitened, values: np.ndarray, error: Gaussian) -> tuple[np.ndarray, float]:
    """The square-root Kalman update of `read.normal`, and the log-density of the readings."""
    miss = error.whitener @ (values - read.mean)
    left, sizes, right = np.linalg.svd(read.loadings @ error.whitener.T, full_matrices=False)
    along = right @ miss
    variances = 1 + sizes**2
    normal = (read.normal @ left / np.sqrt(variances) + along * sizes / variances) @ left.T
    squares = np.sum((miss - along @ right) ** 2) + np.sum(along**2 / variances)
    return normal, float(error.log_peak - (np.log(variances).sum() + squares) / 2)


def _likelihood(
    shard: Shard,
    readings: Readings,
    read: _Whitened,
    unexplained: np.ndarray | None,
    is_curved: bool,
) -> Callable[[np.ndarray], np.ndarray]:
    """The row's log-likelihood as a function of the whitened values."""

    def log_likelihood(normal: np.ndarray) -> np.ndarray:
        values = read.mean + normal @ read.loadings
        count = len(normal)
        if is_curved:
            fast = shard.fast[:1].repeat(count, axis=0)
            moved = shard._replace(slow=values.astype(shard.slow.dtype), fast=fast)
            there = Readings(readings.problem, readings.row._replace(interval=0.0))
            return readings.log_likelihood(Trajectories(there, moved).observe(), 0)
        variance = None if unexplained is None else np.tile(unexplained, (count, 1))
        return readings.log_likelihood(Predicted(values, variance), 0)

    return log_likelihood
