"""The localized particle filter: each variable has its own weights, from nearby observations."""

from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat

from dask_hhpf.ensemble.localization import LocalizedFilter, compressed
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Filter, Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regions import Region
from dask_hhpf.ensemble.rotation import rotated
from dask_hhpf.filters import letkf
from dask_hhpf.filters.rescue import VAGUE, Rescued, collapsed_below, thin_below
from dask_hhpf.kernels.localized import reweigh, transport
from dask_hhpf.kernels.rowwise import centred

_INFLATION_WITHOUT_NOISE = 1.05
_SHARE_FOR_FIELDS = 0.9  # They have too many readings within reach for weights alone.


class Local(LocalizedFilter):
    """Weigh each variable by tapered log-likelihoods, then move the particles to equal weights.

    The move keeps each particle's rank in every variable, or for fields is linear, so a particle's
    fast state, which is left as it is, stays close to equilibrium with its slow state. With
    `rescue`, a variable whose weights collapse gets the LETKF's update instead. An LETKF step takes
    `kalman_share` of the likelihood. `jitter` rotates the anomalies, by default without noise.
    """

    method: ClassVar[str] = "local"

    rescue: bool = True
    jitter: NonNegativeFloat | bool | Literal["auto", "lyapunov"] = "auto"
    kalman_share: float | None = Field(default=None, ge=0, le=1)

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        reach: dict[str, Any] = {
            "half_width": self.half_width,
            "vertical_half_width": self.vertical_half_width,
        }
        # A Kalman step cannot use a limit.
        share = self.kalman_share if self.kalman_share and readings.censored is None else 0.0
        is_gaussian = readings.observer.is_gaussian and readings.censored is None
        if share < 1 or not is_gaussian:
            densities = readings.log_densities(ensemble.latest.predicted, ensemble.shard.first)
            defined = densities < np.inf
            own = np.where(defined, densities, -np.inf)
        if readings.size and not is_gaussian:
            ensemble.recorded["log_likelihood"] = _predictive(ensemble, own) + readings.log_jacobian
        if share < 1:
            ensemble.count_as_dead(np.count_nonzero(defined, axis=1) < readings.size)
            ensemble.update_regions(
                lambda region: self._weighed(region, readings, 1 - share),
                carry=(1 - share) * own,
                **reach,
            )
        if 0 < share < 1:
            ensemble.sense_again()
        if share:
            ensemble.update_regions(lambda region: self._kalman(region, readings, share), **reach)

    def _weighed(self, region: Region, readings: Readings, share: float) -> np.ndarray:
        if region.is_past and not readings.observer.own_law and readings.censored is None:
            # The sampling error of weights would add up over the lag.
            return self._kalman(region, readings, share, is_final=share == 1)
        densities, inflation = region.carried, self.inflation_in(region, readings) ** share
        possible = densities.max(axis=0) > -np.inf
        if not possible.all():  # A reading that no particle can explain is left out.
            region.tapers = region.tapers.multiply(possible).tocsr()
            region.tapers.eliminate_zeros()
        x, tapers = np.ascontiguousarray(region.slow.T, np.float64), compressed(region.tapers)
        if readings.problem.stepper.system.fields:
            slow, region.ess = reweigh(x, densities.T, *tapers, inflation)
        else:
            slow, region.ess = transport(x, np.argsort(x, axis=1), densities.T, *tapers, inflation)

        redo, observer = np.zeros(len(x), bool), readings.observer
        # Nothing says that the variance describes a law of the user's own, and a limit has none.
        if self.rescue and not observer.own_law and readings.censored is None:
            redo = _collapsed(replace(region, variance=region.variance / share))
        if redo.any():
            part = replace(
                region, slow=x[redo].T, tapers=region.tapers[redo], variance=region.variance / share
            )
            slow[redo] = letkf.analysis(part, inflation[redo]).T
            is_exact = observer.function is None and observer.is_additive
            region.rescued = Rescued.YES if is_exact else Rescued.ROUGHLY
        region.least_ess = region.ess[~redo].min(initial=x.shape[1]) if possible.all() else 0.0
        return rotated(slow.T, readings) if self.jitter and share == 1 else slow.T

    def _kalman(
        self, region: Region, readings: Readings, share: float, is_final: bool = True
    ) -> np.ndarray:
        predicted, spread, _ = centred(region.predicted)
        variance = readings.effective_variance(region.values - predicted, spread, region.variance)
        inflation = self.inflation_in(region, readings) ** share
        slow = letkf.analysis(replace(region, variance=variance / share), inflation)
        return rotated(slow, readings) if self.jitter and is_final else slow

    @property
    def rotates(self) -> bool:
        return bool(self.jitter)

    def usual_half_width(self) -> float:
        if self.particles < 50:  # Fewer particles bear fewer observations.
            return 2.5
        return 4.0 if self.jitter else 3.0

    def bound_to(self, problem: Problem) -> Filter:
        observer, share = problem.observer, self.kalman_share
        if self.jitter == "lyapunov":
            raise self.refusal('jitter = "lyapunov"', "Leave filter.jitter unset, for a rotation.")
        has_variance = not (observer.likelihood and np.isnan(observer.variance).any())
        if share and not has_variance:
            raise self.refusal(
                "sensor.likelihood in a Kalman step",
                "Give sensor.variance too, or set filter.kalman_share = 0.",
            )
        if share is None:
            share = (
                _SHARE_FOR_FIELDS if problem.stepper.system.fields and not observer.own_law else 0.0
            )
        jitter = float(
            not problem.stepper.is_random if self.jitter == "auto" else bool(self.jitter)
        )
        settled: dict[str, Any] = {"kalman_share": share, "jitter": jitter}
        if jitter and "inflation" not in self.model_fields_set:
            settled["inflation"] = _INFLATION_WITHOUT_NOISE
        return LocalizedFilter.bound_to(self.model_copy(update=settled), problem)


def _predictive(ensemble: Ensemble, densities: np.ndarray) -> float:
    """The sum over the readings of each one's own log-density under the forecast."""
    densities = np.where(ensemble.log_weight[:, None] > -np.inf, densities, -np.inf)
    peak = ensemble.peers.reduce(
        densities.max(axis=0), lambda parts: np.max(parts, axis=0), np.array
    )
    return float(np.sum(peak + np.log(ensemble.mean(np.exp(densities - np.maximum(peak, -1e300))))))


def _collapsed(region: Region) -> np.ndarray:
    """The variables with too few particles left, or with few and a vague forecast nearby."""
    count = len(region.slow)
    thin = region.ess < thin_below(count)
    if not thin.any():
        return thin
    vagueness = region.tapers @ (centred(region.predicted)[1] / region.variance)
    return (region.ess < collapsed_below(count)) | (thin & (vagueness > VAGUE))
