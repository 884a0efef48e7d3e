"""A law that a user gives as a function: `sensor.error`, or `sensor.likelihood`."""

import copy
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.compiled import Compiled
from dask_hhpf.kernels.random import Stream
from dask_hhpf.sensors.laws import inversion
from dask_hhpf.sensors.laws.additive import total_variance
from dask_hhpf.sensors.laws.base import Draw, ErrorLaw, LawTerms, Observed, OfTwoArrays
from dask_hhpf.sensors.laws.residuals import nearest_residuals
from dask_hhpf.sensors.rows import Predicted, Row
from dask_hhpf.system.entries import Constants
from dask_hhpf.system.forcing import Forcing
from dask_hhpf.system.functions import describe_failure
from dask_hhpf.system.keywords import Keywords
from dask_hhpf.system.loading import load


class FunctionLaw(ErrorLaw):
    """A function of two arrays (particles, observed) that gives each entry's log-density.

    It sees every observed column, also those that a row lacks, so it may treat each in its own way.
    """

    has_faithful_stand_in = False
    needs_fixed_blocks = True
    acts_on_each_reading = True
    is_slow_to_draw = True
    setting: ClassVar[str]
    arguments: ClassVar[str]
    harmless: ClassVar[float]  # What its first argument is for a missing reading.

    def __init__(
        self, function: Callable[..., np.ndarray] | str, forcing: Forcing, outputs: int
    ) -> None:
        self.function = load(function, self.setting) if isinstance(function, str) else function
        self.keywords = Keywords(self.function, self.setting, forcing)
        self._forcing = forcing
        try:
            sample = self.tried(3, outputs)
        except Exception as failure:
            raise InputError(
                f"{self.setting}({self.arguments}) failed: {describe_failure(failure)}"
            ) from failure
        if sample.shape != (3, outputs):
            raise InputError(
                f"{self.setting} must return one log-density per entry, without summing."
            )

    @property
    def parameters(self) -> Constants:
        return self.keywords.constants

    def with_parameters(self, values: Constants) -> Self:
        other = copy.copy(self)
        other.keywords = copy.copy(self.keywords)
        other.keywords.constants = {**self.keywords.constants, **values}
        return other

    def tried(self, particles: int, outputs: int) -> np.ndarray:
        shape = particles, outputs
        with np.errstate(all="ignore"):
            return self.evaluate(np.full(shape, self.harmless), np.ones(shape))

    def evaluate(
        self,
        first: np.ndarray,
        second: np.ndarray,
        time: float | None = None,
        interval: float = 1.0,
    ) -> np.ndarray:
        """At the row with that model `time`; by default, at the start."""
        keywords = self.keywords.constants
        if self.keywords.columns:
            when = np.array(self._forcing.origin if time is None else time)
            now = self._forcing.clock_of_readings(when, interval)
            keywords = self.keywords.values(now, Stream(0), 0)
        return np.asarray(self.function(first, second, **keywords), np.float64)

    def traceable(self) -> LawTerms | None:
        if isinstance(self.function, Compiled):
            return LawTerms(self.setting, self.function.py_func, is_asked_for=True)
        return None

    def _harmless(
        self, values: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The function's arguments as `_of_present` has them, where `values` are missing."""
        is_missing = np.isnan(values)
        return np.where(is_missing, self.harmless, first), np.where(is_missing, 1.0, second)

    def _of_present(self, observed: Observed, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The arrays have a column for each reading that is present, and may be changed."""
        row = observed.row
        if len(observed.present) == len(row.values):
            return self.evaluate(first, second, row.time, row.interval)
        shape = len(first), len(row.values)
        whole_first = np.full(shape, self.harmless)
        whole_second = np.ones(shape)
        whole_first[:, observed.present] = first
        whole_second[:, observed.present] = second
        whole = self.evaluate(whole_first, whole_second, row.time, row.interval)
        return whole.take(observed.present, axis=1)


class ErrorFunction(FunctionLaw):
    setting = "sensor.error"
    arguments = "residual, variance"
    harmless = 0.0

    def log_density(self, observed: Observed, predicted: Predicted) -> np.ndarray:
        residual = self.residual(observed, predicted.mean)
        variance = total_variance(observed, predicted) + np.zeros_like(residual)
        return self._of_present(observed, residual, variance)

    def draw(self, draw: Draw) -> np.ndarray:
        return inversion.draw(self.evaluate, self.setting, draw, draw.span * draw.variance)

    def terms(
        self, function: OfTwoArrays, values: np.ndarray, variance: np.ndarray, predicted: np.ndarray
    ) -> np.ndarray:
        return function(*self._harmless(values, values - predicted, variance))

    def innovation(self, residual: np.ndarray, row: Row) -> np.ndarray:
        error = partial(self.evaluate, time=row.time, interval=row.interval)
        return nearest_residuals(error, residual, row.variance)

    def behaviour(self, outputs: int) -> dict[str, np.ndarray]:
        residuals = np.linspace(-9, 7, 17)[:, None] * np.ones(outputs)
        return {self.setting: self.evaluate(residuals, np.ones_like(residuals))}


class LikelihoodFunction(FunctionLaw):
    is_additive = False
    needs_variance = False
    setting = "sensor.likelihood"
    arguments = "y, predicted"
    harmless = 1.0

    def log_density(self, observed: Observed, predicted: Predicted) -> np.ndarray:
        mean = predicted.mean
        if observed.periods is not None:
            mean = observed.values - self.residual(observed, mean)
        values = np.empty_like(mean)
        values[:] = observed.values
        return self._of_present(observed, values, mean)

    def terms(
        self, function: OfTwoArrays, values: np.ndarray, variance: np.ndarray, predicted: np.ndarray
    ) -> np.ndarray:
        return function(*self._harmless(values, values, predicted))

    def draw(self, draw: Draw) -> np.ndarray:
        return inversion.draw(self.evaluate, self.setting, draw, None)

    def behaviour(self, outputs: int) -> dict[str, np.ndarray]:
        grid = np.arange(17.0)[:, None] * np.ones(outputs)
        return {self.setting: self.evaluate(grid % 5, 0.3 + grid / 4)}
