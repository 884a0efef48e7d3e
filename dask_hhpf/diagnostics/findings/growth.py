"""A spread that runs away or vanishes. Only ratios count, so units and origin do not.

`mean` and `std` may be far larger than memory, so only some rows or columns of them are read.
"""

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access, statistics
from dask_hhpf.diagnostics.access import time_text
from dask_hhpf.diagnostics.findings.advice import (
    LESS_INFLATION,
    MORE_PARTICLES,
    Advice,
    least_ess,
    observed_rows,
)
from dask_hhpf.diagnostics.findings.fault import Fault, listed

_PARTS = 6
_ROWS_PER_PART = 7
# From the third sixth of a run to the last, a random walk's spread grows 1.5 times, and that of
# its integral 3.3 times.
_GROWTH = 3.5
_SPEEDING_UP = 1.4  # of the variance's growth from one part to the next; 1 for a random walk
_TELLING = 0.15  # of the mean's change over those parts
_TELLING_IF_SEEN = 2.0
_MOST_EXAMINED = 200  # variables
_SUDDEN = 100.0  # times more than a spread was falling by before
_WHOLE = 1e-4  # an ESS this near a whole number is one


def growth(run: xr.Dataset, advice: Advice) -> list[Fault]:
    """Variables whose spread grows ever faster until the end of the run."""
    observed = observed_rows(run)
    if len(observed) < 2 * _PARTS:
        return []
    rows_per_part = min(len(observed) // _PARTS, _ROWS_PER_PART)
    rows = observed[np.linspace(0, len(observed) - 1, _PARTS * rows_per_part).round().astype(int)]
    std = access.values(run, "std", rows).reshape(_PARTS, rows_per_part, -1)
    typical = np.median(std, axis=1)[2:]
    if not (typical[-1] > _GROWTH * typical[0]).any():
        return []
    run = run.isel(time=rows)
    times = np.median(_elapsed(run).reshape(_PARTS, rows_per_part), axis=1)[2:]
    with np.errstate(all="ignore"):
        factor = typical[-1] / typical[0]
        slopes = np.diff((typical / typical[-1]) ** 2, axis=0) / np.diff(times)[:, None]
        # Very fast growth makes the earlier slopes underflow to zero.
        faster = (slopes[1:] >= _SPEEDING_UP * slopes[:-1]).all(axis=0)
    rising = (typical[1:] > 1.1 * typical[:-1]).all(axis=0)
    # The spread of a chaotic model swings, so it must also pass its earlier peaks.
    passes_peaks = typical[-1] > 2 * std[1:3].max(axis=(0, 1))
    is_harmless = typical[-1] < 2 * _sensor_errors(run.isel(time=slice(-rows_per_part, None)))
    # In an outbreak the spread grows too, but stays small beside the change that it measures.
    middle = np.median(access.values(run, "mean").reshape(_PARTS, rows_per_part, -1), axis=1)
    is_seen = not advice.inflation_may_feed and _is_seen(run, rows_per_part)
    telling = _TELLING_IF_SEEN if is_seen else _TELLING
    is_harmless |= typical[-1] < telling * np.abs(middle[-1] - middle[2])
    growing = np.flatnonzero((factor > _GROWTH) & faster & rising & passes_peaks & ~is_harmless)
    if not len(growing) or _is_settling(run, rows_per_part):
        return []
    growing = growing[np.argsort(-factor[growing])]
    cause = (
        f"The spread of {listed(run, 'slow', growing)} grows without bound, by up to "
        f"{factor[growing[0]]:.3g} times over the later half of the run, so the estimate there "
        "says nothing"
    )
    cures = [
        "observe what grows",
        "damp it in the model if it should be stable",
        advice.shorter_steps(),
    ]
    if advice.inflation_may_feed:
        cures.insert(0, f"{LESS_INFLATION} to 1")
    return [Fault("its spread grows without bound", cause, cures)]


def _sensor_errors(run: xr.Dataset) -> np.ndarray:
    """For each variable that is read directly, its sensor's largest error; NaN for the others."""
    variances = access.state_observations(run, "observation_variance")
    return np.sqrt(np.fmax.reduce(variances, axis=0))


def _third_and_last(values: np.ndarray, rows_per_part: int) -> tuple[np.ndarray, np.ndarray]:
    """Each column's median in those two parts of the run."""
    third = values[2 * rows_per_part : 3 * rows_per_part]
    last = values[(_PARTS - 1) * rows_per_part : _PARTS * rows_per_part]
    return statistics.row_medians(third.T), statistics.row_medians(last.T)


def _is_seen(run: xr.Dataset, rows_per_part: int) -> bool:
    """Whether some sensor's forecast widens too, as that of a count does with its mean."""
    earlier, last = _third_and_last(access.values(run, "innovation_std"), rows_per_part)
    return bool((last > _SPEEDING_UP * earlier).any())


def _is_settling(run: xr.Dataset, rows_per_part: int) -> bool:
    """Whether the sensors see the growth too, and will check it once it reaches their error."""
    forecast = _forecast_variance(run) / access.values(run, "observation_variance")
    earlier, last = _third_and_last(forecast, rows_per_part)
    seen = earlier > 0
    factor = np.where(last < 2, last, 0.0)[seen] / earlier[seen]
    # One sensor must see as much growth, or most of them some, since each swings on its own.
    return bool((factor > _GROWTH**2).any() or (factor > 2).sum() > seen.sum() / 2)


def copies(run: xr.Dataset, advice: Advice) -> list[Fault]:
    """Variables that resampling has left with one value, which the weights cannot show."""
    if advice.is_kalman or run.sizes["time"] < 2:
        return []
    since = _thinned_by_resampling(run, advice)
    if not advice.is_random and (row := _thinned_by_weights(run, advice)) is not None:
        since = dict.fromkeys(range(run.sizes["slow"]), row)
    if not since:
        return []
    cause = (
        "The particles have become copies of one another in "
        f"{listed(run, 'slow', np.array(sorted(since)))} by time "
        f"{time_text(run['time'].values[min(since.values())])}, since no noise parts them, so the "
        "spread has vanished while the error has not"
    )
    cures = advice.switch("letkf", "enkf") if advice.many_sensors else advice.switch("enkf")
    if advice.filter.get("jitter", 1) == 0:
        cures.append("set filter.jitter = 1")
    cures += [f"give those variables some noise with {advice.noise}", MORE_PARTICLES]
    return [Fault("its particles are copies of one", cause, cures)]


def _thinned_by_resampling(run: xr.Dataset, advice: Advice) -> dict[int, int]:
    """The row at which a variable's spread dropped to rounding for good, right after resampling.

    A variable that contracts by its own dynamics gets there at the pace that it had before.
    """
    mean = access.values(run, "mean", [-1])
    gone = access.values(run, "std", [-1]) <= rounding(mean, advice)
    if advice.traits.get("draws"):  # A count that has died out, or that is reset.
        gone &= mean != mean.round()
    columns = np.flatnonzero(gone)[:_MOST_EXAMINED]
    if not len(columns):
        return {}
    part = run[["mean", "std"]].isel(slow=columns)
    std = access.values(part, "std")
    floor = rounding(access.values(part, "mean"), advice)
    log_std = np.log(np.maximum(np.maximum(std, floor), np.finfo(float).tiny))
    times = _elapsed(run)
    resampled = run["resampled"].values
    since = {}
    for index, column in enumerate(columns):
        spread_out = np.flatnonzero(std[:, index] > floor[:, index])
        if len(spread_out) < 2:
            continue
        row = spread_out[-1]
        if not resampled[row]:
            continue
        earlier = max(row - 3, 0)
        log_spread = log_std[:, index]
        span = times[row] - times[earlier]
        pace = max(log_spread[earlier] - log_spread[row], 0.0) / span if span else 0.0
        if log_spread[row] - log_spread[row + 1] > np.log(_SUDDEN) + pace * (
            times[row + 1] - times[row]
        ):
            since[int(column)] = int(row + 1)
    return since


def _thinned_by_weights(run: xr.Dataset, advice: Advice) -> int | None:
    """The row from which all the weight lies on one particle and its copies, if there is one."""
    last_std = access.values(run, "std", [-1])
    gone = last_std <= rounding(access.values(run, "mean", [-1]), advice)
    if gone.all() and (single := least_ess(run) < 1.5).any():
        return int(single.argmax())
    # Copies share a weight, so as the others' drains away, the ESS tends to a count of them.
    # Where weights can be exactly zero, it may be a count of distinct particles too.
    if advice.method == "equal-weights" or advice.has_own_error or run["dead"].values.any():
        return None
    ess = access.values(run, "ess")
    count = np.round(ess[-1])
    excess = np.abs(ess - count)
    start = int(np.flatnonzero(excess > 0.3).max(initial=-1)) + 1
    if count == advice.particles or not run["resampled"].values.any() or start >= len(ess) - 1:
        return None
    if excess[-2:].max() < _WHOLE:
        return start
    # Until then the excess and the variance are both in proportion to the others' weight.
    widest = int(last_std.argmax())
    variance = access.values(run.isel(slow=[widest]), "std")[start:, 0] ** 2
    with np.errstate(all="ignore"):
        in_step = np.ptp(np.log(excess[start:] / variance)) < np.log(2)
    return start if in_step and excess[-1] < excess[start:].max() / 10 else None


def rounding(values: np.ndarray, advice: Advice) -> np.ndarray:
    """The spread that rounding alone gives equal values, in the state or in the sums over it."""
    return max(advice.rounding, 16 * np.finfo(float).eps) * np.abs(values)


def _forecast_variance(run: xr.Dataset) -> np.ndarray:
    return access.values(run, "innovation_std") ** 2 - access.values(run, "observation_variance")


def _elapsed(run: xr.Dataset) -> np.ndarray:
    times = run["time"].values
    return (times - times[0]).astype(float)
