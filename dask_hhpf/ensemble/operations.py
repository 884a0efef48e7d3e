"""The ensemble as a filter sees it: one worker's particles, and operations over everyone's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_hhpf.analysis.resampling import SCHEMES
from dask_hhpf.ensemble import exchange, regions, smoothing
from dask_hhpf.ensemble.estimate import Estimate, Summary, estimate, summary_of
from dask_hhpf.ensemble.localization import Reach
from dask_hhpf.ensemble.peers import Peers, chain
from dask_hhpf.ensemble.propagation import Forecast, Proposal, folded, propagate
from dask_hhpf.ensemble.readings import Predicted, Readings
from dask_hhpf.ensemble.rotation import rotated
from dask_hhpf.ensemble.row_result import completed, delivered
from dask_hhpf.ensemble.sample import Sample
from dask_hhpf.ensemble.screening import Screened, screen
from dask_hhpf.ensemble.shards import Shard, unusable
from dask_hhpf.ensemble.tracking import track
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.errors import Diverged, InputError, nearest
from dask_hhpf.kernels.moments import Moments, join_moments, merge_moments, partial_moments
from dask_hhpf.kernels.products import multiply

_FAST_NUDGE = 0.01  # Of the fast variables' spread: nothing, unless chaos makes it grow.
_MOST_FAILURES = 3  # Of external programs, told in one row.


class Ensemble:
    """This worker's particles during one row, of `size` in all. Arrays have a row per particle.

    `weigh`, `move`, `ess`, `resample`, `mean`, `covariance` and `update_regions` concern all
    particles, so every worker must call them alike. Their results do not depend on the chunks.
    """

    def __init__(
        self, peers: Peers, readings: Readings, start: Shard, chunk_size: int, centre: np.ndarray
    ) -> None:
        self.peers, self.readings, self.problem = peers, readings, readings.problem
        self.size, self.chunk_size = peers.edges[-1], chunk_size
        self.centre = centre  # The latest mean over all particles.
        self.shard = start = (
            smoothing.remembered(start, self.problem) if self.problem.lag else start
        )
        self.start: Shard | None = start  # Until the row can no longer be redone.
        self.recorded: Summary = {"resampled": False}
        self.log_evidence: float | None = None  # The sum over this row's calls of `weigh`.
        self.is_regressed = False  # Whether the update moved equal-weighted particles.
        self._forecast: Forecast | None = None
        self._unchanged: Forecast | None = None  # Kept for tracking.
        self._estimate: Estimate | None = None  # While it still describes the particles.
        # What the row's summary is made of. Resampling leaves it as it is.
        self._result: tuple[Estimate, Sample] | regions.RegionalPart | None = None
        self._screened: Screened | None = None
        self._draws, self._as_given = 0, readings.summary() if peers.rank == 0 else {}

    @property
    def slow(self) -> np.ndarray:
        """Shape (particles, slow variables)."""
        return _read_only(self.shard.slow)

    @property
    def past(self) -> np.ndarray:
        """With a lag, the slow states of the earlier rows, side by side."""
        return _read_only(self.shard.extra[:, self.problem.extra.past])

    @property
    def log_weight(self) -> np.ndarray:
        """Normalised over all workers; -inf for a lost particle."""
        return _read_only(self.shard.log_weight)

    @property
    def predicted(self) -> np.ndarray:
        """What the sensor gives for the forecast, shape (particles, readings)."""
        return _read_only(self._own_forecast().predicted.mean)

    @property
    def latest(self) -> Forecast:
        if self._forecast is None:
            raise InputError("A filter must call ensemble.forecast() first, in every row.")
        return self._forecast

    def screen(self) -> None:
        """Before the filter: take from `readings` those that the sensor rejects."""
        if limit := self.problem.observer.reject_beyond:
            forecast, _ = self._propagate(Trajectories.coast)
            self._screened = screen(self.peers, self.readings, self._folded(forecast), limit)
            self.readings = self._screened.readings

    def forecast(self) -> None:
        """Run the model to the row's time."""
        if self._screened and self._forecast is None:
            self.restart(self._screened.forecast)
        else:
            self.propose(Trajectories.coast)

    def propose(self, proposal: Proposal) -> np.ndarray:
        """`forecast`, by a proposal that may steer. Returns what that gives for each particle."""
        if self._forecast is not None:
            raise InputError("A filter must call ensemble.forecast() only once in a row.")
        forecast, given = self._propagate(proposal)
        self.restart(forecast)
        return given

    def _propagate(self, proposal: Proposal) -> tuple[Forecast, np.ndarray]:
        with self.peers.phase("forecast"):
            forecast, given = propagate(
                self.shard, self.readings, self.chunk_size, proposal, self.peers
            )
        if self.problem.stepper.system.program:
            own = forecast.failures[:_MOST_FAILURES], bool(forecast.lost.all())
            every = self.peers.reduce([own], chain, list)
            self.recorded["failures"] = failures = chain([told for told, _ in every])[
                :_MOST_FAILURES
            ]
            if failures and all(is_lost for _, is_lost in every):
                raise Diverged(f"The program failed for every member. {failures[0]}")
        return forecast, given

    def restart(self, forecast: Forecast) -> None:
        """Go on from `forecast`, forgetting all weighing in this row."""
        self._forecast, self.log_evidence = self._folded(forecast), None
        self._unchanged = self._forecast if self.problem.tracked else None
        self._change(self._forecast.shard)

    def _folded(self, forecast: Forecast) -> Forecast:
        if (angles := self.problem.angles) is None:
            return forecast
        return folded(self.peers, forecast, self.readings, angles, self.centre)

    def log_likelihood(self) -> np.ndarray:
        """Of the row's readings, for each particle of the forecast."""
        return self.readings.log_likelihood(self._own_forecast().predicted, self.shard.first)

    def count_as_dead(self, particles: np.ndarray) -> None:
        """Report these in this row's `dead`, though they keep their weight."""
        self._forecast = self.latest._replace(lost=self.latest.lost | particles)

    def weigh(self, log_factor: np.ndarray | float) -> None:
        """Multiply the weights by exp(`log_factor`) and normalise. Their total is the evidence."""
        if np.shape(log_factor) not in ((), self.shard.log_weight.shape):
            raise InputError(f"weigh takes one number per particle, not {np.shape(log_factor)}.")
        log_weight = self.shard.log_weight + log_factor
        self._change(self.shard._replace(log_weight=log_weight), ~(log_weight < np.inf))
        self.log_evidence = (self.log_evidence or 0.0) + self.estimate().state.log_total

    def move(
        self, slow: np.ndarray, fast: np.ndarray | None = None, past: np.ndarray | None = None
    ) -> None:
        """Give the particles new states, within the model's bounds. One that is NaN is lost.

        If their weights are equal, the `past` follows by regression unless it is given.
        """
        old = self.shard
        if np.shape(slow) != old.slow.shape:
            raise InputError(
                f"move takes an array of shape {old.slow.shape}, not {np.shape(slow)}."
            )
        if (self.problem.lag or self.problem.tracked) and (past is not None or self._is_analysis()):
            self.is_regressed = True
            past = smoothing.regressed(self, slow) if past is None and self.problem.lag else past
            if self.problem.lag:
                old = self.shard.with_extra(self.problem.extra.past, self._bounded_past(past))
        slow = np.ascontiguousarray(slow, old.slow.dtype)
        fast = old.fast if fast is None else np.ascontiguousarray(fast, old.fast.dtype)
        self._change(old._replace(slow=slow, fast=fast), unusable(len(slow), slow))
        self._keep_bounds(old)

    def _is_analysis(self) -> bool:
        if self.problem.filter.weighs_paths or self.recorded["resampled"]:
            return False
        return bool(self.ess > (self.size - self.estimate().dead) * (1 - 1e-9))

    def _bounded_past(self, past: Any) -> np.ndarray:
        if not self.problem.stepper.system.bounds:
            return past
        layers = zip(
            *(np.split(own, self.problem.lag, axis=1) for own in (self.past, past)), strict=True
        )
        return np.hstack([self._bent(old, new) for old, new in layers])

    def nudge(self, slow: np.ndarray) -> None:
        """`move`, after the row's estimate has been taken, which stays as it is."""
        result, old = self._result, self.shard
        self.shard = old._replace(slow=np.ascontiguousarray(slow, old.slow.dtype))
        self._keep_bounds(old)
        self._estimate, self._result = None, result

    def whole_state(self) -> np.ndarray:
        """The slow state, the fast one if that is estimated, and the past, side by side."""
        fast = self.shard.fast[:, 0, : None if self.problem.stepper.tracks_fast else 0]
        return np.hstack([self.shard.slow, fast, self.past])

    def move_whole_state(self, state: np.ndarray) -> None:
        ends = self.shard.slow.shape[1], state.shape[1] - self.past.shape[1]
        slow, fast, past = np.split(state, ends, axis=1)
        self.move(slow, fast[:, None] if fast.size else None, past)

    def mixed(
        self, values: np.ndarray, mix: Callable[[np.ndarray, slice], np.ndarray]
    ) -> np.ndarray:
        """`mix` gets some of the columns, with a row for every live particle, and says which."""
        return regions.mixed(self.peers, self.shard, values, mix)

    def rotated(self, values: np.ndarray) -> np.ndarray:
        """With the anomalies mixed at random, which keeps their mean and covariance."""
        return self.mixed(values, lambda own, _: rotated(own, self.readings))

    def _keep_bounds(self, old: Shard) -> None:
        if self.problem.stepper.system.bounds:
            self._change(self.shard._replace(slow=self._bent(old.slow, self.shard.slow)))

    def _bent(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        bounds = self.problem.stepper.system.bounds
        moments, size = (
            self.moments(np.hstack([new[:, bounds.columns], bounds.outside(new)])),
            len(bounds.columns),
        )
        return bounds.bend(old, new, np.sqrt(moments.variance[:size]), moments.mean[size:] > 0)

    @property
    def ess(self) -> float:
        """The effective sample size, 1 / Σ w²."""
        return self.estimate().state.ess

    def estimate(self) -> Estimate:
        """The statistics of all particles as they are now. This normalises the weights."""
        if self._estimate is None:
            with self.peers.phase("reduce"):
                self._estimate = total = estimate(self.peers, self.latest, self.shard)
            self.centre = total.state.mean
            self.shard = shard = self.shard._replace(
                log_weight=self.shard.log_weight - total.state.log_total
            )
            if self._result is None:
                stream = self.problem.stream("sample", self.readings.row.number, shard.first)
                kept = shard.slow if self.problem.keeps_sample else shard.slow[:, :0]
                self._result = total, Sample.draw(kept, shard.log_weight, self.size, stream)
                self._note_fast()
        return self._estimate

    def resample(self, scheme: str = "systematic") -> None:
        """Replace the particles by copies in proportion to their weights, which become equal."""
        if scheme not in SCHEMES:
            raise InputError(f"{scheme!r} is no resampling scheme. {nearest(scheme, SCHEMES)}")
        known = self.estimate().log_weights
        self.start, self._estimate = None, None
        stream = self.problem.stream("resample", self.readings.row.number)
        if self.recorded["resampled"]:
            stream = stream.split(self._next_draw())
        spread = self._fast_spread()
        with self.peers.phase("resample"):
            self.shard = shard = exchange.resample(self.peers, self.shard, scheme, stream, known)
        if spread is not None:
            nudge = (_FAST_NUDGE * spread * self.normal(spread.size)).reshape(shard.fast.shape)
            self.shard = shard._replace(fast=(shard.fast + nudge).astype(shard.fast.dtype))
        self.recorded["resampled"] = True

    def _fast_spread(self) -> np.ndarray | None:
        """If the fast scale has no noise. Its copies would then fluctuate alike for ever."""
        shard = self.shard
        if not self.problem.stepper.has_noiseless_fast:
            return None
        even = np.where(shard.log_weight > -np.inf, 0.0, -np.inf)
        return np.sqrt(self._moments(shard.fast.reshape(len(even), -1), even, 0).variance)

    def moments(self, values: np.ndarray, cross: int = 0) -> Moments:
        """Weighted means, and variances or else covariances with the last `cross` columns."""
        if np.ndim(values) != 2 or len(values) != len(self.shard.slow):
            raise InputError(f"Give one row for each particle, not the shape {np.shape(values)}.")
        return self._moments(values, self.shard.log_weight, cross)

    def covariance_under(self, values: np.ndarray, log_weight: np.ndarray) -> np.ndarray:
        """With other weights than the particles' own."""
        return self._moments(values, log_weight, values.shape[1]).variance

    def _moments(self, values: np.ndarray, log_weight: np.ndarray, cross: int) -> Moments:
        with self.peers.phase("reduce"):
            return self.peers.reduce(
                partial_moments(values, log_weight, self.shard.first, cross),
                lambda parts: join_moments(parts, cross),
                lambda nodes: merge_moments([nodes], cross),
            )

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean of each column, over all particles."""
        return self.moments(values).mean

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The weighted covariance of each column of `first` with each of `second`."""
        size = second.shape[1]
        if not size:
            return np.empty((first.shape[1], 0))
        return self.moments(np.hstack([first, second]), size).variance[:-size]

    def normal(self, columns: int) -> np.ndarray:
        """Fresh standard normals, shape (particles, columns)."""
        stream = self.problem.stream("filter", self.readings.row.number, self.shard.first)
        return stream.split(self._next_draw()).normal(len(self.shard.slow), columns)

    @staticmethod
    def multiply(matrix: Any, rows: np.ndarray) -> np.ndarray:
        """`rows @ matrix.T`, whose last bits, unlike NumPy's, do not depend on the chunks."""
        if np.ndim(rows) != 2 or np.shape(matrix)[1:] != rows.shape[1:]:
            raise InputError(f"multiply cannot apply {np.shape(matrix)} to rows {np.shape(rows)}.")
        return multiply(np.asarray(matrix, np.float64), rows)

    def update_regions(
        self,
        update: Callable[[regions.Region], np.ndarray],
        half_width: Any,
        vertical_half_width: float | None = None,
        *,
        carry: np.ndarray | None = None,
    ) -> None:
        """Replace the slow states of each `Region` by what `update` gives for it.

        `carry` has a column per reading, and arrives as `Region.carried`.
        """
        forecast = self._own_forecast()._replace(shard=self.shard)
        keeps_forecast = self.readings.lags is not None or self.problem.observer.increments
        is_own = (
            not (keeps_forecast or self._unchanged)
            and self.start is not None
            and not np.may_share_memory(self.start.slow, self.shard.slow)
        )
        self.start, reach = None, Reach(half_width, vertical_half_width)
        shard, part = regions.update_regions(
            self.peers,
            forecast,
            self.readings,
            reach,
            update,
            carry,
            is_own,
            is_first=self._result is None,
        )
        if isinstance(self._result, regions.RegionalPart):
            part = regions.followed_by(self._result, part)
        self._change(shard)
        self._result, self.is_regressed = part, True
        self._note_fast()

    def sense_again(self) -> None:
        """Between two updates: take `predicted` from the particles as they now are."""
        forecast, readings = self.latest, self.readings
        slow, row = self.shard.slow, readings.row

        def sensed(state: np.ndarray) -> Predicted:
            paths = Trajectories(readings, self.shard._replace(slow=state))
            return paths.sense_at_end()

        predicted = sensed(slow)
        if readings.lags is not None or self.problem.observer.increments:
            change = predicted.mean - sensed(forecast.shard.slow).mean
            change *= row.interval / 2 if self.problem.observer.increments else 1.0
            predicted = forecast.predicted._replace(mean=forecast.predicted.mean + change)
        self._forecast = forecast._replace(predicted=predicted)

    def _note_fast(self) -> None:
        if self.problem.reports_fast:
            fast = self.moments(self.shard.fast[:, 0])
            is_unbiased = self.problem.filter.unbiased_variance and fast.ess > 1
            bias = fast.ess / (fast.ess - 1) if is_unbiased else 1.0
            self.recorded |= {"fast_mean": fast.mean, "fast_std": np.sqrt(bias * fast.variance)}

    def conclude(self, is_last: bool) -> Summary | None:
        """End the row, which `is_last` of those run at one go. Rank 0 gets its summary."""
        readings, problem, method = self.readings, self.problem, self.problem.filter
        if self._result is None:
            self.estimate()
        if self._unchanged:
            result: Any = self._result
            ess = self.size if self.is_regressed else result[0].state.ess
            self.recorded |= track(self, self._unchanged, ess)
        if problem.lag:
            self.recorded |= smoothing.looked_back(self, is_last)
        if isinstance(self._result, regions.RegionalPart):
            parts = self.peers.gather([self._result], chain)
            summary = parts and regions.join_regions(parts, readings)
        elif self._result is not None:
            total, own = self._result
            sample = self.peers.gather(own, Sample.merge)
            summary = (
                sample and summary_of(total, readings, method.unbiased_variance) | sample.columns()
            )
        if not summary:
            return None
        summary = completed(summary, readings, self.log_evidence, self._screened)
        return delivered(problem, readings.row.number, summary | self._as_given | self.recorded)

    def _own_forecast(self) -> Forecast:
        if self.recorded["resampled"]:
            raise InputError("The forecast's readings are not resampled. Use them before that.")
        return self.latest

    def _change(self, shard: Shard, lost: np.ndarray | None = None) -> None:
        forecast = self.latest
        if lost is not None and lost.any():
            shard = shard.without(lost)
            forecast = forecast._replace(
                shard=forecast.shard.without(lost), lost=forecast.lost | lost
            )
        self.shard, self._forecast, self._estimate, self._result = shard, forecast, None, None

    def _next_draw(self) -> int:
        self._draws += 1
        return self._draws


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
