"""The iterative ensemble Kalman smoother (Bocquet and Sakov 2014), for long gaps between readings.

Each row's readings update the states at the start of a window, from which the members run again.
What they then predict gives a better line through the model, and so a better update.
"""

from typing import ClassVar, Self

import numpy as np
from pydantic import Field, PositiveInt

from dask_hhpf.capabilities import BUILT_IN, Capabilities, Likelihood
from dask_hhpf.ensemble import moves
from dask_hhpf.ensemble.estimate import composite_log_density, innovations
from dask_hhpf.ensemble.extension import Extension
from dask_hhpf.ensemble.localization import Reach, space_of
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem, UpdateTraits
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regroup import rotated_across_ranks
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.filters.ienks.iteration import Iteration, Solution
from dask_hhpf.filters.ienks.legs import Legs
from dask_hhpf.filters.ienks.window import CONVERGED, Window
from dask_hhpf.filters.iterative import IterativeFilter, has_places
from dask_hhpf.filters.localized import half_width_from_prior
from dask_hhpf.filters.transform import Transform

_USUAL_SPACINGS = 5.0
_SURPRISING = 2.0  # Standard deviations of the innovations' sum of squares.


class IEnKS(IterativeFilter):
    """Up to `iterations` Gauss-Newton steps on the state that lies `window` rows back.

    Only rows with readings count for the window. `inflation` multiplies the anomalies after each
    update, up to the forecast's spread. Unless `rotate` is false, a random rotation follows; by
    default it does where a member is nothing but its slow state. Fields with no fewer cells than
    there are members are localized by default.
    """

    method: ClassVar[str] = "ienks"
    capabilities: ClassVar[Capabilities] = BUILT_IN[method]

    iterations: PositiveInt = 10
    window: PositiveInt = 1
    inflation: float = Field(default=1.0, ge=1)
    rotate: bool | None = None

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        window = Window.of(ensemble)
        if not readings.size:
            window.pass_blank_row(ensemble)
            ensemble.recorded[CONVERGED] = np.nan
            return
        reach = Reach(self.half_width, self.vertical_half_width) if self.half_width else None
        points = window.points(ensemble)
        legs = Legs(ensemble, points, window.is_after_blanks(ensemble), is_localized=bool(reach))
        iteration = Iteration(ensemble, legs, reach)
        log_density = _composite_density(ensemble) if reach else iteration.log_density()
        solution = iteration.solve(self.iterations)
        ensemble.recorded[CONVERGED] = float(solution.has_converged)

        states = self._inflated(ensemble, legs.forecast.states, solution)
        followers = _followers(ensemble, solution.transform)
        if self.rotate:
            states = [_rotated(ensemble, values) for values in states]
            followers = {name: _rotated(ensemble, values) for name, values in followers.items()}
        kept = window.kept(ensemble, points) if solution.has_converged else range(0)
        *earlier, end = legs.ending(states, solution.shards, kept)
        _move_to(ensemble, end.shard.with_blocks(followers | window.holding(ensemble, earlier)))
        ensemble.weigh(log_density)

    def _inflated(
        self, ensemble: Ensemble, before: list[np.ndarray], solution: Solution
    ) -> list[np.ndarray]:
        """After surprising readings it gives back more, since the signal is about to be lost."""
        if self.inflation == 1 or ensemble.readings.repeats_a_time:
            return solution.states
        count = ensemble.readings.size
        usual = count + _SURPRISING * np.sqrt(2 * count)
        most = self.inflation * max(solution.surprise / usual, 1.0)
        inflated = []
        for old, new in zip(before, solution.states, strict=True):
            moments = ensemble.moments(new)
            variance = np.where(moments.variance > 0, moments.variance, np.inf)
            factor = np.sqrt(ensemble.moments(old).variance / variance).clip(1, most)
            inflated.append(moments.mean + factor * (new - moments.mean))
        return inflated

    def bound_to(self, problem: Problem) -> Self:
        system = problem.system
        changes: dict[str, object] = {}
        if self.rotate is None:
            has_more = system.fast or system.program or system.driving.members
            changes["rotate"] = not (has_more or system.bounds or system.slow.integers.size)
        if not self.half_width and (self.vertical_half_width or _is_vast(problem)):
            space = space_of(problem)
            usual = _USUAL_SPACINGS * space.spacing()
            changes["half_width"] = half_width_from_prior(problem, space, usual)
        return super().bound_to(problem).model_copy(update=changes)

    @property
    def kind_of_likelihood(self) -> Likelihood:
        return "composite" if self.half_width else "joint"

    def required_extensions(self) -> list[Extension]:
        return [Window(self.window)]

    def update_traits(self) -> UpdateTraits:
        return UpdateTraits(rotation=float(bool(self.rotate)))

    def working_values(self, problem: Problem) -> tuple[int, int]:
        return 0, 8 * self.particles * problem.observer.width

    def analysis_values(self, problem: Problem) -> int:
        return 8 * (self.window + 2) * problem.system.slow.size + 6 * problem.observer.width


def _is_vast(problem: Problem) -> bool:
    """Whether it has fields that its members cannot span, and that can be localized."""
    system = problem.system
    is_large = system.layout.is_gridded and system.slow.size >= problem.filter.particles
    return is_large and has_places(problem)


def _composite_density(ensemble: Ensemble) -> float:
    """Of the readings one by one, in logarithms."""
    total = ensemble.estimate()
    factor = ensemble.problem.variance_factor(total.state.ess)
    return composite_log_density(*innovations(total, ensemble.readings, factor))


def _followers(ensemble: Ensemble, transform: Transform) -> dict[str, np.ndarray]:
    """The blocks that no rerun changes, such as the states of a lag, after the update."""
    problem = ensemble.problem
    moving = {block.name for block in problem.moving_blocks}
    return {
        block.name: transform.applied(
            ensemble.shard.blocks[block.name], block.sites(problem.system.slow.size)
        )
        for block in problem.state.regressed
        if block.name not in moving
    }


def _move_to(ensemble: Ensemble, end: Shard) -> None:
    """The regressed blocks go through `move`, which keeps them within the bounds."""
    regressed = {block.name for block in ensemble.problem.state.regressed}
    others = {name: values for name, values in end.blocks.items() if name not in regressed}
    ensemble.shard = ensemble.shard.with_blocks(others)
    ensemble.move(end.slow, end.fast, moves.past_states(ensemble.problem, end))


def _rotated(ensemble: Ensemble, values: np.ndarray) -> np.ndarray:
    return rotated_across_ranks(ensemble.peers, ensemble.shard, values, ensemble.readings)
