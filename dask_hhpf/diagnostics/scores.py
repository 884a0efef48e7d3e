"""Score a run: against a truth if there is one, and against its own observations always."""

import logging
from typing import TypeAlias

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access, health, statistics
from dask_hhpf.diagnostics.findings import misfit
from dask_hhpf.diagnostics.statistics import mean_where, root_mean_square

# By name, as they go into a Dataset.
Scores: TypeAlias = dict[str, float | np.number | np.ndarray | xr.DataArray]

# The sample is up to 32 times the size of the mean, so it is read this many values at a time.
_BLOCK_VALUES = 2_000_000
_COARSEST_SAMPLE = 0.02  # Rounding, as a share of the spread, that the scores do not feel.


def score(run: xr.Dataset, truth: xr.DataArray | None = None, *, skip: int = 0) -> xr.Dataset:
    """Accuracy and calibration after the first `skip` rows, with the verdict in `attrs`.

    `truth` is (time, slow) and may cover only some times and variables. The log-likelihood is
    always that of the whole run. Of rows that share a time, the last holds the estimate.
    """
    run = in_memory(run)
    scored = access.after(run, skip)
    increments = access.values(run, "log_likelihood")
    ess = access.values(scored, "ess")
    std = access.values(scored, "std")[access.is_last(scored)]
    scores: Scores = {
        "rows": scored.sizes["time"],
        "spread": time_mean_rms(std, np.ones(std.shape, dtype=bool)),
        "log_likelihood": _log_likelihood(increments, access.values(run, "observation")),
        "mean_ess": mean_where(ess, ~np.isnan(ess)),
        **innovation_scores(scored),
    }
    for name in ("rejected", "censored"):
        flags = access.flagged(scored, name)
        if flags.any() or (name == "rejected" and name in run):
            scores[name] = flags.sum()
    if truth is not None:
        scores |= truth_scores(scored, access.aligned_truth(scored, truth))
    if "smoothed_mean" in run:
        scores |= _smoothed_scores(scored, truth)
    if "parameter_mean" in run and run.sizes["time"]:
        scores |= {
            name: run[name].isel(time=-1, drop=True) for name in ("parameter_mean", "parameter_std")
        }
    if "misfit" in run:
        passes = {"after_pass": np.arange(run.sizes["after_pass"])}
        scores["misfit"] = xr.DataArray(misfit.by_pass(scored), passes)
    state = health.assess(run, truth, skip=skip)
    attrs = {"health": state.level, "verdict": state.verdict, "findings": list(state.findings)}
    return xr.Dataset(scores, attrs=attrs | {"skip": skip})


def predictive_score(run: xr.Dataset, *, skip: int = 0) -> float:
    """How well each observation was forecast: lower is better, and no truth is needed.

    The mean Gaussian CRPS of the innovations, each in units of its observation error (an exact
    observation keeps its own units). NaN if nothing was observed.
    """
    scored = access.after(run, skip)
    innovation = access.values(scored, "innovation")
    crps = statistics.gaussian_crps(innovation, access.values(scored, "innovation_std"))
    variance = access.values(scored, "observation_variance")
    unit = np.sqrt(np.where(variance > 0, variance, 1.0))
    return float(mean_where(crps / unit, ~np.isnan(innovation)))


def in_memory(run: xr.Dataset) -> xr.Dataset:
    """The run with everything loaded once, except the sample."""
    loaded = run.drop_vars("sample", errors="ignore").compute()
    return loaded.assign(sample=run["sample"].variable) if "sample" in run else loaded


def sample_scores(run: xr.Dataset, truth: np.ndarray) -> tuple[float, np.ndarray]:
    """The CRPS and the rank histogram of the run's sample, given the aligned truth."""
    known = ~np.isnan(truth)
    columns = np.flatnonzero(known.any(axis=0))
    sample = run["sample"].transpose("time", "member", "slow")
    weights = access.values(run, "sample_weight")
    members = sample.sizes["member"]
    block_rows = max(1, _BLOCK_VALUES // (members * sample.sizes["slow"]))
    crps = np.full(truth.shape, np.nan)
    counts = np.zeros(members + 1, dtype=int)
    miss = statistics.difference(access.values(run, "mean"), truth)
    std = access.values(run, "std")
    coarse = _too_coarse(run, miss, std)
    # Only splits ties and weights between ranks; fixed so that a run always has the same scores.
    generator = np.random.default_rng(0)
    for start in range(0, len(truth), block_rows):
        block = slice(start, start + block_rows)
        if not known[block].any():
            continue
        actual = truth[block, columns]
        error = statistics.difference(sample[block].values[:, :, columns], actual[:, None])
        uniform = generator.random(actual.shape)
        with np.errstate(invalid="ignore"):  # A sample may have overflowed its precision.
            block_crps = statistics.sample_crps(error, weights[block])
        ranks = statistics.sample_ranks(error, weights[block], uniform)
        blurred = coarse[block, columns]
        if blurred.any():
            gaussian = miss[block, columns][blurred], std[block, columns][blurred]
            block_crps[blurred] = statistics.gaussian_crps(*gaussian)
            ranks[blurred] = statistics.gaussian_ranks(*gaussian, uniform[blurred], members)
        crps[block, columns] = block_crps
        counts += np.bincount(ranks[known[block, columns]], minlength=members + 1)
    return float(mean_where(crps, known)), counts


def _too_coarse(run: xr.Dataset, miss: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Where a sample that was stored in less than the run's precision has lost its detail."""
    precision = access.settings(run, "dynamics").get("precision")
    if run["sample"].dtype != np.float32 or precision == "float32":
        return np.zeros(miss.shape, dtype=bool)
    with np.errstate(over="ignore", invalid="ignore"):
        gap = np.spacing(np.abs(access.values(run, "mean")).astype(np.float32))
    detail = np.maximum(std, np.abs(miss))
    coarse = np.isfinite(detail) & ~(gap <= _COARSEST_SAMPLE * detail)
    is_affected = (coarse & (std > 0)).any(axis=0)
    if is_affected.any():
        logging.getLogger("dask_hhpf").warning(
            "The run's sample is in single precision, too coarse for the spread of %r. There the "
            "CRPS and ranks are those of a Gaussian with the run's mean and std. Run it again to "
            "score the particles themselves.",
            access.names(run, "slow")[is_affected.argmax()],
        )
    return coarse


def _log_likelihood(increments: np.ndarray, observations: np.ndarray) -> float:
    """The sum over rows. An empty row adds nothing, so it cannot make a total on its own."""
    observed = ~np.isnan(observations).all(axis=1)
    return float(increments[observed].sum()) if observed.any() else np.nan


def innovation_scores(run: xr.Dataset) -> Scores:
    innovation = access.innovations(run)
    normalised = access.normalised_innovations(run)
    known = ~np.isnan(innovation)
    return {
        "innovation_bias": mean_where(innovation, known),
        "innovation_rms": root_mean_square(innovation, known),
        "innovation_variance_ratio": root_mean_square(normalised, ~np.isnan(normalised)) ** 2,
        "innovation_autocorrelation": statistics.autocorrelation(normalised),
    }


def truth_scores(run: xr.Dataset, truth: np.ndarray) -> Scores:
    """`truth` is aligned with the run: (time, slow), NaN where it is not known."""
    mean = access.values(run, "mean")
    std = access.values(run, "std")
    known = ~np.isnan(truth)
    error = statistics.difference(mean, truth)
    slow = {"slow": access.names(run, "slow")}
    scores: Scores = {
        "truth_rows": known.any(axis=1).sum(),
        "rmse": time_mean_rms(error, known),
        # Over the same times and variables as the error, so that the two can be compared.
        "spread": time_mean_rms(std, known),
        "coverage": xr.DataArray(
            statistics.coverage(error, std, known), {"level": statistics.LEVELS}
        ),
        "variable_rmse": xr.DataArray(root_mean_square(error, known, 0), slow),
        "correlation": xr.DataArray(statistics.correlation(mean, truth, known), slow),
    }
    if "sample" in run:
        scores["crps"], counts = sample_scores(run, truth)
        scores["rank_histogram"] = xr.DataArray(counts, {"rank": np.arange(len(counts))})
    else:
        scores["crps"] = mean_where(statistics.gaussian_crps(error, std), known)
    if "observation" in run and not np.isnan(raw := _observation_rmse(run, truth)):
        scores["observation_rmse"] = raw
    return scores


def _smoothed_scores(run: xr.Dataset, truth: xr.DataArray | None) -> Scores:
    mean = access.values(run, "smoothed_mean")
    std = access.values(run, "smoothed_std")
    if truth is None:
        is_last = np.broadcast_to(access.is_last(run)[:, None], std.shape)
        return {"smoothed_spread": time_mean_rms(std, is_last)}
    actual = access.aligned_truth(run, truth)
    known = ~np.isnan(actual)
    error = statistics.difference(mean, actual)
    return {
        "smoothed_rmse": time_mean_rms(error, known),
        "smoothed_spread": time_mean_rms(std, known),
    }


def _observation_rmse(run: xr.Dataset, truth: np.ndarray) -> float:
    """Every reading of a time counts, whichever of that time's rows holds it."""
    last = np.flatnonzero(access.is_last(run))
    if not len(last):
        return np.nan
    rows_per_time = np.diff(last, prepend=-1)
    error = access.state_observations(run) - truth[last].repeat(rows_per_time, axis=0)
    first = last - rows_per_time + 1
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.add.reduceat(np.nansum(error**2, axis=1), first)
        readings = np.add.reduceat((~np.isnan(error)).sum(axis=1), first)
        return float(mean_where(np.sqrt(squares / readings), readings > 0))


def time_mean_rms(numbers: np.ndarray, known: np.ndarray) -> float:
    """The mean over time of each row's root mean square. Both arrays are (time, slow)."""
    return float(mean_where(root_mean_square(numbers, known, 1), known.sum(axis=1) > 0))
