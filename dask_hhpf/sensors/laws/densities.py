"""The built-in laws of a reading, given what the sensor predicts: densities, tails and draws.

`variance` is the error's; for "lognormal" that of its logarithm, and `y` and `mean` are logarithms
too. `shape` is the degrees of freedom of "student-t", or the dispersion of "negative-binomial".
"""

import math
from typing import Any

import numpy as np
from scipy import special

ADDITIVE = ("gaussian", "student-t", "laplace")
COUNTS = ("poisson", "negative-binomial")
LAWS = (*ADDITIVE, "lognormal", *COUNTS)


def additive_log_density(law: str, residual: np.ndarray, variance: Any, shape: float) -> np.ndarray:
    if law == "laplace":
        return -np.abs(residual) * np.sqrt(2 / variance) - np.log(2 * variance) / 2
    square = residual**2
    if law != "student-t":
        return square * (-0.5 / variance) - np.log(2 * np.pi * variance) / 2
    width = (shape - 2) * variance
    constant = math.lgamma((shape + 1) / 2) - math.lgamma(shape / 2)
    return constant - np.log(np.pi * width) / 2 - (shape + 1) / 2 * np.log1p(square / width)


def additive_log_below(law: str, residual: np.ndarray, variance: Any, shape: float) -> np.ndarray:
    """The log-probability of an error under `residual`. These laws are symmetric."""
    scaled = residual / np.sqrt(variance)
    if law == "laplace":
        tail = -np.abs(scaled) * np.sqrt(2) - np.log(2)
        return np.where(scaled < 0, tail, np.log1p(-np.exp(tail)))
    if law == "student-t":
        return np.log(special.stdtr(shape, scaled * np.sqrt(shape / (shape - 2))))
    return special.log_ndtr(scaled)


def count_variance(law: str, mean: np.ndarray, shape: float) -> np.ndarray:
    mean = np.maximum(mean, 0.0)
    return mean if law == "poisson" else mean + mean**2 / shape


def count_log_mass(law: str, y: np.ndarray, mean: np.ndarray, shape: float) -> np.ndarray:
    mean = np.maximum(mean, 0.0)
    if law == "poisson":
        return special.xlogy(y, mean) - mean - special.gammaln(y + 1)
    ways = -special.betaln(y + 1, shape) - np.log(y + shape)
    return ways + special.xlogy(y, mean / (mean + shape)) - shape * np.log1p(mean / shape)


def count_log_tail(
    law: str, limit: np.ndarray, flag: np.ndarray, mean: np.ndarray, shape: float
) -> np.ndarray:
    """The log-probability of a count on the `flag` side of `limit`."""
    mean, is_below = np.maximum(mean, 0.0), flag < 0
    # The least count that is on the upper side.
    least = np.where((np.abs(flag) == 2) == is_below, np.floor(limit) + 1, np.ceil(limit))
    some = np.maximum(least, 1)
    if law == "poisson":
        below, above = special.gammaincc(some, mean), special.gammainc(some, mean)
    else:
        below = special.betainc(shape, some, shape / (shape + mean))
        above = special.betainc(some, shape, mean / (shape + mean))
    return np.log(np.where(least > 0, np.where(is_below, below, above), ~is_below))


def draw(
    law: str, mean: np.ndarray, variance: Any, shape: float, generator: np.random.Generator
) -> np.ndarray:
    if law in COUNTS:
        rate = np.maximum(mean, 0.0)
        if law == "negative-binomial":
            rate = rate * generator.gamma(shape, 1 / shape, mean.shape)
        return generator.poisson(rate).astype(float)
    if law == "laplace":
        return mean + generator.laplace(size=mean.shape) * np.sqrt(variance / 2)
    if law == "student-t":
        return mean + generator.standard_t(shape, mean.shape) * np.sqrt(variance * (1 - 2 / shape))
    return mean + generator.standard_normal(mean.shape) * np.sqrt(variance)
