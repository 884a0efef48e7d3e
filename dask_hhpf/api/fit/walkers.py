"""Which of a fit's numbers each particle can have its own value of, and where those values go."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_hhpf.api.fit.unknowns import Unknowns
from dask_hhpf.dynamics.parameters import ParticleParameters, ParticleValues, Shapes, shape_for
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.extensions.tracking import checks
from dask_hhpf.extensions.tracking.ranges import NOISE, VARIANCE, name_of
from dask_hhpf.run.setup import operator_of
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.entries import Stacking, is_entry, stacking_by_trial, taken_of, varied
from dask_hhpf.system.model import Model

_TRIED_IN_LAW = 7  # Particles.


class Variances(NamedTuple):
    """For each variable or output: the unknown that is its variance or -1, and its usual value."""

    unknown: np.ndarray
    usual: np.ndarray

    def of_particles(self, values: np.ndarray) -> np.ndarray | None:
        if (self.unknown < 0).all():
            return None
        return np.where(self.unknown < 0, self.usual, values[:, self.unknown])


class Walkers:
    """`columns` are the places of those numbers among the unknowns, and `starting` of the ones that
    only the prior takes. Arrays of values have a column for every unknown.
    """

    def __init__(self, unknowns: Unknowns, problem: Problem) -> None:
        self._unknowns = unknowns
        self._observed = problem.observer.names
        self._law_constants = problem.observer.law.parameters
        self._noise = self._variances(NOISE, problem.system.slow.size, self._noise_of)
        self._error = self._variances(VARIANCE, problem.observer.size, self._error_of)

        names = {name_of(key): column for column, key in enumerate(unknowns.keys)}
        names = {name: names[name] for name in taken_of(names, problem.system.forcing.parameters)}
        self._parameters = {
            name: column
            for name, column in names.items()
            if self._stackings(problem, {name: column}) is not None
        }
        stackings = self._stackings(problem, self._parameters)
        if stackings is None:  # A function takes each of them in another way.
            self._parameters = {}
        self._shapes, self._law_stacking = stackings or ({}, None)

        later = {*self._law_constants, *(names if problem.system.program else ())}
        for function in checks.functions_of(problem):
            later |= function.keywords.constants.keys()
        read_later = [self._parameters[name] for name in taken_of(self._parameters, later)]
        of_prior = taken_of(self._parameters, checks.taken_by_prior(problem.system))
        self.starting = sorted({self._parameters[name] for name in of_prior} - {*read_later})
        self.errors = sorted({*self._error.unknown.tolist()} - {-1})
        noises = {*self._noise.unknown.tolist()} - {-1}
        self.columns = sorted({*read_later, *self.starting, *noises, *self.errors})

    def parameters(self, values: np.ndarray) -> ParticleParameters:
        columns = list(self._parameters.values())
        return ParticleParameters(list(self._parameters), values[:, columns], self._shapes)

    def particle_values(self, values: np.ndarray) -> ParticleValues:
        own = self.parameters(values)
        of_law = None
        if self._law_stacking is not None:
            of_law = varied(self._law_constants, own.names, own.values, self._law_stacking)
        return ParticleValues(
            own,
            noise_variance=self._noise.of_particles(values),
            error_variance=self._error.of_particles(values),
            law_parameters=of_law,
        )

    def _stackings(
        self, problem: Problem, columns: dict[str, int]
    ) -> tuple[Shapes, Stacking | None] | None:
        """Those of the functions and of the sensor's law; None if one needs plain numbers."""
        system = problem.system
        names = list(columns)
        if system.program and any(map(is_entry, names)):
            return None
        count = max(len(system.probe()[0]), _TRIED_IN_LAW)
        points = np.random.default_rng(0).uniform(0.3, 0.7, (count, len(self._unknowns.keys)))
        tried = self._unknowns.values(points)[:, list(columns.values())]
        shapes = {}
        for function in checks.functions_of(problem):
            if taken_of(names, function.keywords.constants):
                shape = shape_for(function, names, tried, problem.stepper.solver.lanes, system)
                if shape is None:
                    return None
                shapes[function.name] = shape
        if not taken_of(names, self._law_constants):
            return shapes, None

        def densities(rows: slice, stacking: Stacking | None) -> np.ndarray:
            given = varied(self._law_constants, names, tried[rows], stacking)
            law = problem.observer.law.with_parameters(given)
            return law.tried(len(tried[rows]), problem.observer.size)

        of_law = stacking_by_trial(densities, _TRIED_IN_LAW, names)
        return None if of_law is None else (shapes, of_law)

    def _variances(
        self, setting: str, size: int, read: Callable[[Model, Sensor], np.ndarray | None]
    ) -> Variances:
        """Found by changing each number of the `setting`, and seeing which variances follow it.

        None can walk if any of them makes a correlation.
        """
        unknowns = self._unknowns
        unknown = np.full(size, -1)
        none = Variances(unknown.copy(), np.zeros(size))
        columns = [i for i, key in enumerate(unknowns.keys) if f"{key}.".startswith(f"{setting}.")]
        usual = read(*unknowns.parts(unknowns.values(unknowns.start))) if columns else None
        if usual is None:
            return none
        for column in columns:
            point = unknowns.start.copy()
            point[column] = 0.3 if point[column] > 0.5 else 0.7
            values = unknowns.values(point)
            changed = read(*unknowns.parts(values))
            if changed is None:
                return none
            follows = (changed != usual) & ~np.isnan(usual)
            is_valid = unknowns.low[column] > 0 or setting == NOISE
            if is_valid and np.allclose(changed[follows], values[column], rtol=1e-12, atol=0):
                unknown[follows] = column
        return Variances(unknown, usual)

    @staticmethod
    def _noise_of(model: Model, _: Sensor) -> np.ndarray | None:
        slow = model.system.slow
        return None if slow.noise.bandwidth or slow.diffusion else slow.noise.variance

    def _error_of(self, model: Model, sensor: Sensor) -> np.ndarray | None:
        observer = Observer(operator_of(model, sensor), self._observed)
        is_plain = sensor.is_additive and not (sensor.increments or sensor.window)
        return observer.variance if is_plain and observer.covariance is None else None
