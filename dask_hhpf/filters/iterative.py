"""What the filters share that run their members again."""

from typing import Self

from pydantic import Field, PositiveFloat

from dask_hhpf.capabilities import Demand
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.filters.localized import far_outputs, require_localizable


class IterativeFilter(Filter):
    """With a `half_width`, readings are tapered by distance as for `LETKF`."""

    particles: int = Field(default=100, ge=2)
    half_width: PositiveFloat | None = None
    vertical_half_width: PositiveFloat | None = None

    def bound_to(self, problem: Problem) -> Self:
        if self.half_width or self.vertical_half_width:
            require_localizable(problem, self.vertical_half_width)
        return super().bound_to(problem)

    def cautions(self, problem: Problem) -> list[str]:
        return far_outputs(problem, self.half_width) if self.half_width else []


def has_places(problem: Problem) -> bool:
    """Whether its readings can be tapered by distance."""
    hindrances = Demand.NO_POSITIONS, Demand.CORRELATED_ERRORS
    return problem.system.space is not None and problem.demands().isdisjoint(hindrances)
