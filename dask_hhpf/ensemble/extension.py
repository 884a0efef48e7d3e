"""The base class of what rides along with any filter."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from dask_hhpf.capabilities import Demand
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.parameters import ParticleValues
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem, Variables
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block
from dask_hhpf.sections import Tables
from dask_hhpf.sensors.rows import Row
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.prior_function import MemberValues
from dask_hhpf.system.system import System


class Output(NamedTuple):
    """A variable of the run with one number in each row, or with one for each label of a `dim`."""

    name: str
    dim: str | None = None
    labels: tuple[str, ...] | tuple[int, ...] = ()


class StateOutput(NamedTuple):
    """A variable of the run that is like `mean`: over `slow`, or on the grid of each field."""

    name: str
    starts_as: str | None = (
        None  # Another such variable, whose value a row has until it is revised.
    )


class Report(NamedTuple):
    """The outputs of this row, and new values for those of earlier rows, by their numbers."""

    variables: Variables
    revisions: Mapping[int, Variables] = {}
    trouble: str = ""  # For the user, who is told once.


class Inheritance(NamedTuple):
    """What the earlier run that is the prior leaves to some slots."""

    blocks: Mapping[str, np.ndarray]  # Each with a row for each slot.
    settings: Tables
    #: Whether this run goes on where that one ended, with the same variables.
    is_unbroken: bool


class Extension:
    """It declares its blocks of state and its outputs, and has a hook on each side of a row.

    Every method has a default that does nothing. One object serves all ranks at once, so whatever
    changes during a run belongs in a block.
    """

    #: Whether the particles need it to move as they did, in a forecast too.
    is_part_of_dynamics = False

    # Before the run, in this order.

    def suited_sensor(self, sensor: Sensor) -> Sensor:
        return sensor

    def suited_dynamics(self, dynamics: Dynamics, system: System) -> Dynamics:
        return dynamics

    def demands(self) -> set[Demand]:
        """What it asks of the filter."""
        return set()

    def bound_to(self, problem: Problem) -> Self:
        """With what it derives from the problem. Refuses what it cannot do."""
        return self

    def for_series(self, problem: Problem, rows: Sequence[Row]) -> Self:
        """With all the rows, which only a filter that uses the whole series is told of."""
        return self

    def blocks(self, system: System) -> list[Block]:
        return []

    def outputs(self) -> list[Output | StateOutput]:
        return []

    def settings(self) -> Tables:
        """Its sections of the configuration, which a resumed run must share."""
        return {}

    def cautions(self, problem: Problem) -> list[str]:
        """What is known beforehand to make the answer wrong, each with its cure."""
        return []

    # On each rank.

    def initial(
        self, problem: Problem, first: int, count: int, inherited: Inheritance | None
    ) -> dict[str, np.ndarray]:
        """Its blocks at the start, with a row for each of `count` slots.

        One that is left out is zero, or as the run left it that this one carries on.
        """
        return {}

    def prior_parameters(self, problem: Problem) -> MemberValues | None:
        """What a prior that is a function gets in place of the model's parameters."""
        return None

    def particle_values(self, shard: Shard) -> ParticleValues | None:
        """What the dynamics and the sensor get in place of their own numbers."""
        return None

    def before_forecast(self, problem: Problem, shard: Shard) -> Shard:
        return shard

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        """Only rank 0's report counts. The row may be the last for now, though others follow."""
        return Report({})
