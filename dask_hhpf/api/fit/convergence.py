"""Whether draws, (chains, draws), agree, and what they are worth (Vehtari and others 2021)."""

import numpy as np
from scipy import fft, special, stats


def _split_ranks(draws: np.ndarray) -> np.ndarray:
    """Each half of each chain, with the ranks of all made normal."""
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    return special.ndtri(
        (stats.rankdata(halves).reshape(halves.shape) - 3 / 8) / (halves.size + 1 / 4)
    )


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """Within the chains, and of all together."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def r_hat(draws: np.ndarray) -> float:
    """The worse of the bulk's and the tails'."""
    pairs = [_variances(_split_ranks(own)) for own in (draws, np.abs(draws - np.median(draws)))]
    return float(max(np.sqrt(total / within) if within else np.inf for within, total in pairs))


def effective_draws(draws: np.ndarray) -> float:
    """By Geyer's initial monotone sequence."""
    chains = _split_ranks(draws)
    (within, total), length = _variances(chains), chains.shape[1]
    if not within:
        return 1.0
    power = np.abs(fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlation = 1 - (within - fft.irfft(power)[:, :length].mean(axis=0) / length) / total
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
