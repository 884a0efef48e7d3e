"""A reconstruction of van Leeuwen's (2010) filter, which the HHPF paper calls PF.

Particles are nudged towards the observation late in the interval, and the last step is chosen so
that most end with the same weight. That step is not a draw from any proposal density, so the filter
is biased: it does not converge to the posterior as N grows.
"""

import math
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, NonNegativeFloat

from dask_hhpf.ensemble.gaussian import dot
from dask_hhpf.ensemble.importance import GlobalFilter, Scheme, require_linear_part
from dask_hhpf.ensemble.problem import Moved, Problem, Row, Shard, TwoPassFilter
from dask_hhpf.ensemble.trajectories import Journey
from dask_hhpf.filters.optimal import matrix_values
from dask_hhpf.kernels.products import multiply

_PERTURBATION = 1e-3  # Of the model's noise, in the last step.


class EqualWeights(GlobalFilter, TwoPassFilter):
    """Nudge with strength `nudging` after the share `nudging_start` of each interval, then give
    the best share `keep` of the particles equal weights and drop the rest."""

    method: ClassVar[str] = "equal-weights"
    has_likelihood: ClassVar[bool] = False

    nudging: NonNegativeFloat = 60.0  # b
    nudging_start: float = Field(default=0.6, ge=0, lt=1)  # τ₀
    keep: float = Field(default=0.8, gt=0, le=1)
    resampling: Scheme = "systematic"

    def _check(self, problem: Problem) -> None:
        require_linear_part(self, problem)
        observer = problem.observer
        if observer.function or observer.increments or not observer.is_gaussian:
            raise self._refuse(
                "a sensor function, increments or non-Gaussian errors",
                'Set filter.method to "optimal" or "local".',
            )

    def _working_values(self, problem: Problem) -> tuple[int, int]:
        return matrix_values(problem)

    def _resampling(self, ess: float, row: Row) -> Scheme | None:
        return self.resampling if row.present.size else None

    def _propagate(self, problem: Problem, shard: Shard, row: Row) -> Moved:
        journey = Journey(problem, shard, row)
        if not journey.can_steer:
            return journey.unsteered()
        reading, steps, start = journey.reading, journey.steps, self.nudging_start
        (matrix, transposed), error = reading.matrices(), reading.error()
        journey.coast(min(math.ceil(start * steps), steps - 1))
        prediction, noise = journey.predict()
        preview = journey.preview(journey.look_ahead(prediction), noise)
        while journey.done < steps - 1:
            strength = (
                self.nudging * math.expm1((journey.done / steps - start) / (1 - start)) / math.e
            )
            miss = reading.values - multiply(matrix, journey.slow)
            journey.steer(prediction, noise, strength * multiply(transposed, error.solve(miss)))
            prediction, noise = journey.predict()

        miss = reading.values - multiply(matrix, prediction.mean)
        solved = reading.innovation(prediction.noise).solve(miss)
        best_move = prediction.noise.times(multiply(transposed, solved))  # K d
        curvature = dot(error.solve(miss), multiply(matrix, best_move)) / 2  # a
        journey.land(prediction, prediction.mean + _PERTURBATION * noise)
        # The weight is now the highest that each particle can reach, by the whole move K d.
        return journey.finish(preview, -dot(miss, solved) / 2, (best_move, curvature))

    def _contribute(self, problem: Problem, moved: Moved, row: Row) -> np.ndarray:
        return moved.shard.log_weight

    def _combine(self, problem: Problem, parts: list[np.ndarray], row: Row) -> float:
        """The log-weight that the share `keep` of the live particles can reach."""
        best = np.sort(np.concatenate(parts))[::-1]
        alive = np.count_nonzero(best > -np.inf)
        return float(best[math.ceil(self.keep * alive * (1 - 1e-12)) - 1])

    def _update(self, problem: Problem, moved: Moved, combined: Any, row: Row) -> Moved:
        if moved.notes is None:
            return moved
        (best_move, curvature), shard = moved.notes, moved.shard
        surplus = shard.log_weight - combined
        kept = surplus >= 0
        # The log-weight after the move α K d lies a (1 - α)² below the highest.
        share = 1 - np.sqrt(np.where(kept & (curvature > 0), surplus / curvature, 0.0))
        slow = (shard.slow + share[:, None] * best_move).astype(shard.slow.dtype)
        log_weight = np.where(kept, combined, -np.inf)
        return moved._replace(shard=shard._replace(slow=slow, log_weight=log_weight), notes=None)
