"""The ensemble Kalman filter, with perturbed observations or as a square-root filter."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dask_hhpf.analysis.inflation import Inflation, adapted, factor_of
from dask_hhpf.ensemble.estimate import innovation_variance
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Filter, Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.filters.enkf import updates


class EnKF(Filter):
    """`inflation` multiplies the anomalies after each update, up to the forecast's spread.

    With `rotate`, a random rotation of the anomalies follows, which keeps stray members in.
    """

    method: ClassVar[str] = "enkf"
    uses_error_law: ClassVar[bool] = False
    unbiased_variance: ClassVar[bool] = True

    particles: int = Field(default=100, ge=2)
    update: Literal["perturbed", "square-root"] = "perturbed"
    inflation: Inflation = 1.0
    rotate: bool = False

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        excess = float(ensemble.shard.extra[0, 0]) if self.adapts_inflation else 0.0
        ensemble.recorded["inflation"] = factor_of(excess)
        if not readings.size or not (total := ensemble.estimate()).state.ess > 1:
            return
        sensed, bias = total.predicted, total.state.ess / (total.state.ess - 1)
        miss = readings.residual(sensed.mean[: readings.size])
        error = innovation_variance(readings.variance, sensed.mean, np.zeros(readings.size))

        most = self.inflation
        if self.adapts_inflation:
            spread = bias * sensed.variance[: readings.size]
            excess = adapted(excess, np.ones(readings.size), miss, spread, error)
            ensemble.shard = ensemble.shard.with_extra(ensemble.problem.extra.inflation, excess)
            most = ensemble.recorded["inflation"] = factor_of(excess)
        state = ensemble.whole_state()
        inflation = np.ones(state.shape[1])
        inflation[: state.shape[1] - ensemble.past.shape[1]] = readings.inflation(most)

        # Both ways give one answer. Each costs the cube of the smaller number.
        analyse = updates.among_members if readings.size > ensemble.size else updates.among_readings
        state, log_density = analyse(
            ensemble, state, miss, error, inflation, self.update == "perturbed"
        )
        ensemble.move_whole_state(ensemble.rotated(state) if self.rotate else state)
        ensemble.weigh(log_density)

    def working_values(self, problem: Problem) -> tuple[int, int]:
        width, matrices = problem.observer.width, 4 * self.particles.bit_length() + 8
        if width > self.particles:
            return 0, 6 * self.particles * (width + self.particles)
        return 0, matrices * _joint_size(problem) * width

    def analysis_values(self, problem: Problem) -> int:
        return 4 * _joint_size(problem)


def _joint_size(problem: Problem) -> int:
    stepper = problem.stepper
    state = (
        stepper.system.slow.size * (1 + problem.lag)
        + stepper.system.fast_size * stepper.tracks_fast
    )
    return state + problem.observer.width
