"""What the engine and the filters hand each other."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.kernels.rowwise import count_beyond
from dask_hhpf.models.sensor import Observer
from dask_hhpf.settings import Settings

# Beyond this a state counts as lost, since its square would overflow in a variance.
LARGEST = 1e100


class Shard(NamedTuple):
    """The particles in the slots from `first` on."""

    first: int
    slow: np.ndarray  # (particles, slow)
    fast: np.ndarray  # (particles, replicas, fast)
    log_weight: np.ndarray  # (particles,), float64, normalised over the whole ensemble


class Row(NamedTuple):
    """One row of observations."""

    number: int
    interval: float  # Model time since the row before.
    values: np.ndarray  # NaN where missing.
    variance: np.ndarray  # NaN there too.
    centre: np.ndarray | None = None  # The estimate at the row before, for filters that ask.

    @property
    def present(self) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.values))

    def inflation(self, setting: float) -> float:
        """Further readings of one time are not inflated again."""
        return 1.0 if self.number and not self.interval else setting


class Moved(NamedTuple):
    """A shard carried to the next row, with its weights not yet normalised."""

    shard: Shard
    previous_log_weight: np.ndarray  # -inf for the lost.
    predicted: np.ndarray  # (particles, observed): what the sensor gives, before steering.
    unexplained: np.ndarray | None  # Its variance about that, if it reads an averaged fast scale.
    dead: int
    out_of_range: int
    notes: Any = None  # For the filter's own later passes.


class Filter(Settings):
    """The settings that all filters share."""

    section: ClassVar[str] = "filter"
    method: ClassVar[str]
    has_likelihood: ClassVar[bool] = True
    needs_centre: ClassVar[bool] = False

    particles: PositiveInt = 100
    noise_inflation: PositiveFloat = 1.0

    def _check(self, problem: "Problem") -> None:
        """Refuse a model or sensor that this filter cannot use."""

    def _cautions(self, problem: "Problem") -> list[str]:
        """What is known beforehand to make the answer wrong, each with its cure."""
        return []

    def _refuse(self, what: str, instead: str) -> InputError:
        return InputError(f"The {self.method} filter cannot use {what}. {instead}")

    def _propagate(self, problem: "Problem", shard: Shard, row: Row) -> Moved:
        raise NotImplementedError

    def _working_values(self, problem: "Problem") -> tuple[int, int]:
        """Roughly how many more numbers a task holds: per particle, and whatever their count."""
        return 0, 0


class TwoPassFilter(Filter):
    """A filter that needs a sum over all particles before it can finish any."""

    def _contribute(self, problem: "Problem", moved: Moved, row: Row) -> Any:
        raise NotImplementedError

    def _combine(self, problem: "Problem", parts: list[Any], row: Row) -> Any:
        raise NotImplementedError

    def _update(self, problem: "Problem", moved: Moved, combined: Any, row: Row) -> Moved:
        raise NotImplementedError


@dataclass
class Problem:
    """All that a task needs to know about a run."""

    stepper: Stepper
    observer: Observer
    filter: Filter
    seed: int
    _memory: dict[str, tuple[Any, Any]] = field(default_factory=dict, repr=False)

    def stream(self, purpose: str, row: int, first: int = 0) -> Stream:
        return Stream(self.seed, first).split(purpose, row)

    def prior(self, first: int, stop: int) -> Shard:
        slow, fast = self.stepper.prior(self.stream("prior", 0, first), stop - first)
        return Shard(first, slow, fast, np.full(stop - first, -np.log(self.filter.particles)))

    def remember(self, name: str, key: Any, compute: Any) -> Any:
        """`compute()`, reused for as long as `key` stays the same, as it does on regular data."""
        known = self._memory.get(name)
        if known is None or known[0] != key:
            known = self._memory[name] = key, compute()
        return known[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_memory": {}}


def finite_rows(*arrays: np.ndarray) -> Any:
    """Per particle, whether all its values are usable; just True if everyone's are."""
    usable: Any = True
    for array in arrays:
        if array.size and count_beyond(array.ravel(), LARGEST):
            usable &= (np.abs(array, dtype=float) <= LARGEST).reshape(len(array), -1).all(axis=1)
    return usable
