"""Whether draws, (chains, draws), agree, and what they are worth (Vehtari and others 2021)."""

import numpy as np
from scipy import fft, special, stats


def _split_ranks(draws: np.ndarray) -> np.ndarray:
    """Each half of each chain, with the ranks of all made normal."""
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(halves).reshape(halves.shape)
    return special.ndtri((ranks - 3 / 8) / (halves.size + 1 / 4))


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """Within the chains, and of all together."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def r_hat(draws: np.ndarray) -> float:
    """The worse of the bulk's and the tails'."""
    from_median = np.abs(draws - np.median(draws))
    return float(max(_split_r_hat(draws), _split_r_hat(from_median)))


def _split_r_hat(draws: np.ndarray) -> float:
    within, total = _variances(_split_ranks(draws))
    return np.sqrt(total / within) if within else np.inf


def effective_draws(draws: np.ndarray) -> float:
    """By Geyer's initial monotone sequence."""
    chains = _split_ranks(draws)
    length = chains.shape[1]
    within, total = _variances(chains)
    if not within:
        return 1.0
    power = np.abs(fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    autocovariance = fft.irfft(power)[:, :length].mean(axis=0) / length
    correlation = 1 - (within - autocovariance) / total
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    correlation_time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(chains.size / max(correlation_time, 1 / np.log10(chains.size)))
