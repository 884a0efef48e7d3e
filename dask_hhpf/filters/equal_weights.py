"""A reconstruction of van Leeuwen's (2010) filter, which the HHPF paper calls PF.

Particles are nudged towards the observation late in the interval, and the last step is chosen so
that most end with the same weight. That step is not a draw from any proposal density, so the filter
is biased: it does not converge to the posterior as N grows.
"""

import math
from typing import ClassVar

import numpy as np
from pydantic import Field, NonNegativeFloat

from dask_hhpf.analysis.gaussian import dot
from dask_hhpf.analysis.resampling import Scheme
from dask_hhpf.capabilities import BUILT_IN, Capabilities
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.filters.steering import matrix_values
from dask_hhpf.kernels.products import multiply

_PERTURBATION = 1e-3  # Of the model's noise, in the last step.


class EqualWeights(Filter):
    """Nudge with strength `nudging` after the share `nudging_start` of each interval, then give
    the best share `keep` of the particles equal weights and drop the rest."""

    method: ClassVar[str] = "equal-weights"
    capabilities: ClassVar[Capabilities] = BUILT_IN[method]

    nudging: NonNegativeFloat = 60.0  # b
    nudging_start: float = Field(default=0.6, ge=0, lt=1)  # τ₀
    keep: float = Field(default=0.8, gt=0, le=1)
    resampling: Scheme = "systematic"

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        if readings.size and ensemble.problem.stepper.cut(readings.row.interval)[0]:
            self._equalise(ensemble, ensemble.propose(self._proposal))
        else:
            ensemble.forecast()
            ensemble.weigh(ensemble.log_likelihood())
        if not readings.size:
            return
        tells_nothing = self.keep < 1 and ensemble.ess > ensemble.size * (1 - 1e-12)
        if not tells_nothing:
            ensemble.resample(self.resampling)

    def _proposal(self, paths: Trajectories) -> np.ndarray:
        """Per particle: the highest log-weight that it can reach, a, and the move K d there."""
        readings = paths.readings
        steps = paths.steps
        start = self.nudging_start
        matrix, transposed = readings.matrices()
        error = readings.error()
        paths.coast(min(math.ceil(start * steps), steps - 1))
        prediction, noise = paths.predict()
        paths.preview(paths.look_ahead(prediction), noise)
        while paths.done < steps - 1:
            share = (paths.done / steps - start) / (1 - start)
            strength = self.nudging * math.expm1(share) / math.e
            miss = readings.residual(multiply(matrix, paths.slow))
            paths.steer(prediction, noise, strength * multiply(transposed, error.solve(miss)))
            prediction, noise = paths.predict()

        miss = readings.residual(multiply(matrix, prediction.mean))
        solved = readings.innovation(prediction.noise).solve(miss)
        best_move = prediction.noise.times(multiply(transposed, solved))
        curvature = dot(error.solve(miss), multiply(matrix, best_move)) / 2
        paths.land(prediction, prediction.mean + _PERTURBATION * noise)
        return np.column_stack([paths.log_ratio - dot(miss, solved) / 2, curvature, best_move])

    def _equalise(self, ensemble: Ensemble, proposed: np.ndarray) -> None:
        factor = proposed[:, 0]
        curvature = proposed[:, 1]
        best_move = proposed[:, 2:]
        highest = ensemble.log_weight + factor
        surplus = highest - ensemble.peers.reduce(highest, np.concatenate, self._target)
        kept = surplus >= 0
        # The log-weight after the move α K d lies a (1 - α)² below the highest.
        share = 1 - np.sqrt(np.where(kept & (curvature > 0), surplus / curvature, 0.0))
        ensemble.move(ensemble.slow + share[:, None] * best_move)
        # The others are dropped. A factor that is NaN stays so, and counts its particle as dead.
        ensemble.weigh(np.where(kept, -ensemble.log_weight, factor - np.inf))

    def _target(self, highest: np.ndarray) -> float:
        """The log-weight that the share `keep` of the live particles can reach."""
        best = np.sort(highest[np.isfinite(highest)])[::-1]
        return (
            float(best[math.ceil(self.keep * len(best) * (1 - 1e-12)) - 1]) if len(best) else np.inf
        )

    def working_values(self, problem: Problem) -> tuple[int, int]:
        return matrix_values(problem)
