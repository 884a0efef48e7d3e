"""Sample a standard normal prior's posterior, taking the likelihood in shares that weights bear."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

_LEAST_SAMPLES = 2048  # The evidence is only as precise as the sample is large.
_MOST_STAGES = 300


def temper(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    count: int,
    size: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, float] | None:
    """`count` draws of `size` values and the log-evidence; None if the posterior is not reached."""

    def evaluate(points: np.ndarray) -> np.ndarray:
        values = log_likelihood(points)
        return np.where(values < np.inf, values, -np.inf)

    total = max(count, _LEAST_SAMPLES)
    points = generator.standard_normal((total, size))
    fits = evaluate(points)  # Log-likelihoods.
    power = 0.0  # The share of the likelihood that has been taken in.
    log_evidence = 0.0
    for _ in range(_MOST_STAGES):
        if np.count_nonzero(fits > -np.inf) < 8 * size:
            return None
        share = _bearable(fits[fits > -np.inf], 1 - power)
        log_total = logsumexp(share * fits)
        log_evidence += log_total - np.log(total)
        is_last = share == 1 - power
        power += share
        # The log-likelihoods may be so large that their total has lost its last digits.
        ancestors = generator.choice(total, total, p=softmax(share * (fits - fits.max())))
        points = points[ancestors]
        fits = fits[ancestors]
        for _ in range(16 + 8 * size):  # Metropolis moves, which part the copies.
            # Steps along the gaps between samples suit any shape, and several modes or scales.
            first, second = generator.integers(total, size=(2, total))
            length = 2 * size**-0.5 * 10 ** -generator.exponential(0.5, (total, 1))
            trial = points + length * (points[first] - points[second])
            trial_fits = evaluate(trial)
            gain = power * (trial_fits - fits) + np.sum(points**2 - trial**2, axis=1) / 2
            taken = gain > -generator.exponential(size=total)
            points[taken] = trial[taken]
            fits[taken] = trial_fits[taken]
        if is_last:
            return points[:count], float(log_evidence)
    return None


def _bearable(fits: np.ndarray, share: float) -> float:
    """`share`, shrunk until the weights that it gives keep half their effective size."""
    below = fits - fits.max()
    while True:
        weight = np.exp(share * below)
        if weight.sum() ** 2 >= 0.5 * len(weight) * (weight @ weight):
            return share
        share /= 2
