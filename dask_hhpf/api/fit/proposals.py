"""Learn where a posterior lies, from a population that is tempered to it from the prior.

At first the likelihood counts for nothing, and then for more in each stage. So every mode is still
broad when the population meets it, and none needs to be found by chance.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special, stats

from dask_hhpf.api.fit.priors import Prior
from dask_hhpf.api.fit.surface import Evaluate

_FREEDOM = 6.0  # Of each Student law.
_WIDENING = 1.15
_MOST_CLUSTERS = 8
_MOST_STAGES = 14
_EVEN_SHARE = 0.25  # Of a mixture's weight, so that a small mode is not lost.
_FROM_PRIOR = 0.05
_TRIALS = 20_000  # Draws, to learn how much of a mixture lies in the cube.


class Proposal(Protocol):
    """A law of points in the unit cube."""

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray: ...

    def log_density(self, points: np.ndarray) -> np.ndarray: ...


class Cluster(NamedTuple):
    share: float
    mean: np.ndarray
    covariance: np.ndarray


class Mixture:
    """Of the prior, and of a Student law for each cluster, within the cube."""

    def __init__(
        self, clusters: Sequence[Cluster], prior: Prior, generator: np.random.Generator
    ) -> None:
        self.clusters = clusters
        self._prior = prior
        shares = np.array([cluster.share for cluster in clusters])
        shares = (1 - _EVEN_SHARE) * shares / shares.sum() + _EVEN_SHARE / len(shares)
        self._shares = np.append((1 - _FROM_PRIOR) * shares, _FROM_PRIOR)
        self._laws = [
            stats.multivariate_t(mean, _WIDENING * covariance, _FREEDOM, allow_singular=True)
            for _, mean, covariance in clusters
        ]
        self._log_inside = np.log(len(self._inside(_TRIALS, generator)) / _TRIALS)

    def _inside(self, count: int, generator: np.random.Generator) -> np.ndarray:
        *counts, from_prior = generator.multinomial(count, self._shares)
        points = [self._prior.draw(from_prior, generator)]
        for law, number in zip(self._laws, counts, strict=True):
            if number:
                points.append(law.rvs(number, generator).reshape(number, -1))
        mixed = generator.permutation(np.vstack(points))
        return mixed[((mixed > 0) & (mixed < 1)).all(axis=1)]

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        points = self._inside(count, generator)
        while len(points) < count:
            points = np.vstack([points, self._inside(count, generator)])
        return points[:count]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        each = [np.atleast_1d(law.logpdf(points)) for law in self._laws]
        each.append(self._prior.log_density(points))
        return special.logsumexp(each, axis=0, b=self._shares[:, None]) - self._log_inside


def population_size(numbers: int) -> int:
    return min(40 * (numbers + 1), 400)


def tempered(
    evaluate: Evaluate, prior: Prior, size: int, noise: float, generator: np.random.Generator
) -> list[Cluster]:
    """The posterior's clusters, for `size` numbers. `noise` is that of a run's log-likelihood.

    Every stage weighs all the runs so far, as draws from the mean of the proposals so far.
    """
    count = population_size(size)
    proposals: list[Proposal] = [prior]
    points = np.empty((0, size))
    log_likelihood = np.empty(0)
    power = 0.0
    clusters: list[Cluster] = []
    for stage in range(1, _MOST_STAGES + 1):
        new = proposals[-1].draw(count, generator)
        points = np.vstack([points, new])
        log_likelihood = np.append(log_likelihood, evaluate(new).sum(axis=1))
        is_possible = np.isfinite(log_likelihood)
        if is_possible.sum() < 2 * (size + 1):
            proposals.append(proposals[-1])
            continue
        offered = special.logsumexp([each.log_density(points) for each in proposals], axis=0)
        base = (prior.log_density(points) - offered)[is_possible]
        was_cold = power == 1
        power = _next_power(base, log_likelihood[is_possible], power, count / 3, noise)
        if stage == _MOST_STAGES:
            power = 1.0
        weights = _capped(base + power * log_likelihood[is_possible])
        clusters = _clusters(points[is_possible], weights)
        if was_cold:
            break
        proposals.append(Mixture(clusters, prior, generator))
    return clusters


def _next_power(
    base: np.ndarray, log_likelihood: np.ndarray, power: float, enough: float, noise: float
) -> float:
    """The highest that leaves `enough` effective points, less what the runs' noise alone costs."""

    def is_bearable(tried: float) -> bool:
        ess = 1 / np.sum(special.softmax(base + tried * log_likelihood) ** 2)
        return bool(ess >= enough * max(np.exp(-((tried * noise) ** 2)), 0.25))

    tried = np.geomspace(max(power, 1e-12), 1, 200)
    return next((float(each) for each in tried[::-1] if is_bearable(each)), power)


def _capped(log_weight: np.ndarray) -> np.ndarray:
    """A few lucky runs must not narrow the proposal."""
    ceiling = np.sort(log_weight)[-int(len(log_weight) ** 0.5)]
    return special.softmax(np.minimum(log_weight, ceiling))


def _clusters(points: np.ndarray, weights: np.ndarray) -> list[Cluster]:
    """Split in two for as long as that explains more than it costs, by Schwarz's criterion."""
    size = points.shape[1]
    ess = 1 / np.sum(weights**2)
    price = (size + 1) * (size + 2) / 4 * np.log(ess) / ess
    waiting = [np.flatnonzero(weights > 1e-6 * weights.max())]
    found: list[Cluster] = []
    while waiting:
        members = waiting.pop()
        whole = _cluster(points[members], weights[members])
        best = price
        halves: list[np.ndarray] = []
        has_room = len(found) + len(waiting) + 2 <= _MOST_CLUSTERS
        for axis in np.linalg.eigh(whole.covariance)[1].T if has_room else ():
            side = _two_means(points[members] @ axis, weights[members])
            tried = [members[side], members[~side]]
            if min(_ess(weights[half]) for half in tried) < size + 3:
                continue
            gain = sum(_worth(_cluster(points[half], weights[half])) for half in tried)
            if gain - _worth(whole) > best:
                best = gain - _worth(whole)
                halves = tried
        waiting += halves
        if not halves:
            found.append(whole)
    return found


def _ess(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if len(weights) else 0.0


def _cluster(points: np.ndarray, weights: np.ndarray) -> Cluster:
    """With few points, its correlations are drawn towards none."""
    size = points.shape[1]
    mean = weights @ points / weights.sum()
    covariance = (weights * (points - mean).T) @ (points - mean) / weights.sum()
    doubt = min((size / _ess(weights)) ** 2, 1.0)
    covariance += np.diag(doubt * covariance.diagonal() + 1e-16)
    return Cluster(float(weights.sum()), mean, covariance)


def _worth(cluster: Cluster) -> float:
    """Its points' weighted log-density, but for a constant."""
    volume = np.linalg.slogdet(cluster.covariance).logabsdet / 2
    return float(cluster.share * (np.log(cluster.share) - volume))


def _two_means(along: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Which of the values lie above the cut that leaves the least variance on its two sides."""
    order = np.argsort(along, stable=True)
    below = np.cumsum(weights[order])[:-1]
    centred = along[order] - weights @ along / weights.sum()
    moment = np.cumsum(weights[order] * centred)[:-1]
    between = moment**2 / np.maximum(below * (weights.sum() - below), 1e-300)
    return along > along[order[between.argmax()]] if len(between) else along > np.inf
