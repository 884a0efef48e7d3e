"""Tracking: each particle has its own values of some numbers, which the readings narrow down."""

import copy
from collections.abc import Mapping
from typing import Self

import numpy as np

from dask_hhpf.capabilities import Demand
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.parameters import ParticleParameters, ParticleValues, Shapes, shapes_for
from dask_hhpf.ensemble.extension import Extension, Inheritance, Output, Report, StateOutput
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block, Update
from dask_hhpf.errors import InputError
from dask_hhpf.extensions.tracking import checks, updates
from dask_hhpf.extensions.tracking.ranges import (
    BLOCK,
    HALF_RANGE,
    NOISE,
    VARIANCE,
    Ranges,
    name_of,
)
from dask_hhpf.kernels.random import Stream
from dask_hhpf.sections import Tables
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.prior_function import MemberValues
from dask_hhpf.system.system import System

_PARTICLES_PER_NUMBER = 250


class Tracking(Extension):
    is_part_of_dynamics = True

    def __init__(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        self.ranges = Ranges(ranges)
        self._shapes: Shapes = {}
        self._may_forget = np.ones(len(ranges), bool)

    def suited_sensor(self, sensor: Sensor) -> Sensor:
        """With the least variance that is tracked, to which each particle adds its own."""
        if VARIANCE not in self.ranges:
            return sensor
        checks.require_trackable_variance(sensor, self.ranges)
        return sensor.model_copy(update={"variance": self.ranges[VARIANCE][0]})

    def suited_dynamics(self, dynamics: Dynamics, system: System) -> Dynamics:
        """A linear model's exact transition would hold for one value only."""
        if system.drift_matrix is None or self.ranges.keys == [VARIANCE]:
            return dynamics
        if dynamics.integrator == "exact":
            raise InputError('track cannot use dynamics.integrator = "exact". Remove that setting.')
        step = system.macro_step or np.inf
        if "model.drift" in self.ranges:
            step = min(step, 0.3 / max(map(abs, self.ranges["model.drift"])))
        return dynamics.model_copy(
            update={
                "integrator": dynamics.integrator or "strang",
                "macro_step": dynamics.macro_step or step,
            }
        )

    def demands(self) -> set[Demand]:
        is_variance = NOISE in self.ranges or VARIANCE in self.ranges
        return {Demand.TRACKING, Demand.UNKNOWN_VARIANCE} if is_variance else {Demand.TRACKING}

    def bound_to(self, problem: Problem) -> Self:
        checks.require_trackable(problem, self.ranges)
        tried = self.ranges.draw(Stream(0), len(problem.system.probe()[0]))
        bound = copy.copy(self)
        bound._shapes = shapes_for(
            checks.functions_of(problem),
            self.ranges.parameter_names,
            self.ranges.parameters(tried),
            problem.stepper.solver.lanes,
            problem.system,
        )
        # What the first rows say of the starting state, no later row can say again.
        of_prior = checks.taken_by_prior(problem.system)
        bound._may_forget = np.array([name_of(key) not in of_prior for key in self.ranges.keys])
        ends = [bound._parameters(np.full((1, len(self.ranges.keys)), end)) for end in (-1, 1)]
        checks.require_one_closure(problem, ends)
        return bound

    def blocks(self, system: System) -> list[Block]:
        return [Block(BLOCK, len(self.ranges.keys), Update.BY_EXTENSION)]

    def outputs(self) -> list[Output | StateOutput]:
        keys = tuple(self.ranges.keys)
        return [
            Output("parameter_mean", "parameter", keys),
            Output("parameter_std", "parameter", keys),
        ]

    def settings(self) -> Tables:
        return {"track": {key: list(self.ranges[key]) for key in self.ranges.keys}}

    def cautions(self, problem: Problem) -> list[str]:
        count = len(self.ranges.keys)
        enough = _PARTICLES_PER_NUMBER * count
        is_sequential = not problem.filter.capabilities.uses_whole_series
        if count < 2 or problem.filter.particles >= enough or not is_sequential:
            return []
        return [
            f"With {count} tracked numbers and {problem.filter.particles} particles, the intervals "
            "of any that trade against each other are too narrow: set filter.particles = "
            f"{enough}, track one at a time, or use `fit`."
        ]

    def initial(
        self, problem: Problem, first: int, count: int, inherited: Inheritance | None
    ) -> dict[str, np.ndarray]:
        """Uniform over the ranges, but for what an earlier run has learned already."""
        scaled = self._drawn(problem, first, count)
        if inherited is None or BLOCK not in inherited.blocks:
            return {BLOCK: scaled}
        earlier = Ranges(inherited.settings["track"])
        learned = inherited.blocks[BLOCK]
        names = [name_of(key) for key in earlier.keys]
        for column, key in enumerate(self.ranges.keys):
            if name_of(key) not in names:
                continue
            source = names.index(name_of(key))
            if earlier[earlier.keys[source]] == self.ranges[key]:
                scaled[:, column] = learned[:, source]
                continue
            values = earlier.values(learned)[:, [source]]
            scaled[:, column] = self.ranges.scaled(values)[:, column]
            if (np.abs(scaled[:, column]) > HALF_RANGE * (1 + 1e-9)).any():
                raise InputError(
                    f"track: the run that is model.prior has values of {key} outside the range "
                    f"given now. Widen it, at most to {list(earlier[earlier.keys[source]])}."
                )
        return {BLOCK: scaled}

    def prior_parameters(self, problem: Problem) -> MemberValues:
        def values(first: int, count: int) -> dict[str, np.ndarray]:
            columns = self.ranges.parameters(self._drawn(problem, first, count)).T
            return dict(zip(self.ranges.parameter_names, columns, strict=True))

        return values

    def particle_values(self, shard: Shard) -> ParticleValues:
        scaled = self._scaled(shard)
        return ParticleValues(
            self._parameters(scaled),
            noise_variance=self.ranges.column(NOISE, scaled),
            error_variance=self.ranges.column(VARIANCE, scaled),
        )

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        if ensemble.is_regressed:
            updates.by_regression(ensemble, self._may_forget)
        elif ensemble.is_resampled:
            updates.by_kernel(ensemble, self._may_forget)
        moments = ensemble.moments(self.ranges.values(ensemble.shard.blocks[BLOCK]))
        return Report({"parameter_mean": moments.mean, "parameter_std": np.sqrt(moments.variance)})

    def _scaled(self, shard: Shard) -> np.ndarray:
        return shard.blocks[BLOCK]

    def _drawn(self, problem: Problem, first: int, count: int) -> np.ndarray:
        return self.ranges.draw(problem.stream("tracked", 0, first), count)

    def _parameters(self, scaled: np.ndarray) -> ParticleParameters:
        names = self.ranges.parameter_names
        return ParticleParameters(names, self.ranges.parameters(scaled), self._shapes)
