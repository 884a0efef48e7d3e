"""The localized particle filter: each variable has its own weights, from nearby observations."""

import logging
from typing import Any, ClassVar

import numpy as np

from dask_hhpf.filters.base import Moved, Problem, Row, Shard
from dask_hhpf.filters.journey import Journey
from dask_hhpf.filters.spatial import LocalizedFilter, Piece
from dask_hhpf.kernels.local import transport


class Local(LocalizedFilter):
    """Weigh each variable by tapered log-likelihoods, then move the particles to equal weights.

    The move keeps each particle's rank in every variable, so fields stay smooth and a particle's
    fast state, which is left as it is, stays close to equilibrium with its slow state.
    """

    method: ClassVar[str] = "local"

    def _usual_half_width(self) -> float:
        return 3.0 if self.particles >= 50 else 2.5  # Fewer particles bear fewer observations.

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if not problem.stepper.system.slow.has_noise:
            logging.getLogger("dask_hhpf").warning(
                "The local filter needs noise to keep its particles apart, and the model has none. "
                "Give it a small model.noise_covariance, which `dask-hhpf tune` can then scale, "
                'or set filter.method = "letkf".'
            )

    def _propagate(self, problem: Problem, shard: Shard, row: Row) -> Moved:
        journey = Journey(problem, shard, row)
        moved, reading = journey.unweighed(), journey.reading
        densities = np.zeros_like(moved.predicted)
        values = reading.log_densities(moved.predicted, moved.unexplained, shard.first)
        densities[:, reading.present] = np.where(values < np.inf, values, -np.inf)
        return moved._replace(notes=densities)

    def _update(self, live: Piece, row: Row, tapers: Any) -> tuple[np.ndarray, np.ndarray]:
        x = np.ascontiguousarray(live.slow.T, np.float64)
        densities: Any = live.log_densities
        return transport(x, np.argsort(x, axis=1), densities.T, *tapers, self.inflation)
