"""Particle marginal Metropolis-Hastings, with proposals that do not depend on the chain.

All of them can therefore be run at once. A chain keeps the noisy likelihood of its current point,
which makes it exact however noisy that is (Andrieu, Doucet and Holenstein 2010). Half of the chains
have their proposal from one tempered population, and half from another. So if either has missed a
mode, the chains disagree.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_hhpf.api.fit.maximum import Maximum
from dask_hhpf.api.fit.priors import Prior
from dask_hhpf.api.fit.proposals import Cluster, Mixture, tempered
from dask_hhpf.api.fit.surface import Evaluate

_POPULATIONS = 2
_WARM_UP = 0.05  # Steps that are discarded, as a share of those kept.
_BATCH = 200  # Runs.
_FROM_PEAKS = 0.25  # Of the proposals.
_NEGLIGIBLE = 1e-3  # A peak's share of the posterior.


class Chains(NamedTuple):
    points: np.ndarray  # (chains, draws, numbers)
    acceptance: float
    log_evidence: float
    log_evidence_error: float


def sample(
    evaluate: Evaluate,
    prior: Prior,
    peaks: Sequence[Maximum],
    shape: tuple[int, int],
    generator: np.random.Generator,
    expect: Callable[[int], None],
) -> Chains:
    """`shape` is (chains, draws). `expect` is told how many runs are left, once that is known."""
    chains, draws = shape
    size = len(peaks[0].point)
    proposals = []
    for _ in range(_POPULATIONS):
        clusters = tempered(evaluate, prior, size, peaks[0].noise, generator)
        proposals.append(Mixture([*clusters, *_around(peaks)], prior, generator))

    length = draws + int(_WARM_UP * draws) + 1
    expect(chains * length)
    points = np.empty((length, chains, size))
    log_weight = np.empty((length, chains))
    for chain in range(chains):
        proposal = proposals[chain % _POPULATIONS]
        offered = proposal.draw(length, generator)
        batches = np.split(offered, range(_BATCH, length, _BATCH))
        totals = np.concatenate([evaluate(batch).sum(axis=1) for batch in batches])
        points[:, chain] = offered
        log_weight[:, chain] = totals + prior.log_density(offered) - proposal.log_density(offered)

    every = np.arange(chains)
    current = np.zeros(chains, int)  # Each chain's step whose offer it has.
    visited = []
    for step in range(1, length):
        with np.errstate(invalid="ignore"):
            log_ratio = log_weight[step] - log_weight[current, every]
            is_refused = np.log(generator.random(chains)) > log_ratio
        current = np.where(is_refused, current, step)
        visited.append(current)
    steps = np.transpose(visited[-draws:])

    # The offers are an importance sample too, whose mean weight is the evidence.
    shares = special.softmax(log_weight)
    return Chains(
        points[steps, every[:, None]],
        float(np.mean(np.diff(steps) != 0)),
        float(special.logsumexp(log_weight) - np.log(log_weight.size)),
        float(np.sqrt(max(np.sum(shares**2) - 1 / shares.size, 0.0))),
    )


def _around(peaks: Sequence[Maximum]) -> list[Cluster]:
    """Each with the share that its height and width give it."""
    volumes = [np.linalg.slogdet(peak.covariance).logabsdet / 2 for peak in peaks]
    shares = special.softmax(np.add([peak.log_likelihood for peak in peaks], volumes))
    return [
        Cluster(
            _FROM_PEAKS / (1 - _FROM_PEAKS) * share, peak.point, peak.covariance + peak.monte_carlo
        )
        for peak, share in zip(peaks, shares.tolist(), strict=True)
        if share > _NEGLIGIBLE
    ]
