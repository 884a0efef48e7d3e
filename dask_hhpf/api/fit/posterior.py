"""Particle marginal Metropolis-Hastings, with proposals that do not depend on the chain.

All of them can therefore be run at once. A chain keeps the noisy likelihood of its current point,
which makes it exact however noisy that is (Andrieu, Doucet and Holenstein 2010).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from dask_hhpf.api.fit.surface import Evaluate

_TRAINING_ROUNDS = 2
_WARM_UP = 0.05  # Steps that are discarded, as a share of those kept.
_BATCH = 200  # Runs.
_FREEDOM = 4.0  # The Student law's degrees of freedom.
_EVERYWHERE = 0.05  # The share of proposals that is drawn from the whole cube.
_KERNELS = 60


class Chains(NamedTuple):
    points: np.ndarray  # (chains, draws, numbers)
    acceptance: float


class _Proposal:
    """A mix of one broad Student law, kernels along the posterior's ridges, and the whole cube."""

    def __init__(
        self, mean: np.ndarray, covariance: np.ndarray, kernels: np.ndarray | None = None
    ) -> None:
        self._broad = stats.multivariate_t(mean, 1.2 * covariance, _FREEDOM, allow_singular=True)
        if kernels is None:
            kernels = mean[None]
            width = 1.5
        else:
            width = len(kernels) ** (-2 / (len(mean) + 4))  # Scott's rule.
        self._kernels = kernels
        self._kernel = stats.multivariate_normal(0 * mean, width * covariance, allow_singular=True)

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Within the cube, which scales the density by a constant."""
        size = self._kernels.shape[1]
        shape = count, size
        points = np.empty((0, size))
        while len(points) < count:
            which = generator.random((count, 1))
            centres = generator.choice(self._kernels, count)
            near = centres + self._kernel.rvs(count, generator).reshape(shape)
            broad = self._broad.rvs(count, generator).reshape(shape)
            new = np.where(which < (1 + _EVERYWHERE) / 2, broad, near)
            new = np.where(which < _EVERYWHERE, generator.random(shape), new)
            is_inside = ((new > 0) & (new < 1)).all(axis=1)
            points = np.vstack([points, new[is_inside]])
        return points[:count]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        near = np.mean([self._kernel.pdf(points - centre) for centre in self._kernels], axis=0)
        return np.log(_EVERYWHERE + (1 - _EVERYWHERE) * (self._broad.pdf(points) + near) / 2)


def runs_needed(size: int, chains: int, draws: int) -> int:
    """How many runs `sample` makes for `size` unknown numbers."""
    return _TRAINING_ROUNDS * _training_runs(size) + chains * _chain_length(draws)


def _training_runs(size: int) -> int:
    return 50 * (size + 1)


def _chain_length(draws: int) -> int:
    return draws + int(_WARM_UP * draws) + 1


def sample(
    evaluate: Evaluate,
    log_prior: Callable[[np.ndarray], np.ndarray],
    mean: np.ndarray,
    covariance: np.ndarray,
    shape: tuple[int, int],
    generator: np.random.Generator,
) -> Chains:
    """`shape` is (chains, draws). `mean` and `covariance` are a first guess of the posterior."""

    def proposed(proposal: _Proposal, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points, and the logarithm of the posterior over the proposal at each."""
        points = proposal.draw(count, generator)
        totals = [
            evaluate(points[first : first + _BATCH]).sum(axis=1)
            for first in range(0, count, _BATCH)
        ]
        return points, np.concatenate(totals) + log_prior(points) - proposal.log_density(points)

    proposal = _Proposal(mean, covariance)
    for _ in range(_TRAINING_ROUNDS):
        points, log_weight = proposed(proposal, _training_runs(len(mean)))
        # A few lucky runs must not narrow it.
        ceiling = np.sort(log_weight)[-int(len(points) ** 0.5)]
        weight = special.softmax(np.minimum(log_weight, ceiling))
        if np.isfinite(weight).all():
            mean = weight @ points
            covariance = 0.85 * np.atleast_2d(np.cov(points.T, aweights=weight)) + 0.15 * covariance
            proposal = _Proposal(mean, covariance, generator.choice(points, _KERNELS, p=weight))

    chains, draws = shape
    length = _chain_length(draws)
    points, log_weight = proposed(proposal, chains * length)
    current = np.arange(chains)  # Each chain's index into the points.
    visited = []
    for step in range(1, length):
        offered = step * chains + np.arange(chains)
        with np.errstate(invalid="ignore"):
            log_ratio = log_weight[offered] - log_weight[current]
            is_refused = np.log(generator.random(chains)) > log_ratio
        current = np.where(is_refused, current, offered)
        visited.append(current)
    indices = np.transpose(visited[-draws:])
    return Chains(points[indices], float(np.mean(np.diff(indices) != 0)))
