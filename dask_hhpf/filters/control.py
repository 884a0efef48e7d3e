"""The stochastic optimal control proposal, over the whole gap between observations.

The control that minimises the paper's cost, with M the model's tangent from the step's end to the
observation, is u = Q (HM)ᵀ S⁻¹ (y - H forecast), where S is R plus HM Q (HM)ᵀ summed over the steps
still to come. With one step it is the paper's u. Each particle makes its own forecast; the tangents
are shared, taken along the forecast of the last estimate. The weights are exact whatever u is.
"""

from typing import ClassVar

import numpy as np

from dask_hhpf.dynamics.solver import Task
from dask_hhpf.filters.base import Moved, Problem, Row, Shard
from dask_hhpf.filters.gaussian import Gaussian
from dask_hhpf.filters.journey import Journey
from dask_hhpf.filters.optimal import matrix_values, steer_last_step, trusted_miss
from dask_hhpf.filters.weighting import ParticleFilter, require_linear_part
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream


class Control(ParticleFilter):
    """Steer every step towards the next observation, with exact importance weights."""

    method: ClassVar[str] = "control"
    needs_centre: ClassVar[bool] = True

    def _check(self, problem: Problem) -> None:
        require_linear_part(self, problem)
        if problem.observer.increments:
            raise self._refuse("increments", 'Set filter.method = "optimal".')

    def _working_values(self, problem: Problem) -> tuple[int, int]:
        own, shared = matrix_values(problem)
        return own, shared + 8 * problem.stepper.system.slow.size**2

    def _propagate(self, problem: Problem, shard: Shard, row: Row) -> Moved:
        journey = Journey(problem, shard, row)
        if not journey.can_steer:
            return journey.unsteered()
        guides = problem.remember("guides", row.number, lambda: _guides(journey, row))
        preview = None
        for guide in [*guides, None]:
            prediction, noise = journey.predict()
            expected = journey.look_ahead(prediction)
            preview = preview or journey.preview(expected, noise)
            if guide is None:
                steer_last_step(journey, prediction, noise, expected)
            else:
                tangent, innovation = guide
                miss = trusted_miss(journey, expected[0], innovation)
                journey.steer(prediction, noise, multiply(tangent.T, innovation.solve(miss)))
        return journey.weighed(preview)


def _guides(journey: Journey, row: Row) -> list[tuple[np.ndarray, Gaussian]]:
    """HM and S for each step but the last."""
    stepper, step, reading = journey.stepper, journey.step, journey.reading
    if journey.steps == 1:
        return []
    frozen, task = stepper.typical_fast(), Task(slow_step=step)
    state = np.asarray(row.centre, np.float64)
    size, jacobians = len(state), []
    noise = stepper.noise_at(state[None], frozen, step, 0)
    relative = np.finfo(stepper.dtype).eps ** 0.4
    for _ in range(journey.steps):
        nudges = relative * (np.abs(state) + (np.abs(state).mean() or 1.0))
        states = np.vstack([state + np.diag(nudges), state])
        moved = stepper.solver.solve(task, states, frozen, Stream(0)).slow.astype(np.float64)
        jacobians.append(((moved[:size] - moved[size]) / nudges[:, None]).T)
        state = moved[size]

    def spread(tangent: np.ndarray) -> np.ndarray:
        return noise.project(tangent).reshape(len(tangent), -1)

    tangent = reading.matrices()[0].toarray()
    covariance, guides = reading.covariance() + spread(tangent), []
    for jacobian in reversed(jacobians[1:]):
        tangent = tangent @ jacobian
        if not np.abs(tangent).max() < 1e6:  # The forecast has blown up: steer no earlier.
            tangent = np.zeros_like(tangent)
        covariance = covariance + spread(tangent)
        guides.append((tangent, Gaussian(covariance)))
    return guides[::-1]
