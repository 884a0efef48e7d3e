"""A filter's base class, and the filter bound to a model and a sensor."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.dynamics.tracked import Tracked
from dask_hhpf.ensemble.angles import Angles, angles_of
from dask_hhpf.ensemble.shards import Extra, Shard
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.sensors.sensor import Observer
from dask_hhpf.settings import Settings
from dask_hhpf.system.priors import Members

if TYPE_CHECKING:
    from dask_hhpf.ensemble.operations import Ensemble
    from dask_hhpf.ensemble.readings import Readings

Value = TypeVar("Value")
LARGE_FIELD_CELLS = 2**14
_DRAWN_AT_ONCE = 2**23  # Values of the prior.


class Filter(Settings):
    """The base of every filter, yours too: annotate its settings, and write `assimilate`."""

    section: ClassVar[str] = "filter"
    method: ClassVar[str]
    has_likelihood: ClassVar[bool] = True
    uses_error_law: ClassVar[bool] = True  # Or else only the error's variance.
    unbiased_variance: ClassVar[bool] = False  # Whether a variance divides by N - 1.
    learns: ClassVar[bool] = True  # Or else it only carries a run's particles on.
    weighs_paths: ClassVar[bool] = (
        False  # Whether its moves are proposals, which leave the past alone.
    )

    particles: PositiveInt = 100
    noise_inflation: PositiveFloat = 1.0

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "assimilate" in vars(cls) and "method" not in vars(cls):
            cls.method = f"<{cls.__name__}>"

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        # Pydantic keeps the locals around a class's definition, which would travel to the workers.
        cls.__pydantic_parent_namespace__ = None

    def assimilate(self, ensemble: "Ensemble", readings: "Readings") -> None:
        """Take the ensemble to one row. Every worker runs this at once, on its own particles."""
        raise NotImplementedError

    def bound_to(self, problem: "Problem") -> "Filter":
        """This filter with the model's defaults filled in. Refuses what it cannot use."""
        observer = problem.observer
        if not self.uses_error_law and observer.likelihood and np.isnan(observer.variance).any():
            raise self.refusal(
                "sensor.likelihood",
                'Set filter.method to "direct" or "local", or give sensor.variance for it to use.',
            )
        if not self.uses_error_law and not observer.is_gaussian:
            logging.getLogger("dask_hhpf").warning(
                "The %s filter cannot use the shape of sensor.error, only its variance. "
                'filter.method = "local" uses the whole density.',
                self.method,
            )
        return self

    @property
    def adapts_inflation(self) -> bool:
        return getattr(self, "inflation", None) == "adaptive"

    @property
    def rotates(self) -> bool:
        """Whether each update ends with the row's rotation."""
        return bool(getattr(self, "rotate", False))

    def cautions(self, problem: "Problem") -> list[str]:
        """What is known beforehand to make the answer wrong, each with its cure."""
        return []

    def working_values(self, problem: "Problem") -> tuple[int, int]:
        """Roughly how many more numbers a thread holds: per particle of a chunk, and besides."""
        return 0, 0

    def analysis_values(self, problem: "Problem") -> int:
        """Roughly how many numbers the analysis holds for every particle at once."""
        return 0

    def refusal(self, what: str, instead: str) -> InputError:
        return InputError(f"The {self.method} filter cannot use {what}. {instead}")


@dataclass
class Problem:
    """All that a worker needs to know about a run."""

    stepper: Stepper
    observer: Observer
    filter: Filter
    seed: int
    reports_fast: bool = False
    keeps_sample: bool = True
    lag: int = 0  # How many later rows each smoothed estimate is given.
    tracked: Tracked | None = None
    # On rank 0: stores a row's large arrays, given its number, and returns the rest of its summary.
    sink: Callable[[int, dict[str, Any]], dict[str, Any]] | None = None
    memory: dict[str, tuple[Any, Any]] = field(default_factory=dict, repr=False, init=False)

    @property
    def extra(self) -> Extra:
        size, tracked = self.stepper.system.slow.size, self.tracked.keys if self.tracked else ()
        return Extra.of(
            size * self.filter.adapts_inflation, size * self.lag, self.lag, len(tracked)
        )

    @property
    def extra_size(self) -> int:
        return self.extra.tracked.stop

    @property
    def particle_bytes(self) -> int:
        stepper = self.stepper
        values = stepper.system.slow.size + math.prod(stepper.fast_shape)
        return values * stepper.dtype.itemsize + 8 * (1 + self.extra_size)

    @property
    def ensemble_bytes(self) -> int:
        return self.filter.particles * self.particle_bytes

    @property
    def has_large_fields(self) -> bool:
        """Whether the client does without the mean of each row."""
        system = self.stepper.system
        return bool(system.fields) and system.slow.size >= LARGE_FIELD_CELLS

    @cached_property
    def angles(self) -> Angles | None:
        return angles_of(self.stepper, self.observer)

    def stream(self, purpose: str, row: int, first: int = 0) -> Stream:
        members = self.stepper.system.slow.members
        if isinstance(members, Members) and members.origin:
            purpose = f"{purpose} after {members.origin}"
        return Stream(self.seed, first).split(purpose, row)

    def prior(self, first: int, stop: int) -> Shard:
        stepper, count = self.stepper, stop - first
        slow = np.empty((count, stepper.system.slow.size), stepper.dtype)
        fast = np.empty((count, *stepper.fast_shape), stepper.dtype)
        for start in range(0, count, size := max(8 * _DRAWN_AT_ONCE // self.particle_bytes, 1)):
            own, stream = slice(start, start + size), self.stream("prior", 0, first + start)
            slow[own], fast[own] = stepper.prior(stream, len(slow[own]))
        members, extra = stepper.system.slow.members, np.zeros((count, self.extra_size))
        if self.tracked:
            extra[:, self.extra.tracked] = self.tracked.draw(
                self.stream("tracked", 0, first), count
            )
        if (
            isinstance(members, Members)
            and members.log_weight is not None
            and len(members.slow) == self.filter.particles
        ):
            return Shard(first, slow, fast, members.log_weight[first:stop], extra)
        return Shard(
            first, slow, fast, np.full(stop - first, -np.log(self.filter.particles)), extra
        )

    def remember(self, name: str, key: Any, compute: Callable[[], Value]) -> Value:
        """`compute()`, reused for as long as `key` stays the same, as it does on regular data."""
        known = self.memory.get(name)
        if known is None or known[0] != key:
            known = self.memory[name] = key, compute()
        return known[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "memory": {}}
