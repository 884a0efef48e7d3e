"""A fit's result as a Dataset, and what must be said of it."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from dask_hhpf.api.fit import convergence
from dask_hhpf.api.fit.ledger import Ledger
from dask_hhpf.api.fit.maximum import Maximum
from dask_hhpf.api.fit.posterior import Chains
from dask_hhpf.api.fit.unknowns import Unknowns

_VAGUE = 0.25  # A standard error, as a share of the range.
_ENTANGLED = 0.98  # A correlation.
_NOISY = 0.35  # A Monte Carlo error, as a share of the standard error.
_R_HAT = 1.05
_FEW_DRAWS = 100
_PROFILE_POINTS = 41


def of_maximum(unknowns: Unknowns, found: Maximum, ledger: Ledger, runs: int) -> xr.Dataset:
    """The result of a search for the maximum, which made the ledger's first `runs` runs."""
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
            np.where(is_near[:, None], at_runs + (totals - fitted)[:, None], np.nan),
        ),
    }
    numbers = {
        "log_likelihood": found.log_likelihood,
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
    ).assign_coords(chain=np.arange(draws.shape[0]), draw=np.arange(draws.shape[1]))


def findings(result: xr.Dataset, unknowns: Unknowns, found: Maximum) -> Iterator[str]:
    """A sentence for each reason to distrust the result, with its cure."""
    keys = unknowns.keys
    spread = np.sqrt(found.covariance.diagonal())
    totals = result["run_log_likelihood"].values
    points = unknowns.point(result["run_value"].values)
    # A run far off that does as well shows a ridge or another peak, which no quadratic has.
    as_good = points[totals > found.log_likelihood - 1 + 2.5 * found.noise]
    is_vague = (spread > _VAGUE) | (np.abs(as_good - found.point) > 5 * spread).any(axis=0)
    for index, key in enumerate(keys):
        if is_vague[index]:
            yield (
                f"The data do not determine {key} within its range: values far apart fit about as "
                "well. Fix it at a known value, or add observations that depend on it."
            )
        edge = round(found.point[index])
        if abs(edge - found.point[index]) < 0.05 * spread[index]:
            side, bounds = ("upper", unknowns.high) if edge else ("lower", unknowns.low)
            yield (
                f"The best value of {key} is at its {side} bound, {bounds[index]:g}, so its "
                "standard error does not hold. Widen the range, unless the bound is a true limit."
            )
    for first, second in np.argwhere(np.triu(np.abs(result["correlation"].values) > _ENTANGLED, 1)):
        yield (
            f"The data do not determine {keys[first]} and {keys[second]} apart, only a combination "
            "of them. Fix one at a known value."
        )
    if "draws" in result:
        r_hat = result["r_hat"].values.max()
        fewest = result["effective_draws"].values.min()
        if not (r_hat < _R_HAT and fewest > _FEW_DRAWS):
            cure = "filter.particles" if found.noise > 1 else "fit.draws"
            yield (
                f"The chains have not converged: R-hat is {r_hat:.2f}, with {fewest:.0f} effective "
                f"draws, and a run's log-likelihood has the noise {found.noise:.2g}. Raise {cure}."
            )
    elif not found.is_converged:
        yield (
            "The search did not settle. Narrow the ranges around the estimate, or raise "
            "filter.particles."
        )
    elif (np.sqrt(found.monte_carlo.diagonal()) > _NOISY * spread)[~is_vague].any():
        yield (
            f"A run's log-likelihood has the noise {found.noise:.2g}, so the Monte Carlo error is "
            "not small beside the standard error. Raise filter.particles."
        )
