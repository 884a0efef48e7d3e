"""The base class of every filter."""

import logging
from collections.abc import Collection
from typing import Any, ClassVar, Self

from pydantic import PositiveFloat, PositiveInt

from dask_hhpf.capabilities import (
    OTHER_CURES,
    Capabilities,
    Demand,
    Likelihood,
    methods_for,
    switch_to,
)
from dask_hhpf.ensemble.extension import Extension
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Bootstrap, Problem, UpdateTraits
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.errors import InputError
from dask_hhpf.settings import Settings


class Filter(Settings):
    """The base of every filter, yours too: annotate its settings, and write `assimilate`."""

    section: ClassVar[str] = "filter"
    method: ClassVar[str]
    capabilities: ClassVar[Capabilities] = Capabilities()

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

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        """Take the ensemble to one row. Every worker runs this at once, on its own particles."""
        raise NotImplementedError

    def bound_to(self, problem: Problem) -> Self:
        """This filter with the model's defaults filled in. Refuses what it cannot use."""
        self.require_able(problem.demands())
        if not self.capabilities.uses_error_law and not problem.observer.law.is_gaussian:
            logging.getLogger("dask_hhpf").warning(
                "The %s filter cannot use the shape of sensor.error, only its variance. "
                'filter.method = "local" uses the whole density.',
                self.method,
            )
        return self

    def require_able(self, demands: Collection[Demand]) -> None:
        """Refuse the first that it cannot meet, and name the filters that meet them all."""
        for demand in Demand:
            if demand in demands and demand in self.capabilities.cannot_use:
                cure = switch_to(methods_for(demands))
                if demand in OTHER_CURES:
                    cure += f", or {OTHER_CURES[demand]}"
                raise self.refusal(demand.value, f"{cure}.")

    def require_sequential(self, what: str) -> None:
        """Refuse a job that needs each row to rest on the earlier readings alone."""
        if self.capabilities.uses_whole_series:
            raise self.refusal(
                f"{what}, since each of its rows rests on the whole series",
                'Use `assimilate`, or set filter.method to "enkf" or "ienks".',
            )

    @property
    def kind_of_likelihood(self) -> Likelihood:
        return self.capabilities.likelihood

    def earlier_runs(self) -> int:
        """How often it runs the whole series, before the run whose rows are the result."""
        return 0

    def refusal(self, what: str, instead: str) -> InputError:
        return InputError(f"The {self.method} filter cannot use {what}. {instead}")

    def required_extensions(self) -> list[Extension]:
        """Those that its settings call for."""
        return []

    def update_traits(self) -> UpdateTraits:
        return UpdateTraits()

    def as_bootstrap(self) -> Bootstrap | None:
        """If it is the bootstrap filter, whose rows can be run many at a time."""
        return None

    def cautions(self, problem: Problem) -> list[str]:
        """What is known beforehand to make the answer wrong, each with its cure."""
        return []

    def working_values(self, problem: Problem) -> tuple[int, int]:
        """Roughly how many more numbers a thread holds: per particle of a chunk, and besides."""
        return 0, 0

    def analysis_values(self, problem: Problem) -> int:
        """Roughly how many numbers the analysis holds for every particle at once."""
        return 0
