"""The localized particle filter: each variable has its own weights, from nearby observations."""

import logging
from dataclasses import replace
from typing import ClassVar

import numpy as np

from dask_hhpf.ensemble.localization import LocalizedFilter, compressed
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Filter, Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regions import Region
from dask_hhpf.ensemble.rescue import VAGUE, Rescued, collapsed_below, thin_below
from dask_hhpf.filters import letkf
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

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        densities = readings.log_densities(ensemble.latest.predicted, ensemble.shard.first)
        defined = densities < np.inf
        ensemble.count_as_dead(np.count_nonzero(defined, axis=1) < readings.size)
        ensemble.update_regions(
            lambda region: self._analysis(region, readings),
            self.half_width,
            carry=np.where(defined, densities, -np.inf),
            vertical_half_width=self.vertical_half_width,
        )

    def _analysis(self, region: Region, readings: Readings) -> np.ndarray:
        inflation, densities = readings.inflation(self.inflation), region.carried
        possible = densities.max(axis=0) > -np.inf
        if not possible.all():  # A reading that no particle can explain is left out.
            region.tapers = region.tapers.multiply(possible).tocsr()
            region.tapers.eliminate_zeros()
        x = np.ascontiguousarray(region.slow.T, np.float64)
        order, tapers = np.argsort(x, axis=1), compressed(region.tapers)
        slow, region.ess = transport(x, order, densities.T, *tapers, inflation)

        redo = np.zeros(len(x), bool)
        # Nothing says that the variance describes a law of the user's own, and a limit has none.
        if self.rescue and not readings.observer.own_law and readings.censored is None:
            redo = _collapsed(region)
        if redo.any():
            part = replace(region, slow=x[redo].T, tapers=region.tapers[redo])
            slow[redo] = letkf.analysis(part, inflation).T
            region.rescued = (
                Rescued.YES
                if readings.observer.function is None and readings.observer.is_additive
                else Rescued.ROUGHLY
            )
        region.least_ess = region.ess[~redo].min(initial=x.shape[1]) if possible.all() else 0.0
        return slow.T

    def usual_half_width(self) -> float:
        return 3.0 if self.particles >= 50 else 2.5  # Fewer particles bear fewer observations.

    def bound_to(self, problem: Problem) -> Filter:
        bound = super().bound_to(problem)
        if not ((slow := problem.stepper.system.slow).has_noise or slow.may_draw):
            logging.getLogger("dask_hhpf").warning(
                "The local filter needs noise to keep its particles apart, and the model has none. "
                "Give it a small model.noise_covariance, which `dask-hhpf tune` can then scale, "
                'or set filter.method = "letkf".'
            )
        return bound


def _collapsed(region: Region) -> np.ndarray:
    """The variables with too few particles left, or with few and a vague forecast nearby."""
    count = len(region.slow)
    thin = region.ess < thin_below(count)
    if not thin.any():
        return thin
    vagueness = region.tapers @ (centred(region.predicted)[1] / region.variance)
    return (region.ess < collapsed_below(count)) | (thin & (vagueness > VAGUE))
