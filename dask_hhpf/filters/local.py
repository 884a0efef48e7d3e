"""The localized particle filter: each variable has its own weights, from nearby observations."""

import logging
from dataclasses import replace
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat

from dask_hhpf.analysis.resampling import collapsed_below
from dask_hhpf.capabilities import BUILT_IN, Capabilities
from dask_hhpf.ensemble.localization import compressed
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem, UpdateTraits
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regions import Region
from dask_hhpf.ensemble.regroup import rotated
from dask_hhpf.ensemble.time_means import change_of_means
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.filters import letkf
from dask_hhpf.filters.inflation import RegionalInflation
from dask_hhpf.filters.localized import LocalizedFilter
from dask_hhpf.filters.rescue import VAGUE, Rescued, thin_below
from dask_hhpf.kernels.localized import reweigh, transport
from dask_hhpf.kernels.rowwise import centred
from dask_hhpf.sensors.rows import Predicted

_INFLATION_WITHOUT_NOISE = 1.05
_SHARE_FOR_FIELDS = 0.9  # They have too many readings within reach for weights alone.


class Local(LocalizedFilter):
    """Weigh each variable by tapered log-likelihoods, then move the particles to equal weights.

    The move keeps each particle's rank in every variable, or for fields is linear, so a particle's
    fast state, which is left as it is, stays close to equilibrium with its slow state. With
    `rescue`, a variable whose weights collapse gets the LETKF's update instead. An LETKF step takes
    `kalman_share` of the likelihood. `jitter` rotates the anomalies, by default without noise:
    at 1 as far as can be, and at 0.1 by up to a tenth of a half turn.
    """

    method: ClassVar[str] = "local"
    capabilities: ClassVar[Capabilities] = BUILT_IN[method]

    rescue: bool = True
    jitter: NonNegativeFloat | bool | Literal["auto", "lyapunov"] = "auto"
    kalman_share: float | None = Field(default=None, ge=0, le=1)

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        inflation = RegionalInflation(self.inflation, ensemble)
        has_limits = readings.censored is not None
        kalman_share = 0.0 if has_limits else self.kalman_share or 0.0  # It cannot use a limit.
        weights_share = 1 - kalman_share
        is_gaussian = readings.law.is_gaussian and not has_limits

        if weights_share or not is_gaussian:
            densities = readings.log_densities(ensemble.latest.predicted, ensemble.shard.first)
            is_defined = densities < np.inf
            if not is_defined.all():
                densities = np.where(is_defined, densities, -np.inf)
        if readings.size and not is_gaussian:
            log_predictive = _predictive(ensemble, densities)
            ensemble.recorded["log_likelihood"] = log_predictive + readings.log_jacobian
        if weights_share:
            # These are reported as dead, though they keep their weight.
            lost = ensemble.latest.lost | ~is_defined.all(axis=1)
            ensemble.latest = ensemble.latest._replace(lost=lost)
            self.update_regions(
                ensemble,
                lambda region: self._weighed(region, readings, inflation, weights_share),
                carry=densities if weights_share == 1 else weights_share * densities,
            )
        if weights_share and kalman_share:
            _sense_again(ensemble)
        if kalman_share:
            self.update_regions(
                ensemble, lambda region: self._kalman(region, readings, inflation, kalman_share)
            )
        inflation.finish()

    def _weighed(
        self, region: Region, readings: Readings, inflation: RegionalInflation, share: float
    ) -> np.ndarray:
        """The update by weights, for this `share` of the likelihood."""
        # Nothing says that the variance describes a law of the user's own, and a limit has none.
        may_use_kalman = readings.law.has_faithful_stand_in and readings.censored is None
        if region.is_past and may_use_kalman:
            # The sampling error of weights would add up over the rows that a past state waits.
            return self._kalman(region, readings, inflation, share, is_final=share == 1)
        factors = inflation.of(region) ** share
        densities = region.carried
        is_possible = densities.max(axis=0) > -np.inf
        if not is_possible.all():  # A reading that no particle can explain is left out.
            region.tapers = region.tapers.multiply(is_possible).tocsr()
            region.tapers.eliminate_zeros()
        x = np.ascontiguousarray(region.slow.T, np.float64)
        tapers = compressed(region.tapers)
        if readings.problem.system.layout.is_gridded:
            slow, region.ess = reweigh(x, densities.T, *tapers, factors)
        else:
            slow, region.ess = transport(x, np.argsort(x, axis=1), densities.T, *tapers, factors)

        tempered = replace(region, variance=region.variance / share)
        is_redone = np.zeros(len(x), bool)
        if self.rescue and may_use_kalman:
            is_redone = _collapsed(tempered)
        if is_redone.any():
            part = replace(tempered, slow=x[is_redone].T, tapers=region.tapers[is_redone])
            slow[is_redone] = letkf.analysis(part, factors[is_redone]).T
            is_exact = readings.observer.function is None and readings.law.is_additive
            region.rescued = Rescued.YES if is_exact else Rescued.ROUGHLY
        least_ess = region.ess[~is_redone].min(initial=x.shape[1])
        region.least_ess = least_ess if is_possible.all() else 0.0
        return rotated(slow.T, readings) if self.jitter and share == 1 else slow.T

    def _kalman(
        self,
        region: Region,
        readings: Readings,
        inflation: RegionalInflation,
        share: float,
        is_final: bool = True,
    ) -> np.ndarray:
        predicted, spread, _ = centred(region.predicted)
        variance = readings.law.robust_variance(region.values - predicted, spread, region.variance)
        factors = inflation.of(region) ** share
        slow = letkf.analysis(replace(region, variance=variance / share), factors)
        return rotated(slow, readings) if self.jitter and is_final else slow

    def update_traits(self) -> UpdateTraits:
        return UpdateTraits(rotation=0.0 if isinstance(self.jitter, str) else float(self.jitter))

    def usual_half_width(self) -> float:
        if self.particles < 50:  # Fewer particles bear fewer observations.
            return 2.5
        return 4.0 if self.jitter else 3.0

    def bears_many_readings(self) -> bool:
        return (self.kalman_share or 0.0) >= _SHARE_FOR_FIELDS

    def bound_to(self, problem: Problem) -> Self:
        jitter = self._jitter_for(problem)
        settled = {"kalman_share": self._kalman_share_for(problem), "jitter": jitter}
        if jitter and "inflation" not in self.model_fields_set:
            settled["inflation"] = _INFLATION_WITHOUT_NOISE
        return super(Local, self.model_copy(update=settled)).bound_to(problem)

    def _jitter_for(self, problem: Problem) -> float:
        if self.jitter == "lyapunov":
            raise self.refusal('jitter = "lyapunov"', "Leave filter.jitter unset, for a rotation.")
        if self.jitter == "auto":
            return float(not problem.stepper.is_random)
        if self.jitter > 1:
            logging.getLogger("dask_hhpf").warning(
                "filter.jitter = %g has no more effect than 1, at which the local filter's "
                "rotation is already as large as can be.",
                self.jitter,
            )
        return min(float(self.jitter), 1.0)

    def _kalman_share_for(self, problem: Problem) -> float:
        observer = problem.observer
        if self.kalman_share is None:
            is_gridded = problem.system.layout.is_gridded
            return _SHARE_FOR_FIELDS if is_gridded and observer.law.has_faithful_stand_in else 0.0
        if self.kalman_share and not observer.has_stand_in:
            raise self.refusal(
                "sensor.likelihood in a Kalman step",
                "Give sensor.variance too, or set filter.kalman_share = 0.",
            )
        return self.kalman_share


def _sense_again(ensemble: Ensemble) -> None:
    """Between two updates: take the predicted readings from the particles as they now are."""
    forecast = ensemble.latest
    readings = ensemble.readings

    def sensed(slow: np.ndarray) -> Predicted:
        return Trajectories(readings, ensemble.shard._replace(slow=slow)).sense_at_end()

    predicted = sensed(ensemble.shard.slow)
    if not readings.is_at_row_time:  # The path is gone, so only the change at its end is added.
        change = predicted.mean - sensed(forecast.shard.slow).mean
        if readings.observer.increments:
            change *= readings.row.interval / 2
        change = change_of_means(readings, change, forecast.shard.blocks, ensemble.shard.blocks)
        predicted = forecast.predicted._replace(mean=forecast.predicted.mean + change)
    ensemble.latest = forecast._replace(predicted=predicted)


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
