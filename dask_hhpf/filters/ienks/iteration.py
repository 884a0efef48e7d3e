"""The Gauss-Newton steps of one row.

Undoing the last update on what a rerun predicts gives what the forecast would have predicted, were
the model the line through the rerun. The plain Kalman update with those predictions is the step.
"""

from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.localization import Reach
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.filters.ienks.legs import Legs, Lost, Outcome
from dask_hhpf.filters.tapers import ByDistance, Places
from dask_hhpf.filters.transform import Transform, of_all_members
from dask_hhpf.kernels.products import multiply

# For how far a rerun lies from the line that led to it, in units of a reading's error.
_SETTLED = 0.05
_CONVERGED = 0.5
_USELESS = 10.0
_WILD = 100.0  # Times what is useless.

_MOST_CAUSES = 1000
_ROUNDING = 1e-13


class Solution(NamedTuple):
    states: list[np.ndarray]  # At each of the window's points, and at the row.
    shards: list[Shard]
    transform: Transform
    has_converged: bool
    #: The innovations' sum of squares, in their own variances. It should be near their number.
    surprise: float


class _Step(NamedTuple):
    outcome: Outcome
    led_to_it: Transform | None
    transform: Transform
    expected: np.ndarray  # The misses after that, by its line.
    surprise: float


class Iteration:
    def __init__(self, ensemble: Ensemble, legs: Legs, reach: Reach | None) -> None:
        self._ensemble = ensemble
        self._legs = legs
        self._tapers = None
        readings = ensemble.readings
        size = ensemble.problem.system.slow.size
        self._sites = size + np.arange(readings.size)
        if reach:
            places = Places(ensemble.problem, [readings])
            among_readings = places.among_readings(ensemble.peers, reach)
            self._tapers = ByDistance(places, [(slice(0, size), reach)], among_readings)
        self._first = self._step(legs.forecast, None)

    def log_density(self) -> float:
        """Of the readings, by the forecast."""
        return self._legs.whitening.log_peak + self._first.transform.log_density()

    def solve(self, iterations: int) -> Solution:
        """The step whose rerun lay nearest to its line. The first is the square-root filter's."""
        step = best = self._first
        # Readings may be any number of times more precise than the forecast.
        least = useless = max(_USELESS, self._gap(self._legs.forecast.misses, 0.0))
        for _ in range(iterations - 1):
            try:
                outcome = self._legs.run(step.transform, self._sites)
            except Lost:
                break
            gap = self._gap(outcome.misses, step.expected)
            if not gap < _WILD * useless:
                break
            if gap >= _SETTLED:
                outcome = outcome._replace(misses=self._straightened(outcome))
                gap = self._gap(outcome.misses, step.expected)
            step = self._step(outcome, step.transform)
            if gap < least:
                least = gap
                best = step
            if gap < _SETTLED:
                break
        surprise = max(best.surprise, self._first.surprise)
        shards = best.outcome.shards
        return Solution(self._states(best), shards, best.transform, least < _CONVERGED, surprise)

    def _gap(self, misses: np.ndarray, expected: np.ndarray | float) -> float:
        """The members' root mean square, for the reading where that is largest."""
        return float(np.sqrt(self._ensemble.mean((misses - expected) ** 2).max()))

    def _straightened(self, outcome: Outcome) -> np.ndarray:
        """The misses' regression on their causes, if there are members to spare.

        The model's curvature would otherwise pass for a further unknown, which can meet a precise
        reading while the states stay as wide as they were.
        """
        ensemble = self._ensemble
        causes = np.hstack(outcome.causes)
        moments = ensemble.moments(causes)
        varied = np.flatnonzero(moments.variance > (_ROUNDING * moments.mean) ** 2)
        if not 0 < len(varied) < min(moments.ess - 1.5, _MOST_CAUSES):
            return outcome.misses
        scaled = (causes[:, varied] - moments.mean[varied]) / np.sqrt(moments.variance[varied])
        whole = of_all_members(ensemble, np.hstack([scaled, outcome.misses]))
        mean = whole[:, len(varied) :].mean(axis=0)
        slopes, *_ = np.linalg.lstsq(
            whole[:, : len(varied)], whole[:, len(varied) :] - mean, _ROUNDING
        )
        return mean + multiply(slopes.T, scaled)

    def _step(self, outcome: Outcome, led_to_it: Transform | None) -> _Step:
        ensemble = self._ensemble
        misses = outcome.misses
        if led_to_it is not None:
            misses = led_to_it.undone(misses, self._sites)
        whole = of_all_members(ensemble, misses)
        transform = Transform(ensemble, whole, self._tapers)
        expected = transform.applied(misses, self._sites)
        # The product of the misses before and after an update is that sum (Desroziers et al. 2005).
        surprise = float(whole.mean(axis=0) @ ensemble.mean(expected))
        return _Step(outcome, led_to_it, transform, expected, surprise)

    def _states(self, step: _Step) -> list[np.ndarray]:
        """As the step's own update leaves them, which spares one more rerun."""
        sites = self._legs.sites
        _, *later = step.outcome.states
        if step.led_to_it is not None:
            later = [step.led_to_it.undone(state, sites) for state in later]
        start = self._legs.forecast.states[0]
        return [step.transform.applied(state, sites) for state in (start, *later)]
