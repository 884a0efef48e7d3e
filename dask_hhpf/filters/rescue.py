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
from scipy.special import logsumexp

from dask_hhpf.analysis.gaussian import Gaussian
from dask_hhpf.analysis.resampling import collapsed_below
from dask_hhpf.analysis.tempering import temper
from dask_hhpf.ensemble.estimate import error_variance, innovation_variance
from dask_hhpf.ensemble.moments import moments_of
from dask_hhpf.ensemble.moves import bent
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.peers import chain
from dask_hhpf.ensemble.propagation import Forecast, folded, propagate
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.filters.gaussian_forecast import Cloud, Whitened
from dask_hhpf.kernels.products import multiply
from dask_hhpf.sensors.rows import Predicted

VAGUE = 25.0  # A forecast's variance, over that of the reading's error.
_ISLAND = 4096  # Slots that are tempered together.
_LARGE_BYTES = 64e6


class Rescued(IntEnum):
    """The values of a run's variable `rescued`."""

    NO = 0
    YES = 1
    ROUGHLY = 2  # The forecast was visibly not Gaussian.


def thin_below(particles: int) -> float:
    """The ESS under which a vague forecast is rescued."""
    return min(2 * particles**0.5, particles / 4)


class _Posterior(NamedTuple):
    """The whitened values that the readings depend on, for each of this rank's particles."""

    before: np.ndarray
    after: np.ndarray
    log_evidence: float
    is_gaussian: bool  # Whether the forecast looked so.


def rescue(ensemble: Ensemble) -> None:
    """After `weigh`: if the forecast was too vague for the weights, redo the row."""
    if ensemble.start is None or not _is_wanted(ensemble):
        return
    # The fast states of a large ensemble are not held a third time, but forecast once more.
    is_large = ensemble.size * ensemble.shard.fast[0].nbytes > _LARGE_BYTES
    forecast = _in_one_piece(ensemble, _unsteered(ensemble, keeps_fast=not is_large))
    posterior = _posterior(ensemble, forecast)
    if posterior is None:
        return
    centre = ensemble.estimate().state.mean
    if is_large:
        ensemble.restart(forecast)
        forecast = _with_fast_of(_unsteered(ensemble, keeps_fast=True), forecast)
    shard, is_bent = _moved(ensemble, forecast, posterior)
    forecast = forecast._replace(shard=shard)
    ensemble.restart(folded(ensemble.peers, forecast, ensemble.readings, centre))
    ensemble.weigh(posterior.log_evidence)
    is_exact = posterior.is_gaussian and not is_bent
    ensemble.recorded["rescued"] = Rescued.YES if is_exact else Rescued.ROUGHLY


def _unsteered(ensemble: Ensemble, keeps_fast: bool) -> Forecast:
    assert ensemble.start is not None
    peers = ensemble.peers
    with peers.phase("forecast"):
        forecast, _ = propagate(
            ensemble.start,
            ensemble.readings,
            ensemble.chunk_size,
            peers=peers,
            keeps_fast=keeps_fast,
        )
    return forecast


def _with_fast_of(source: Forecast, forecast: Forecast) -> Forecast:
    shard = forecast.shard._replace(fast=source.shard.fast)
    return forecast._replace(shard=shard, owns_fast=source.owns_fast)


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
    if problem.restart is not None:  # No Gaussian can say which restart files fit the readings.
        return False
    if not readings.size or not ensemble.ess < thin_below(particles):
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


def _posterior(ensemble: Ensemble, forecast: Forecast) -> _Posterior | None:
    """None if the weights are better. The particles keep those that they had before the row."""
    readings = ensemble.readings
    shard = forecast.shard
    predicted = forecast.predicted
    cloud = Cloud(ensemble.peers, shard.log_weight)
    if not cloud.ess > 0 or cloud.has_counts(shard.slow):
        return None  # No Gaussian stands in for a count.
    is_curved = _is_curved(readings)
    in_closed_form = readings.law.is_gaussian and not is_curved
    in_closed_form &= readings.periods is None and readings.censored is None
    most_directions = int(cloud.ess * (1 + 1e-9) / (2 if in_closed_form else 4))
    read = cloud.whitened(shard.slow if is_curved else predicted.mean, most_directions)
    if read is None:
        return None
    is_gaussian = cloud.looks_gaussian(shard.slow) and cloud.looks_gaussian(read.normal)
    if not is_gaussian and ensemble.ess >= collapsed_below(ensemble.size):
        return None

    unexplained = None if predicted.unexplained is None else cloud.mean(predicted.unexplained)
    found: tuple[np.ndarray, float] | None
    if in_closed_form:
        found = _condition(read, readings.values, Gaussian(readings.covariance(unexplained)))
    else:
        log_likelihood = _likelihood(_typical(cloud, ensemble.shard), readings, read, unexplained)
        found = _tempered(ensemble, log_likelihood, read.normal.shape[1])
    return None if found is None else _Posterior(read.normal, *found, is_gaussian)


def _moved(ensemble: Ensemble, forecast: Forecast, posterior: _Posterior) -> tuple[Shard, bool]:
    """Every variable follows by regression, the fast ones too. Also whether a bound was met."""
    problem = ensemble.problem
    peers = ensemble.peers
    shard = forecast.shard
    cloud = Cloud(peers, shard.log_weight)

    def regressed(values: np.ndarray) -> np.ndarray:
        cloud.regress(values.reshape(len(values), -1), posterior.before, posterior.after)
        return values

    slow = regressed(shard.slow.copy())
    bounds = problem.system.bounds
    is_bent = bool(bounds) and bool(cloud.mean(bounds.outside(slow)).any())
    if is_bent:
        slow = bent(peers, bounds, shard.slow, slow, shard.log_weight)
    fast = regressed(shard.fast if forecast.owns_fast else shard.fast.copy())
    followers = *problem.state.regressed, *problem.state.left_to_extensions
    blocks = {block.name: regressed(shard.blocks[block.name].copy()) for block in followers}
    return shard._replace(slow=slow, fast=fast).with_blocks(blocks), is_bent


def _is_curved(readings: Readings) -> bool:
    """Whether the readings are a nonlinear function of the last slow state, and of that alone."""
    function = readings.observer.function
    if not readings.is_at_row_time:
        return False
    if function is None:
        return readings.law.is_curved
    return not (function.reads_fast or function.keywords.draws or function.keywords.personal)


def _condition(read: Whitened, values: np.ndarray, error: Gaussian) -> tuple[np.ndarray, float]:
    """The square-root Kalman update of `read.normal`, and the log-density of the readings."""
    miss = error.whitener @ (values - read.mean)
    left, sizes, right = np.linalg.svd(read.loadings @ error.whitener.T, full_matrices=False)
    along = right @ miss
    variances = 1 + sizes**2
    shrinking = left / np.sqrt(variances) @ left.T
    normal = multiply(shrinking, read.normal) + left @ (along * sizes / variances)
    squares = np.sum((miss - along @ right) ** 2) + np.sum(along**2 / variances)
    return normal, float(error.log_peak - (np.log(variances).sum() + squares) / 2)


def _tempered(
    ensemble: Ensemble, log_likelihood: Callable[[np.ndarray], np.ndarray], size: int
) -> tuple[np.ndarray, float] | None:
    """Draws from the posterior for this rank's slots, and the log-density of the readings.

    Each island of slots is a sample of its own, which any rank that has some of them can draw.
    """
    shard = ensemble.shard
    stream = ensemble.problem.stream("rescue", ensemble.readings.row.number)
    islands = -(-ensemble.size // _ISLAND)
    length = -(-ensemble.size // islands)
    draws = []
    evidences = []
    for first in range(shard.first - shard.first % length, shard.stop, length):
        ensemble.peers.require_wanted()
        generator = np.random.default_rng([abs(stream.key), first])
        found = temper(log_likelihood, length, size, generator)
        if first >= shard.first:
            evidences.append(np.nan if found is None else found[1])
        if found is not None:
            draws.append(found[0][max(shard.first - first, 0) : shard.stop - first])
    every = ensemble.peers.reduce(evidences, chain, np.array)
    if np.isnan(every).any():
        return None
    return np.concatenate(draws), float(logsumexp(every) - np.log(len(every)))


def _typical(cloud: Cloud, shard: Shard) -> Shard:
    """One particle that is the same on every rank, for what is not a part of the slow state."""
    blocks = {
        name: values if values.ndim == 1 else cloud.mean(values)[None]
        for name, values in shard.blocks.items()
    }
    return Shard(0, shard.slow[:1], np.zeros_like(shard.fast[:1]), np.zeros(1), blocks)


def _likelihood(
    typical: Shard, readings: Readings, read: Whitened, unexplained: np.ndarray | None
) -> Callable[[np.ndarray], np.ndarray]:
    """The row's log-likelihood as a function of the whitened values."""
    is_curved = _is_curved(readings)

    def log_likelihood(normal: np.ndarray) -> np.ndarray:
        values = read.mean + normal @ read.loadings
        count = len(normal)
        if is_curved:
            blocks = {
                name: block if block.ndim == 1 else block.repeat(count, axis=0)
                for name, block in typical.blocks.items()
            }
            slow = values.astype(typical.slow.dtype)
            moved = Shard(0, slow, typical.fast.repeat(count, axis=0), np.zeros(count), blocks)
            there = Readings(readings.problem, readings.row._replace(interval=0.0))
            return readings.log_likelihood(Trajectories(there, moved).observe(), 0)
        variance = None if unexplained is None else np.tile(unexplained, (count, 1))
        return readings.log_likelihood(Predicted(values, variance), 0)

    return log_likelihood
