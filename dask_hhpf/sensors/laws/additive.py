"""Errors that are added to the sensor's value, or to its logarithm."""

import math
from abc import abstractmethod

import numpy as np
from scipy import special

from dask_hhpf.sensors.laws.base import Draw, ErrorLaw, LawTerms, Observed, OfTwoArrays
from dask_hhpf.sensors.rows import Predicted

_ROBUST_ROUNDS = 6
_LEAST_POSITIVE = 1e-290


class SymmetricLaw(ErrorLaw):
    """Its `variance` is the error's true one, whatever the shape."""

    has_tail = True
    acts_on_each_reading = True

    @abstractmethod
    def log_pdf(self, residual: np.ndarray, variance: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def log_cdf(self, scaled: np.ndarray) -> np.ndarray:
        """Of a residual in standard deviations."""

    @abstractmethod
    def errors(
        self, shape: tuple[int, ...], variance: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray: ...

    def log_density(self, observed: Observed, predicted: Predicted) -> np.ndarray:
        residual = self.residual(observed, predicted.mean)
        return self.log_pdf(residual, total_variance(observed, predicted))

    def log_tail(self, observed: Observed, predicted: Predicted) -> np.ndarray:
        assert observed.censored is not None
        below = -np.sign(observed.censored) * self.residual(observed, predicted.mean)
        return self.log_cdf(below / np.sqrt(total_variance(observed, predicted)))

    def draw(self, draw: Draw) -> np.ndarray:
        errors = self.errors(draw.exact.shape, draw.variance, draw.generator)
        return draw.exact + errors * draw.span**0.5


def total_variance(observed: Observed, predicted: Predicted) -> np.ndarray:
    if predicted.unexplained is None:
        return observed.variance
    return observed.variance + predicted.unexplained


class Gaussian(SymmetricLaw):
    name = "gaussian"
    is_gaussian = True

    def log_pdf(self, residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return residual**2 * (-0.5 / variance) - np.log(2 * np.pi * variance) / 2

    def log_cdf(self, scaled: np.ndarray) -> np.ndarray:
        return special.log_ndtr(scaled)

    def errors(
        self, shape: tuple[int, ...], variance: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        return generator.standard_normal(shape) * np.sqrt(variance)


class Lognormal(Gaussian):
    """Gaussian in the logarithms. The variance is that of the logarithm."""

    name = "lognormal"
    is_additive = False
    is_curved = True
    may_be_angle = False
    least_mean = 0.0

    def working_scale(self, observed: Observed) -> tuple[Observed, float]:
        logarithms = np.log(observed.values)
        exact = logarithms if observed.censored is None else logarithms[observed.censored == 0]
        return observed._replace(values=logarithms), -float(exact.sum())

    def reading_scale(self, working: np.ndarray) -> np.ndarray:
        return np.exp(working)

    def expected(self, working: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.exp(working + variance / 2)

    def mean_reading(self, sensor_mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return sensor_mean * np.exp(variance / 2)

    def stand_in(self, observed: Observed, predicted: Predicted) -> Predicted:
        """Zero and less have no logarithm. They count as so far off that they get no weight."""
        least = np.exp(observed.values - 30 * np.sqrt(observed.variance))
        least = np.where(np.isnan(least), _LEAST_POSITIVE, least)
        return Predicted(np.log(np.maximum(predicted.mean, least)))

    def impossible(self, values: np.ndarray, is_limit: np.ndarray) -> tuple[np.ndarray, str]:
        return values <= 0, (
            "is not above 0, as a lognormal error needs. If it was too small to detect, write the "
            "limit, as in <0.5; otherwise leave it out."
        )


class HeavyTailedLaw(SymmetricLaw):
    @abstractmethod
    def pulling_variance(self, square: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """For an error whose expected `square` is known. It never claims more information than
        the law has."""

    def traceable(self) -> LawTerms:
        return LawTerms("sensor.error", self.log_pdf)

    def terms(
        self, function: OfTwoArrays, values: np.ndarray, variance: np.ndarray, predicted: np.ndarray
    ) -> np.ndarray:
        return function(values - predicted, variance)

    def robust_variance(
        self, miss: np.ndarray, spread: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        robust = variance
        for _ in range(_ROBUST_ROUNDS):
            kept = robust / (robust + spread)
            square = (kept * miss) ** 2 + kept * spread  # The error's, given the reading.
            robust = self.pulling_variance(square, variance)
        return robust


class Laplace(HeavyTailedLaw):
    name = "laplace"

    def log_pdf(self, residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return -np.abs(residual) * np.sqrt(2 / variance) - np.log(2 * variance) / 2

    def log_cdf(self, scaled: np.ndarray) -> np.ndarray:
        tail = -np.abs(scaled) * np.sqrt(2) - np.log(2)
        return np.where(scaled < 0, tail, np.log1p(-np.exp(tail)))

    def errors(
        self, shape: tuple[int, ...], variance: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        return generator.laplace(size=shape) * np.sqrt(variance / 2)

    def pulling_variance(self, square: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.maximum(np.sqrt(variance / 2 * square), 0.75 * variance)


class StudentT(HeavyTailedLaw):
    name = "student-t"

    def __init__(self, degrees_of_freedom: float) -> None:
        self.freedom = degrees_of_freedom

    def log_pdf(self, residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
        width = (self.freedom - 2) * variance
        constant = math.lgamma((self.freedom + 1) / 2) - math.lgamma(self.freedom / 2)
        decay = (self.freedom + 1) / 2 * np.log1p(residual**2 / width)
        return constant - np.log(np.pi * width) / 2 - decay

    def log_cdf(self, scaled: np.ndarray) -> np.ndarray:
        freedom = self.freedom
        return np.log(special.stdtr(freedom, scaled * np.sqrt(freedom / (freedom - 2))))

    def errors(
        self, shape: tuple[int, ...], variance: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        scale = np.sqrt(variance * (1 - 2 / self.freedom))
        return generator.standard_t(self.freedom, shape) * scale

    def pulling_variance(self, square: np.ndarray, variance: np.ndarray) -> np.ndarray:
        freedom = self.freedom
        width = (freedom - 2) * variance
        return (width + np.maximum(square, width / freedom)) * (freedom + 3) / (freedom + 1) ** 2
