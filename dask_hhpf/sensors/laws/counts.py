"""Readings that are counts, whose mean is the sensor's value."""

from abc import abstractmethod

import numpy as np
from scipy import special

from dask_hhpf.sensors.laws.base import Draw, ErrorLaw, LawTerms, Observed, OfTwoArrays
from dask_hhpf.sensors.rows import Predicted

_LEAST_VARIANCE = 1e-6  # Keeps a Kalman filter's R invertible where nothing is expected.


class CountLaw(ErrorLaw):
    """A mean below zero counts as zero."""

    is_additive = False
    needs_variance = False
    takes_variance = False
    implies_variance = True
    has_tail = True
    may_be_angle = False
    acts_on_each_reading = True
    least_mean = 0.0

    @abstractmethod
    def log_mass(self, counts: np.ndarray, mean: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def tails(self, count: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of fewer than `count`, which is at least 1, and of so many or more."""

    @abstractmethod
    def variance(self, mean: np.ndarray) -> np.ndarray: ...

    def log_density(self, observed: Observed, predicted: Predicted) -> np.ndarray:
        return self.log_mass(observed.values, np.maximum(predicted.mean, 0.0))

    def traceable(self) -> LawTerms:
        return LawTerms("sensor.error", self.log_mass)

    def terms(
        self, function: OfTwoArrays, values: np.ndarray, variance: np.ndarray, predicted: np.ndarray
    ) -> np.ndarray:
        mean = np.maximum(predicted, 0.0)
        return np.hstack([function(values, mean), self.variance(mean)])

    def log_tail(self, observed: Observed, predicted: Predicted) -> np.ndarray:
        assert observed.censored is not None
        limit = observed.values
        is_below = observed.censored < 0
        is_included = np.abs(observed.censored) == 2
        # The least count that is on the upper side.
        least = np.where(is_included == is_below, np.floor(limit) + 1, np.ceil(limit))
        below, above = self.tails(np.maximum(least, 1), np.maximum(predicted.mean, 0.0))
        return np.log(np.where(least > 0, np.where(is_below, below, above), ~is_below))

    def working_scale(self, observed: Observed) -> tuple[Observed, float]:
        """Each particle has a variance of its own, which `stand_in` gives."""
        return observed._replace(variance=np.full(len(observed.values), _LEAST_VARIANCE)), 0.0

    def stand_in(self, observed: Observed, predicted: Predicted) -> Predicted:
        return Predicted(predicted.mean, self.variance(np.maximum(predicted.mean, 0.0)))

    def expected(self, working: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.maximum(working, 0.0)

    def impossible(self, values: np.ndarray, is_limit: np.ndarray) -> tuple[np.ndarray, str]:
        return ((values < 0) | (values != values.round())) & ~is_limit, (
            f'is no count, as sensor.error = "{self.name}" needs. Correct it, list it in '
            "observations.missing, or choose another error."
        )


class Poisson(CountLaw):
    name = "poisson"

    def log_mass(self, counts: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return special.xlogy(counts, mean) - mean - special.gammaln(counts + 1)

    def tails(self, count: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return special.gammaincc(count, mean), special.gammainc(count, mean)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def draw(self, draw: Draw) -> np.ndarray:
        return draw.generator.poisson(np.maximum(draw.exact, 0.0)).astype(float)


class NegativeBinomial(CountLaw):
    """Its variance is mean + mean² / k, for the `dispersion` k."""

    name = "negative-binomial"

    def __init__(self, dispersion: float) -> None:
        self.dispersion = dispersion

    def log_mass(self, counts: np.ndarray, mean: np.ndarray) -> np.ndarray:
        k = self.dispersion
        ways = -special.betaln(counts + 1, k) - np.log(counts + k)
        return ways + special.xlogy(counts, mean / (mean + k)) - k * np.log1p(mean / k)

    def tails(self, count: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k = self.dispersion
        below = special.betainc(k, count, k / (k + mean))
        return below, special.betainc(count, k, mean / (k + mean))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean + mean**2 / self.dispersion

    def draw(self, draw: Draw) -> np.ndarray:
        k = self.dispersion
        rate = np.maximum(draw.exact, 0.0) * draw.generator.gamma(k, 1 / k, draw.exact.shape)
        return draw.generator.poisson(rate).astype(float)
