"""The localized particle filter: each variable has its own weights, from nearby observations."""

import logging
from typing import Any, ClassVar

import numpy as np

from dask_hhpf.ensemble.problem import Moved, Problem, Row, Shard
from dask_hhpf.ensemble.regions import LocalizedFilter, Piece, Update, without
from dask_hhpf.ensemble.rescue import VAGUE, Rescued, collapsed_below, thin_below
from dask_hhpf.ensemble.trajectories import Journey
from dask_hhpf.filters.letkf import kalman_update
from dask_hhpf.kernels.localized import transport
from dask_hhpf.kernels.rowwise import centred


class Local(LocalizedFilter):
    """Weigh each variable by tapered log-likelihoods, then move the particles to equal weights.

    The move keeps each particle's rank in every variable, so fields stay smooth and a particle's
    fast state, which is left as it is, stays close to equilibrium with its slow state. With
    `rescue`, a variable whose weights collapse gets the LETKF's update instead.
    """

    method: ClassVar[str] = "local"

    rescue: bool = True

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
        broken = ~(values < np.inf).all(axis=1) & (moved.shard.log_weight > -np.inf)
        return moved._replace(notes=densities, dead=moved.dead + int(broken.sum()))

    def _update(self, problem: Problem, live: Piece, row: Row, tapers: Any) -> Update:
        x = np.ascontiguousarray(live.slow.T, np.float64)
        densities: Any = live.log_densities
        impossible, inflation = densities.max(axis=0) == -np.inf, row.inflation(self.inflation)
        row = row._replace(values=np.where(impossible, np.nan, row.values))
        near = without(tapers, np.isnan(row.values))
        slow, ess = transport(x, np.argsort(x, axis=1), densities.T, *near, inflation)
        redo, rescued = np.zeros(len(ess), bool), Rescued.NO
        # Nothing says that the variance describes a law of the user's own.
        if self.rescue and not callable(problem.observer.error):
            redo = _collapsed(live, row, tapers, ess)
        if redo.any():
            slow[redo] = kalman_update(live._replace(slow=x[redo].T), row, tapers[redo], inflation)
            rescued = Rescued.YES if problem.observer.function is None else Rescued.ROUGHLY
        least = 0.0 if impossible.any() else ess[~redo].min(initial=len(live.slow))
        return Update(slow, ess, least, rescued)


def _collapsed(live: Piece, row: Row, tapers: Any, ess: np.ndarray) -> np.ndarray:
    """The variables with too few particles left, or with few and a vague forecast nearby."""
    count = len(live.slow)
    thin = ess < thin_below(count)
    if not thin.any():
        return thin
    vagueness = tapers @ np.nan_to_num(centred(live.predicted)[1] / row.variance)
    return (ess < collapsed_below(count)) | (thin & (vagueness > VAGUE))
