"""What the localized filters share."""

from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat

from dask_hhpf.ensemble.extension import Extension
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.localization import REGION_SIZE, space_of
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.regions import RegionUpdate
from dask_hhpf.extensions.adaptive_inflation import AdaptiveInflation
from dask_hhpf.filters.correlation_length import correlated_distance
from dask_hhpf.filters.inflation import Inflation
from dask_hhpf.system.space import Space


class LocalizedFilter(Filter):
    """Observations are tapered to nothing at twice `half_width`, in the units of the positions.

    On the sphere those are kilometres. The distance to a mean over fields is to the nearest point
    that it covers. `vertical_half_width` tapers by height as well.
    `inflation` multiplies the anomalies after each update, up to the forecast's spread.
    """

    particles: int = Field(default=100, ge=2)
    half_width: PositiveFloat | None = None
    vertical_half_width: PositiveFloat | None = None
    inflation: Inflation = 1.02

    def update_regions(
        self, ensemble: Ensemble, update: RegionUpdate, carry: np.ndarray | None = None
    ) -> None:
        assert self.half_width is not None
        ensemble.update_regions(update, self.half_width, self.vertical_half_width, carry=carry)

    def required_extensions(self) -> list[Extension]:
        return [AdaptiveInflation(is_localized=True)] if self.inflation == "adaptive" else []

    def usual_half_width(self) -> float:
        """In spacings between sites."""
        raise NotImplementedError

    def bound_to(self, problem: Problem) -> Self:
        space = require_localizable(problem, self.vertical_half_width)
        half_width = self.half_width or self._half_width_for(problem, space)
        return super().bound_to(problem).model_copy(update={"half_width": half_width})

    def _half_width_for(self, problem: Problem, space: Space) -> float:
        usual = self.usual_half_width() * space.spacing()
        return half_width_from_prior(problem, space, usual) if self.bears_many_readings() else usual

    def bears_many_readings(self) -> bool:
        """Whether it can take all that lie within a correlation length, as weights cannot."""
        return True

    def analysis_values(self, problem: Problem) -> int:
        return 6 * min(problem.system.slow.size, 4 * REGION_SIZE) + 3 * problem.observer.width

    def cautions(self, problem: Problem) -> list[str]:
        assert self.half_width is not None
        return far_outputs(problem, self.half_width)


def require_localizable(problem: Problem, vertical_half_width: float | None) -> Space:
    space = space_of(problem)
    if vertical_half_width and space.heights is None:
        raise problem.filter.refusal(
            "filter.vertical_half_width without a vertical axis",
            'Remove it, or give that coordinate the attribute axis = "Z".',
        )
    return space


def half_width_from_prior(problem: Problem, space: Space, usual: float) -> float:
    """A grid may be any number of times finer than its fields' features."""
    if not problem.system.layout.is_gridded:
        return usual
    if earlier := problem.system.continues:
        then = earlier.record.settings["filter"]
        if then["method"] == problem.filter.method and then.get("half_width"):
            return then["half_width"]
    return correlated_distance(problem, space, usual)


def far_outputs(problem: Problem, half_width: float) -> list[str]:
    """The caution, if the tapers leave some outputs next to no weight."""
    space = space_of(problem)
    # What a reading of fields covers always has cells, so none of those is far.
    points = problem.observer.points
    if points is None or problem.observer.operator.points is space.points:
        return []
    distance = space.tree(space.points).query(space.tree(points).data)[0]
    # Further out, the taper leaves under a fifth of a reading's weight.
    far = np.flatnonzero(distance > half_width)
    if not far.size:
        return []
    return [
        f"{far.size:,} of the outputs, such as {problem.observer.names[far[0]]!r}, lie more "
        "than a half-width from every variable, so the filter all but ignores them: correct "
        f"sensor.positions, or raise filter.half_width above {distance.max():.3g}."
    ]
