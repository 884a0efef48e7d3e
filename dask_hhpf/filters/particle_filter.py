"""What the filters with one weight per particle share."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat

from dask_hhpf.analysis.resampling import Scheme
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem, UpdateTraits
from dask_hhpf.filters.jitter import MOST_VARIABLES, growing_noise, resample_apart


class ParticleFilter(Filter):
    """Resamples when the effective sample size falls under `resample_below` times N.

    With `rescue`, a row that collapses under a vague forecast is redone with that as a Gaussian.
    `jitter` scales a noise that parts the copies: by default 1 if the model has none, else 0.
    """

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

    def bound_to(self, problem: Problem) -> Self:
        super().bound_to(problem)
        is_small = problem.system.slow.size <= MOST_VARIABLES
        if self.jitter == "auto":
            return self.model_copy(
                update={"jitter": float(is_small and not problem.stepper.is_random)}
            )
        if self.jitter and not is_small:
            raise self.refusal(
                f"jitter on over {MOST_VARIABLES:,} variables", 'Set filter.method = "local".'
            )
        return self

    def update_traits(self) -> UpdateTraits:
        return UpdateTraits(jitters=bool(self.jitter), resample_below=self.resample_below)

    def is_degenerate(self, ensemble: Ensemble) -> bool:
        return ensemble.ess < self.degenerate_below()

    def degenerate_below(self) -> float:
        return self.resample_below * self.particles * (1 - 1e-12)
