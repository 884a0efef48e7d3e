"""The stochastic optimal control proposal, over the whole gap between observations.

The control that minimises the paper's cost, with M the model's tangent from the step's end to the
observation, is u = Q (HM)ᵀ S⁻¹ (y - H forecast), where S is R plus HM Q (HM)ᵀ summed over the steps
still to come. With one step it is the paper's u. Each particle makes its own forecast; the tangents
are shared, taken along the forecast of the last estimate. The weights are exact whatever u is.
"""

from typing import ClassVar

import numpy as np

from dask_hhpf.analysis.gaussian import Gaussian
from dask_hhpf.capabilities import BUILT_IN, Capabilities
from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.dynamics.full import ExactStepper
from dask_hhpf.dynamics.noise import Noise
from dask_hhpf.dynamics.solver import Task
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.trajectories import Trajectories, has_aim
from dask_hhpf.filters.particle_filter import ParticleFilter
from dask_hhpf.filters.rescue import rescue
from dask_hhpf.filters.steering import matrix_values, steer_last_step, trusted_miss
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream

_SCOUTS = 8
_NUDGE = 0.003  # Of the scouts' range.
_BLOWN_UP = 1e6  # Times the spread of a reading one step ahead.


class Control(ParticleFilter):
    """Steer every step towards the next observation, with exact importance weights."""

    method: ClassVar[str] = "control"
    capabilities: ClassVar[Capabilities] = BUILT_IN[method]

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        guides = _guides(readings, ensemble.centre)
        ensemble.weigh(ensemble.propose(lambda paths: _proposal(paths, guides)))
        if self.rescue:
            rescue(ensemble)
        self.renew(ensemble)

    def working_values(self, problem: Problem) -> tuple[int, int]:
        per_particle, shared = matrix_values(problem)
        return per_particle, shared + 8 * problem.system.slow.size**2


def _proposal(paths: Trajectories, guides: list[tuple[np.ndarray, Gaussian]]) -> np.ndarray:
    """Steer every step, and give the logarithm of each weight's factor."""
    if not paths.can_steer:
        paths.coast()
        return paths.log_weight()
    for guide in [*guides, None]:
        prediction, noise = paths.predict()
        expected = paths.look_ahead(prediction)
        if not paths.done:
            paths.preview(expected, noise)
        if guide is None:
            steer_last_step(paths, prediction, noise, expected)
        else:
            tangent, innovation = guide
            miss = trusted_miss(paths.readings, expected, innovation)
            paths.steer(prediction, noise, multiply(tangent.T, innovation.solve(miss)))
    return paths.log_weight()


def _guides(readings: Readings, centre: np.ndarray) -> list[tuple[np.ndarray, Gaussian]]:
    """HM and S for each step but the last."""
    stepper = readings.problem.stepper.at(readings.row.time - readings.row.interval)
    steps, step = stepper.cut(readings.row.interval)
    if steps <= 1 or not has_aim(readings):
        return []
    centre = np.asarray(centre, np.float64)
    frozen = stepper.typical_fast()
    noise = stepper.noise_at(centre[None], frozen, step, 0)
    last_noise = stepper.noise_at(centre[None], frozen, stepper.late_share * step, 0)

    def spread(noise: Noise, tangent: np.ndarray) -> np.ndarray:
        return noise.project(tangent).reshape(len(tangent), -1)

    tangent = readings.matrices()[0].toarray()
    covariance = readings.covariance() + spread(last_noise, tangent)
    guides = []
    limit = _BLOWN_UP**2 * covariance.diagonal()
    for jacobian in reversed(_jacobians(stepper, centre, step, steps)[1:]):
        tangent = tangent @ jacobian
        added = spread(noise, tangent)
        if not (added.diagonal() < limit).all():  # The forecast has blown up: steer no earlier.
            tangent = np.zeros_like(tangent)
            added = np.zeros_like(added)
        covariance = covariance + added
        guides.append((tangent, Gaussian(covariance)))
    return guides[::-1]


def _jacobians(stepper: Stepper, state: np.ndarray, step: float, count: int) -> list[np.ndarray]:
    """The tangent of each step along the noiseless forecast from `state`."""
    if isinstance(stepper, ExactStepper):
        return [stepper.transitions.matrix(step)] * count
    frozen = stepper.typical_fast()
    size = len(state)
    # How far the noise moves each variable is a yardstick that no unit, origin or prior affects.
    free = Task(count, step, stepper.noise_inflation)
    ends = stepper.solver.solve(free, np.tile(state, (_SCOUTS, 1)), frozen, Stream(0)).slow
    ends = ends[np.isfinite(ends).all(axis=1)]
    reach = np.ptp(ends, axis=0) if len(ends) else 0.0
    state = state.astype(stepper.dtype)
    jacobians = []
    for index in range(count):
        solve = stepper.at(stepper.solver.time + index * step).solver.solve
        nudged = state + np.maximum(_NUDGE * reach, 64 * np.spacing(np.abs(state)))
        states = np.vstack([np.where(np.eye(size, dtype=bool), nudged, state), state])
        moved = solve(Task(slow_step=step), states, frozen, Stream(0)).slow
        changes = (moved[:size] - moved[size]).astype(np.float64)
        jacobians.append(changes.T / (nudged - state))
        state = moved[size]
    return jacobians
