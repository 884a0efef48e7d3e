"""What the filters with one weight per particle share: their settings, and steering by a sensor."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat

from dask_hhpf.analysis.gaussian import Gaussian
from dask_hhpf.analysis.resampling import Scheme
from dask_hhpf.dynamics.base import Prediction
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Filter, Problem
from dask_hhpf.ensemble.readings import Predicted, Readings
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.filters.jitter import MOST_VARIABLES, growing_noise, resample_apart
from dask_hhpf.kernels.products import multiply


class ParticleFilter(Filter):
    """Resamples when the effective sample size falls under `resample_below` times N.

    With `rescue`, a row that collapses under a vague forecast is redone with that as a Gaussian.
    `jitter` scales a noise that parts the copies: by default 1 if the model has none, else 0.
    """

    weighs_paths: ClassVar[bool] = True

    resample_below: float = Field(default=0.5, ge=0, le=1)
    resampling: Scheme = "systematic"
    rescue: bool = True
    jitter: NonNegativeFloat | bool | Literal["auto", "lyapunov"] = "auto"

    def renew(self, ensemble: Ensemble) -> None:
        """Resample if the weights call for it, and keep the copies apart."""
        noise = growing_noise(ensemble) if self.jitter == "lyapunov" else None
        if self.is_degenerate(ensemble):
            if self.jitter and not isinstance(self.jitter, str):
                resample_apart(ensemble, self.resampling, float(self.jitter))
            else:
                ensemble.resample(self.resampling)
        if noise is not None:
            ensemble.nudge(ensemble.slow + noise)

    def bound_to(self, problem: Problem) -> Filter:
        is_small = problem.stepper.system.slow.size <= MOST_VARIABLES
        if self.jitter == "auto":
            return self.model_copy(
                update={"jitter": float(is_small and not problem.stepper.is_random)}
            )
        if self.jitter and not is_small:
            raise self.refusal(
                f"jitter on over {MOST_VARIABLES:,} variables", 'Set filter.method = "local".'
            )
        return self

    def is_degenerate(self, ensemble: Ensemble) -> bool:
        return ensemble.ess < self.resample_below * self.particles * (1 - 1e-12)


def require_linear_part(problem: Problem) -> None:
    if not problem.observer.is_additive:
        raise problem.filter.refusal(
            "a sensor whose error is not added to its value",
            'Set filter.method to "direct" or "local".',
        )
    if not problem.observer.is_linear:
        raise problem.filter.refusal(
            "a nonlinear sensor",
            'Set filter.method to "local", "direct", "enkf" or "letkf", or give the linear part as '
            "sensor.matrix and the rest as sensor.function.",
        )


def require_look_ahead(problem: Problem) -> None:
    if problem.stepper.system.slow.may_draw:
        raise problem.filter.refusal(
            "a program or a step that draws, since it needs a forecast without noise",
            'Set filter.method to "optimal" or "direct".',
        )


def steer_last_step(
    paths: Trajectories, prediction: Prediction, noise: np.ndarray, expected: Predicted
) -> None:
    """Shift the last step by Q Hᵀ S⁻¹ d and leave its noise as it is."""
    readings = paths.readings
    innovation = readings.innovation(prediction.noise, paths.slope, expected.unexplained)
    miss = trusted_miss(readings, expected, innovation)
    pull = multiply(readings.matrices(paths.slope)[1], innovation.solve(miss))
    paths.steer(prediction, noise, pull)


def trusted_miss(readings: Readings, expected: Predicted, innovation: Gaussian) -> np.ndarray:
    """d = y - expected. If errors are not Gaussian, an entry pulls less the further out it is."""
    miss = readings.residual(expected.mean)
    if readings.observer.is_gaussian:
        return miss
    variance = np.diagonal(innovation.covariance, axis1=-2, axis2=-1)
    return miss / np.maximum(1.0, miss**2 / (4 * variance))


def matrix_values(problem: Problem) -> tuple[int, int]:
    """Matrices in observation space: one set for all, or one per particle."""
    observer, slow = problem.observer, problem.stepper.system.slow
    size = 8 * observer.width * max(observer.width, slow.size)
    own = slow.diffusion or (observer.function and observer.function.reads_fast)
    return size if own else 0, size
