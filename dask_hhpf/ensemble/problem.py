"""A model and a sensor as the ensemble's operations see them."""

import copy
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from dask_hhpf.capabilities import Capabilities, Demand
from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.dynamics.parameters import ParticleValues
from dask_hhpf.ensemble.angles import angles_of
from dask_hhpf.ensemble.history import History
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block, State
from dask_hhpf.ensemble.totals import SpanTotal, span_totals
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.keys import split_keys
from dask_hhpf.kernels.random import Stream
from dask_hhpf.memo import Memo
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.operators.base import AngleColumns
from dask_hhpf.sensors.rows import Row
from dask_hhpf.system.system import System

# One row of a run's variables, by name.
Variables = dict[str, np.ndarray | float]
# Stores a row's large variables, given its number, and returns the others.
Sink = Callable[[int, Variables], Variables]


class UpdateTraits(NamedTuple):
    """How a filter's settings make its update behave, where others must allow for that."""

    #: How far each update rotates the anomalies at random; 1 is as far as can be.
    rotation: float = 0.0
    #: Whether each member is updated by readings with an error of its own drawn into them.
    perturbs_readings: bool = False
    #: Whether a noise parts the copies that resampling makes.
    jitters: bool = False
    #: It resamples when the effective sample size falls under this share of the particles.
    resample_below: float | None = None


class Bootstrap(NamedTuple):
    """When a filter that weighs its forecast by the likelihood does more. The limits are ESSs."""

    #: Under this, it resamples systematically.
    resample_below: float
    #: Under this, it may do more still: in the first row, or if a forecast's variance is over
    #: `vague` times that of its reading's error.
    doubt_below: float
    vague: float


class FilterTraits(Protocol):
    """What the ensemble and the extensions may ask of a `Filter`."""

    method: ClassVar[str]
    capabilities: ClassVar[Capabilities]

    @property
    def particles(self) -> int: ...

    def update_traits(self) -> UpdateTraits: ...

    def refusal(self, what: str, instead: str) -> InputError: ...


@dataclass
class Problem:
    stepper: Stepper
    observer: Observer
    filter: FilterTraits
    seed: int
    state: State = field(default_factory=State)
    histories: Sequence[History] = ()
    restart: Block | None = None  # If a program has such files.
    #: Whether the particles take their steps one by one, as they do for a history.
    takes_single_steps: bool = False
    reports_fast: bool = False
    keeps_sample: bool = True
    #: The only variables of a run that are asked for, if not all are.
    wanted: Collection[str] | None = None
    #: Whether the particles are members of equal weight, whose variance divides by N - 1.
    has_equal_weights: bool = False
    #: How many rows came before row 0, in the runs that this one carries on.
    earlier_rows: int = 0
    #: Sets this run's random numbers apart from those of the run that its prior came from.
    noise_label: str = ""
    #: The blocks in the `extra_state` that the run starts from, if they are not its own.
    stored_blocks: dict[str, int] | None = None
    sink: Sink | None = None  # Used on rank 0.
    memo: Memo = field(default_factory=Memo, repr=False, init=False)

    @property
    def system(self) -> System:
        return self.stepper.system

    @property
    def particle_bytes(self) -> int:
        values = self.system.slow.size + math.prod(self.stepper.fast_shape)
        return values * self.stepper.dtype.itemsize + 8 * (1 + self.state.size)

    @property
    def ensemble_bytes(self) -> int:
        return self.filter.particles * self.particle_bytes

    @cached_property
    def angles(self) -> AngleColumns | None:
        return angles_of(self.stepper, self.observer)

    @cached_property
    def totals(self) -> list[SpanTotal]:
        return span_totals(self.stepper)

    @cached_property
    def moving_blocks(self) -> list[Block]:
        """Those that the forecast itself changes."""
        blocks = [total.block for total in self.totals] + [each.block for each in self.histories]
        return [*blocks, self.restart] if self.restart else blocks

    def demands(self) -> set[Demand]:
        """What it asks of a filter, whatever the readings turn out to be."""
        demands = self.observer.demands()
        if self.system.slow.may_draw:
            demands.add(Demand.RANDOM_STEP)
        if self.system.has_large_fields:
            demands.add(Demand.LARGE_FIELDS)
        if self.system.space and self.system.space.unplaced:
            demands.add(Demand.NO_POSITIONS)
        return demands

    def without_noise(self) -> Self:
        """With none added to the slow variables. A step's own draws stay."""
        quiet = copy.copy(self)
        quiet.stepper = copy.copy(self.stepper)
        quiet.stepper.noise_inflation = 0.0
        return quiet

    def stream(self, purpose: str, row: int, first: int = 0) -> Stream:
        """The random numbers of the slots from `first` on."""
        return Stream(self.seed, first).split(purpose + self.noise_label, self.earlier_rows + row)

    def keys(self, purpose: str, rows: Sequence[Row]) -> np.ndarray:
        """Those of the `stream` of each of some consecutive rows."""
        numbers = self.earlier_rows + rows[0].number + np.arange(len(rows))
        return split_keys(np.full(len(rows), self.seed), purpose + self.noise_label, numbers)

    def wants(self, variable: str) -> bool:
        return self.wanted is None or variable in self.wanted

    @property
    def reports_predicted_mean(self) -> bool:
        return self.filter.capabilities.assimilates and self.wants("predicted_mean")

    def is_first_row(self, row: int) -> bool:
        """Whether no row comes between the prior and this one."""
        return self.earlier_rows + row == 0

    def particle_values(self, shard: Shard) -> ParticleValues | None:
        """If the shard's particles have parameters of their own."""
        return None

    def variance_factor(self, ess: float) -> float:
        """N / (N - 1) for members of equal weight, and else 1."""
        if self.has_equal_weights and ess > 1:
            return ess / (ess - 1)
        return 1.0
