"""The ensemble Kalman filter, with perturbed observations or as a square-root filter."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dask_hhpf.capabilities import BUILT_IN, Capabilities
from dask_hhpf.ensemble.estimate import error_variance
from dask_hhpf.ensemble.extension import Extension
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem, UpdateTraits
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regroup import rotated_across_ranks
from dask_hhpf.extensions.adaptive_inflation import AdaptiveInflation, global_factor
from dask_hhpf.filters.enkf import updates
from dask_hhpf.filters.inflation import Inflation


class EnKF(Filter):
    """`inflation` multiplies the anomalies after each update, up to the forecast's spread.

    With `rotate`, a random rotation of the anomalies follows, which keeps stray members in.
    """

    method: ClassVar[str] = "enkf"
    capabilities: ClassVar[Capabilities] = BUILT_IN[method]

    particles: int = Field(default=100, ge=2)
    update: Literal["perturbed", "square-root"] = "perturbed"
    inflation: Inflation = 1.0
    rotate: bool = False

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        if not readings.size:
            return
        total = ensemble.estimate()
        ess = total.state.ess
        if not ess > 1:
            return
        miss = readings.residual(total.predicted.mean[: readings.size])
        error = error_variance(readings, total.predicted.mean)
        if self.inflation == "adaptive":
            spread = ess / (ess - 1) * total.predicted.variance[: readings.size]
            factor = global_factor(ensemble, miss, spread, error)
        else:
            factor = self.inflation

        # One vector holds the slow state, the fast one if that is estimated, and any past ones.
        slow = ensemble.slow
        fast = ensemble.shard.fast[:, 0] if ensemble.problem.stepper.estimates_fast else slow[:, :0]
        state = np.hstack([slow, fast, ensemble.past])
        present = slow.shape[1] + fast.shape[1]
        inflation = np.ones(state.shape[1])
        if not readings.repeats_a_time:  # Only the first of the rows at one time inflates.
            inflation[:present] = factor

        # Both ways give one answer. Each costs the cube of the smaller number.
        analyse = updates.among_members if readings.size > ensemble.size else updates.among_readings
        state, log_density = analyse(
            ensemble, state, miss, error, inflation, self.update == "perturbed"
        )
        if self.rotate:
            state = rotated_across_ranks(ensemble.peers, ensemble.shard, state, readings)
        slow, fast, past = np.split(state, [slow.shape[1], present], axis=1)
        ensemble.move(slow, fast[:, None] if fast.size else None, past)
        ensemble.weigh(log_density)

    def required_extensions(self) -> list[Extension]:
        return [AdaptiveInflation(is_localized=False)] if self.inflation == "adaptive" else []

    def update_traits(self) -> UpdateTraits:
        return UpdateTraits(float(self.rotate), perturbs_readings=self.update == "perturbed")

    def working_values(self, problem: Problem) -> tuple[int, int]:
        width = problem.observer.width
        if width > self.particles:
            return 0, 6 * self.particles * (width + self.particles)
        matrices = 4 * self.particles.bit_length() + 8
        return 0, matrices * _joint_size(problem) * width

    def analysis_values(self, problem: Problem) -> int:
        return 4 * _joint_size(problem)


def _joint_size(problem: Problem) -> int:
    system = problem.system
    fast = system.fast_size if problem.stepper.estimates_fast else 0
    past = sum(block.size for block in problem.state.regressed)
    return system.slow.size + fast + past + problem.observer.width
