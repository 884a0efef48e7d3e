"""A fit's result as a Dataset, and what must be said of it."""

import numpy as np
import xarray as xr

from dask_hhpf.api.fit import convergence
from dask_hhpf.api.fit.ledger import Ledger
from dask_hhpf.api.fit.maximum import Maximum
from dask_hhpf.api.fit.peaks import Peaks
from dask_hhpf.api.fit.posterior import Chains
from dask_hhpf.api.fit.priors import Prior
from dask_hhpf.api.fit.unknowns import Unknowns

_PROFILE_POINTS = 41


def of_peaks(
    unknowns: Unknowns, prior: Prior, peaks: Peaks, ledger: Ledger, runs: int
) -> xr.Dataset:
    """The result of a search for the maximum, which made the ledger's first `runs` runs."""
    found = peaks.each[0]
    tops = np.array([peak.point for peak in peaks.each])
    top_penalties = prior.penalty(tops)
    heights = np.array([peak.log_likelihood for peak in peaks.each]) - top_penalties
    slopes = unknowns.slopes(found.point)
    spread = np.sqrt(found.covariance.diagonal())
    steps = np.linspace(-3, 3, _PROFILE_POINTS)[:, None]
    grid = (found.point + steps * spread).clip(0, 1)
    by_parameter = {
        "estimate": unknowns.values(found.point),
        "standard_error": slopes * spread,
        "monte_carlo_error": slopes * np.sqrt(found.monte_carlo.diagonal()),
        "interval_lower": unknowns.values((found.point - 1.96 * spread).clip(0, 1)),
        "interval_upper": unknowns.values((found.point + 1.96 * spread).clip(0, 1)),
    }
    points = np.array(ledger.points[:runs])
    totals = np.sum(ledger.parts[:runs], axis=1)
    penalties = prior.penalty(points)
    fitted = found.surface.value_at_points(points)
    # Each run as it would be with the other numbers at their best, by the fitted quadratic.
    profile, at_runs = np.split(_profiles(found, np.vstack([grid, points])), [_PROFILE_POINTS])
    is_near = fitted > found.log_likelihood - 15 - 10 * found.noise
    variables = {name: ("parameter", values) for name, values in by_parameter.items()} | {
        "correlation": (
            ("parameter", "other_parameter"),
            found.covariance / np.outer(spread, spread),
        ),
        "profile_value": (("point", "parameter"), unknowns.values(grid)),
        "profile": (("point", "parameter"), profile),
        "run_value": (("run", "parameter"), unknowns.values(points)),
        "run_log_likelihood": ("run", totals),
        "run_profile": (
            ("run", "parameter"),
            np.where(is_near[:, None], at_runs + (totals + penalties - fitted)[:, None], np.nan),
        ),
        "peak_value": (("peak", "parameter"), unknowns.values(tops)),
        "peak_log_likelihood": ("peak", heights),
        "start_value": (("start", "parameter"), unknowns.values(peaks.starts)),
        "start_peak": ("start", peaks.reached),
    }
    if penalties.any():
        variables["run_log_prior"] = "run", penalties
        variables["peak_log_prior"] = "peak", top_penalties
    numbers = {
        "log_likelihood": heights[0],
        "log_likelihood_error": found.log_likelihood_error,
    }
    return xr.Dataset(
        {**variables, **numbers, "run_noise": found.noise},
        {"parameter": unknowns.keys, "other_parameter": unknowns.keys},
    )


def _profiles(found: Maximum, points: np.ndarray) -> np.ndarray:
    """The profile log-likelihood of each number at its value in each point, (points, numbers)."""
    profiles = []
    for axis, column in enumerate(found.covariance):
        ridge = found.point + np.outer(points[:, axis] - found.point[axis], column / column[axis])
        profiles.append(found.surface.value_at_points(ridge))
    return np.transpose(profiles)


def with_posterior(result: xr.Dataset, unknowns: Unknowns, chains: Chains) -> xr.Dataset:
    """The estimate becomes the posterior's mean, and the standard error its spread."""
    draws = unknowns.values(chains.points)
    by_number = np.moveaxis(draws, -1, 0)  # (numbers, chains, draws)
    spread = draws.std(axis=(0, 1))
    effective = np.array([convergence.effective_draws(series) for series in by_number])
    by_parameter = {
        "maximum": result["estimate"].values,
        "estimate": draws.mean(axis=(0, 1)),
        "standard_error": spread,
        "monte_carlo_error": spread / np.sqrt(effective),
        "interval_lower": np.quantile(draws, 0.025, axis=(0, 1)),
        "interval_upper": np.quantile(draws, 0.975, axis=(0, 1)),
        "r_hat": [convergence.r_hat(series) for series in by_number],
        "effective_draws": effective,
    }
    result = result.assign({name: ("parameter", values) for name, values in by_parameter.items()})
    return result.assign(
        draws=(("chain", "draw", "parameter"), draws),
        correlation=(
            ("parameter", "other_parameter"),
            np.atleast_2d(np.corrcoef(by_number.reshape(len(by_number), -1))),
        ),
        acceptance=chains.acceptance,
        log_evidence=chains.log_evidence,
        log_evidence_error=chains.log_evidence_error,
    ).assign_coords(chain=np.arange(draws.shape[0]), draw=np.arange(draws.shape[1]))
