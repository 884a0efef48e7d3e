"""The ensemble as a filter sees it: one worker's particles, and operations over everyone's."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dask_hhpf.analysis.resampling import SCHEMES
from dask_hhpf.ensemble import exchange, moves, regions
from dask_hhpf.ensemble.block_resampling import Weighed, resample_blocks
from dask_hhpf.ensemble.estimate import Analysis, Estimate, GlobalAnalysis, estimate
from dask_hhpf.ensemble.localization import Reach
from dask_hhpf.ensemble.moments import even_weights, moments_of
from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.predicted_mean import needs_sums
from dask_hhpf.ensemble.problem import Variables
from dask_hhpf.ensemble.propagation import Forecast, Proposal, first_failures, folded, propagate
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.region_statistics import RegionalAnalysis
from dask_hhpf.ensemble.sample import Sample
from dask_hhpf.ensemble.shards import Shard, unusable
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.kernels.moments import Moments
from dask_hhpf.kernels.products import multiply

_FAST_NUDGE = 0.01  # Of the fast variables' spread: nothing, unless chaos makes it grow.


class Ensemble:
    """This worker's particles during one row, of `size` in all. Arrays have a row per particle.

    `weigh`, `move`, `ess`, `resample`, `mean`, `covariance` and `update_regions` concern all
    particles, so every worker must call them alike. Their results do not depend on the chunks.
    """

    def __init__(
        self, peers: Peers, readings: Readings, start: Shard, chunk_size: int, centre: np.ndarray
    ) -> None:
        self.peers = peers
        self.readings = readings
        self.problem = readings.problem
        self.size = peers.edges[-1]
        self.chunk_size = chunk_size
        self.centre = centre  # The mean over all particles after the row before.
        self.shard = start
        self.start: Shard | None = start  # Until the row can no longer be redone.
        # A forecast that was made before the filter asked for it.
        self.ready_forecast: Forecast | None = None
        # The forecast before any update, if some block is left to its extension.
        self.first_guess: Forecast | None = None

        # What has happened in this row.
        self.recorded: Variables = {}  # Variables of the run that the filter sets itself.
        self.failures: Sequence[str] = ()
        self.log_evidence: float | None = None  # The sum over the calls of `weigh`.
        self.sensor_sums: np.ndarray | None = None  # Of the row's first forecast.
        self.is_resampled = False
        self.is_regressed = False  # Whether the update moved equal-weighted particles.

        self._forecast: Forecast | None = None
        self._estimate: Estimate | None = None  # While it still describes the particles.
        self._analysis: Analysis | None = None  # Resampling leaves it as it is.
        self._has_sums_to_take = needs_sums(readings)
        self._draws = 0

    # The particles on this worker.

    @property
    def slow(self) -> np.ndarray:
        """Shape (particles, slow variables)."""
        return _read_only(self.shard.slow)

    @property
    def past(self) -> np.ndarray:
        """Any earlier slow states that the particles carry, side by side."""
        return _read_only(moves.past_states(self.problem, self.shard))

    @property
    def log_weight(self) -> np.ndarray:
        """Normalised over all workers; -inf for a lost particle."""
        return _read_only(self.shard.log_weight)

    @property
    def predicted(self) -> np.ndarray:
        """What the sensor gives for the forecast, shape (particles, readings)."""
        return _read_only(self._unresampled().predicted.mean)

    def log_likelihood(self) -> np.ndarray:
        """Of the row's readings, for each particle of the forecast."""
        own = self.problem.particle_values(self.shard) if self.readings.law.parameters else None
        return self.readings.log_likelihood(self._unresampled().predicted, self.shard.first, own)

    def normal(self, columns: int) -> np.ndarray:
        """Fresh standard normals, shape (particles, columns)."""
        stream = self.problem.stream("filter", self.readings.row.number, self.shard.first)
        self._draws += 1
        return stream.split(self._draws).normal(len(self.shard.slow), columns)

    @staticmethod
    def multiply(matrix: ArrayLike, rows: np.ndarray) -> np.ndarray:
        """`rows @ matrix.T`, whose last bits, unlike NumPy's, do not depend on the chunks."""
        if np.ndim(rows) != 2 or np.shape(matrix)[1:] != rows.shape[1:]:
            raise InputError(f"multiply cannot apply {np.shape(matrix)} to rows {np.shape(rows)}.")
        return multiply(np.asarray(matrix, np.float64), rows)

    # The forecast.

    def forecast(self) -> None:
        """Run the model to the row's time."""
        if self.ready_forecast is not None and self._forecast is None:
            self.restart(folded(self.peers, self.ready_forecast, self.readings, self.centre))
        else:
            self.propose(Trajectories.coast)

    def propose(self, proposal: Proposal) -> np.ndarray:
        """`forecast`, by a proposal that may steer. Returns what that gives for each particle."""
        if self._forecast is not None:
            raise InputError("A filter must call ensemble.forecast() only once in a row.")
        forecast, given = self.propagated(proposal)
        self.restart(forecast)
        return given

    def propagated(self, proposal: Proposal) -> tuple[Forecast, np.ndarray]:
        """What `propose` would make of the particles, which stay as they are."""
        sums_sensor = self._has_sums_to_take
        with self.peers.phase("forecast"):
            forecast, given = propagate(
                self.shard,
                self.readings,
                self.chunk_size,
                proposal,
                self.peers,
                sums_sensor=sums_sensor,
            )
        if sums_sensor:
            self.sensor_sums = forecast.sensor_sums
            self._has_sums_to_take = False
        if self.problem.system.program:
            self.failures = first_failures(self.peers, forecast)
        return folded(self.peers, forecast, self.readings, self.centre), given

    def restart(self, forecast: Forecast) -> None:
        """Go on from `forecast`, forgetting all weighing in this row."""
        self._forecast = forecast
        self.log_evidence = None
        if self.problem.state.left_to_extensions:
            self.first_guess = forecast
        self._change(forecast.shard)

    @property
    def latest(self) -> Forecast:
        """The forecast, with the particles that have been lost since."""
        if self._forecast is None:
            raise InputError("A filter must call ensemble.forecast() first, in every row.")
        return self._forecast

    @latest.setter
    def latest(self, forecast: Forecast) -> None:
        self._forecast = forecast

    # Updates.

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
        state = self.problem.state
        has_followers = state.regressed or state.left_to_extensions
        if has_followers and (past is not None or self._moves_as_analysis()):
            self.is_regressed = True
            if state.regressed:
                if past is None:
                    past = moves.regressed(self.peers, self.problem, self.shard, slow)
                old = moves.with_past(self.peers, self.problem, self.shard, past)
        slow = np.ascontiguousarray(slow, old.slow.dtype)
        fast = old.fast if fast is None else np.ascontiguousarray(fast, old.fast.dtype)
        self._change(old._replace(slow=slow, fast=fast), unusable(len(slow), slow))
        self._keep_bounds(old)

    def nudge(self, slow: np.ndarray) -> None:
        """`move`, after the row's estimate has been taken, which stays as it is."""
        analysis = self._analysis
        old = self.shard
        self.shard = old._replace(slow=np.ascontiguousarray(slow, old.slow.dtype))
        self._keep_bounds(old)
        self._estimate = None
        self._analysis = analysis

    def resample(self, scheme: str = "systematic") -> None:
        """Replace the particles by copies in proportion to their weights, which become equal."""
        if scheme not in SCHEMES:
            raise InputError(f"{scheme!r} is no resampling scheme. {nearest(scheme, SCHEMES)}")
        all_log_weights = self.estimate().log_weights
        may_overwrite = self.start is not None and self._owns_fast()
        self.start = None
        self.peers.let_go()
        self._estimate = None
        stream = self.problem.stream("resample", self.readings.row.number)
        if self.is_resampled:
            self._draws += 1
            stream = stream.split(self._draws)
        before = self.shard
        spread = None
        if self.problem.stepper.has_noiseless_fast:  # Its copies would fluctuate alike for ever.
            flat = before.fast.reshape(len(before.fast), -1)
            spread = np.sqrt(moments_of(self.peers, flat, even_weights(before.log_weight)).variance)
        blocks = [block.name for block in self.problem.state.copied]
        with self.peers.phase("resample"):
            self.shard = exchange.resample(
                self.peers, before, blocks, scheme, stream, all_log_weights, may_overwrite
            )
        self.is_resampled = True
        if spread is not None:
            nudged = self.normal(spread.size).reshape(before.fast.shape)
            nudged *= _FAST_NUDGE * spread.reshape(before.fast.shape[1:])
            nudged += self.shard.fast
            self.shard = self.shard._replace(fast=nudged.astype(before.fast.dtype, copy=False))

    def _owns_fast(self) -> bool:
        """Whether the fast states are an array that this row's forecast put together."""
        forecast = self.latest
        return forecast.owns_fast and self.shard.fast is forecast.shard.fast

    def resample_blocks(self, block_of_variable: np.ndarray, log_factors: np.ndarray) -> Weighed:
        """Weigh and resample each block of variables by its column of `log_factors`."""
        self.start = None
        self.peers.let_go()
        stream = self.problem.stream("resample blocks", self.readings.row.number)
        shard, weighed = resample_blocks(
            self.peers, self.problem, self.shard, block_of_variable, log_factors, stream
        )
        self._change(shard)
        total = self.estimate()
        assert isinstance(self._analysis, GlobalAnalysis)
        state = total.state._replace(mean=weighed.mean, variance=weighed.variance)
        self._analysis = self._analysis._replace(total=total._replace(state=state))
        return weighed

    def update_regions(
        self,
        update: regions.RegionUpdate,
        half_width: float,
        vertical_half_width: float | None = None,
        *,
        carry: np.ndarray | None = None,
    ) -> None:
        """Replace the slow states of each `Region` by what `update` gives for it.

        `carry` has a column per reading, and arrives as `Region.carried`.
        """
        forecast = self._unresampled()._replace(shard=self.shard)
        is_forecast_needed = not self.readings.is_at_row_time or self.first_guess is not None
        may_overwrite = (
            not is_forecast_needed
            and self.start is not None
            and not np.may_share_memory(self.start.slow, self.shard.slow)
        )
        self.start = None
        reach = Reach(half_width, vertical_half_width)
        shard, analysis = regions.update_regions(
            self.peers, forecast, self.readings, reach, update, carry, may_overwrite
        )
        if isinstance(self._analysis, RegionalAnalysis):
            analysis = self._analysis.followed_by(analysis)
        self._change(shard)
        self.is_regressed = True
        self._take(analysis)

    # Statistics of all particles.

    @property
    def ess(self) -> float:
        """The effective sample size, 1 / Σ w²."""
        return self.estimate().state.ess

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean of each column, over all particles."""
        return self.moments(values).mean

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The weighted covariance of each column of `first` with each of `second`."""
        size = second.shape[1]
        if not size:
            return np.empty((first.shape[1], 0))
        return self.moments(np.hstack([first, second]), size).variance[:-size]

    def moments(self, values: np.ndarray, cross: int = 0) -> Moments:
        """Weighted means, and variances or else covariances with the last `cross` columns."""
        if np.ndim(values) != 2 or len(values) != len(self.shard.slow):
            raise InputError(f"Give one row for each particle, not the shape {np.shape(values)}.")
        return moments_of(self.peers, values, self.shard.log_weight, cross)

    def estimate(self) -> Estimate:
        """The statistics of all particles as they are now. This normalises the weights."""
        if self._estimate is None:
            with self.peers.phase("reduce"):
                self._estimate = estimate(self.peers, self.latest, self.shard)
            log_weight = self._estimate.state.normalised(self.shard.log_weight)
            self.shard = shard = self.shard._replace(log_weight=log_weight)
            if self._analysis is None:
                sample = Sample.none()
                if self.problem.keeps_sample:
                    stream = self.problem.stream("sample", self.readings.row.number, shard.first)
                    sample = Sample.draw(shard.slow, log_weight, self.size, stream)
                self._take(GlobalAnalysis(self._estimate, sample))
        return self._estimate

    def analysis(self) -> Analysis:
        """What the row reports: the particles after the last update, but before any resampling."""
        if self._analysis is None:
            self.estimate()
        assert self._analysis is not None
        return self._analysis

    def _take(self, analysis: Analysis) -> None:
        self._analysis = analysis
        if self.problem.reports_fast:
            fast = self.moments(self.shard.fast[:, 0])
            self.recorded["fast_mean"] = fast.mean
            variance = self.problem.variance_factor(fast.ess) * fast.variance
            self.recorded["fast_std"] = np.sqrt(variance)

    def _moves_as_analysis(self) -> bool:
        """Or else it is a proposal, or noise after resampling, and tells nothing of the past."""
        if self.problem.filter.capabilities.weighs_paths or self.is_resampled:
            return False
        return bool(self.ess > (self.size - self.estimate().dead) * (1 - 1e-9))

    def _keep_bounds(self, old: Shard) -> None:
        if bounds := self.problem.system.bounds:
            new = self.shard
            slow = moves.bent(self.peers, bounds, old.slow, new.slow, new.log_weight)
            self._change(new._replace(slow=slow))

    def _unresampled(self) -> Forecast:
        if self.is_resampled:
            raise InputError("The forecast's readings are not resampled. Use them before that.")
        return self.latest

    def _change(self, shard: Shard, lost: np.ndarray | None = None) -> None:
        forecast = self.latest
        if lost is not None and lost.any():
            shard = shard.without(lost)
            forecast = forecast._replace(
                shard=forecast.shard.without(lost), lost=forecast.lost | lost
            )
        self.shard = shard
        self._forecast = forecast
        self._estimate = None
        self._analysis = None


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
