"""The optimal proposal: draw the last step before an observation from p(x | previous x, y)."""

from typing import ClassVar

import numpy as np

from dask_hhpf.capabilities import BUILT_IN, Capabilities
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.filters.particle_filter import ParticleFilter
from dask_hhpf.filters.rescue import rescue
from dask_hhpf.filters.steering import matrix_values, steer_last_step
from dask_hhpf.kernels.products import multiply


class Optimal(ParticleFilter):
    """The paper's optimized HHPF, for sensors of the form H x + C."""

    method: ClassVar[str] = "optimal"
    capabilities: ClassVar[Capabilities] = BUILT_IN[method]

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.weigh(ensemble.propose(_proposal))
        if self.rescue:
            rescue(ensemble)
        self.renew(ensemble)

    def working_values(self, problem: Problem) -> tuple[int, int]:
        return matrix_values(problem)


def _proposal(paths: Trajectories) -> np.ndarray:
    """Steer the last step, and give the logarithm of each weight's factor."""
    readings = paths.readings
    if not paths.can_steer:
        paths.coast()
        return paths.log_weight()
    paths.coast(paths.steps - 1)
    prediction, noise = paths.predict()
    expected = paths.expect(prediction.mean, prediction.fast)
    seen_noise = paths.preview(expected, noise)
    if not readings.law.is_gaussian:
        steer_last_step(paths, prediction, noise, expected)
        return paths.log_weight()

    # x = F + β + Q Hᵀ S⁻¹ (d - Hβ - η) with η ~ N(0, R) has the law that the paper gives,
    # and needs no inverse of Q, which may be singular.
    matrix, transposed = readings.matrices(paths.slope)
    innovation = readings.innovation(prediction.noise, paths.slope, expected.unexplained)
    error = readings.error(expected.unexplained)
    miss = readings.residual(expected.mean)
    blur = error.colour(paths.stream("error").normal(*miss.shape))
    pull = multiply(transposed, innovation.solve(miss - seen_noise - blur))
    move = noise + prediction.noise.times(pull)
    paths.land(prediction, prediction.mean + move)
    if (
        readings.observer.function is None
        and readings.periods is None
        and not paths.stepper.system.bounds
    ):
        return innovation.log_density(miss)
    # C was taken at F, with no regard to angles or bounds. Trade for the true likelihood.
    assumed = error.log_density(miss - multiply(matrix, move))
    paths.log_ratio = innovation.log_density(miss) - assumed
    return paths.log_weight()
