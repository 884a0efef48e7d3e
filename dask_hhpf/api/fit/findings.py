"""What must be said of a fit's result."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from dask_hhpf.api.fit.maximum import MANY_NUMBERS
from dask_hhpf.api.fit.peaks import Peaks, is_at
from dask_hhpf.api.fit.surface import Surface
from dask_hhpf.api.fit.unknowns import Unknowns

_VAGUE = 0.25  # A standard error, as a share of the range.
_ENTANGLED = 0.98  # A correlation.
_NOISY = 0.35  # A Monte Carlo error, as a share of the standard error.
_R_HAT = 1.05
_FEW_DRAWS = 100
_RIVAL = 3.0  # A peak that is lower by less fits about as well.


def findings_of(result: xr.Dataset, unknowns: Unknowns, peaks: Peaks) -> Iterator[str]:
    """A sentence for each reason to distrust the result, with its cure."""
    yield from _of_peaks(unknowns, peaks)
    found = peaks.each[0]
    keys = unknowns.keys
    spread = np.sqrt(found.covariance.diagonal())
    totals = (result["run_log_likelihood"] + result.get("run_log_prior", 0)).values
    points = unknowns.point(result["run_value"].values)
    # A run far off that does as well shows a ridge, which no quadratic has.
    as_good = points[totals > found.log_likelihood - 1 + 2.5 * found.noise]
    for other in peaks.each[1:]:
        as_good = as_good[~is_at(other, as_good)]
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
    elif len(keys) >= MANY_NUMBERS and not is_vague.any() and _is_rough(found.surface):
        yield (
            "The standard errors are rough, and may be off by half or more: in one direction, the "
            "log-likelihood's curvature is barely beyond its own error. To sharpen them, fit "
            'fewer numbers at once, or set fit.method = "posterior".'
        )


def _is_rough(surface: Surface) -> bool:
    return bool(np.linalg.eigvalsh(surface.curvature)[0] < surface.curvature_error)


def _of_peaks(unknowns: Unknowns, peaks: Peaks) -> Iterator[str]:
    best, *others = peaks.each
    if others and (gap := best.log_likelihood - others[0].log_likelihood) < _RIVAL + best.noise:
        pairs = zip(unknowns.keys, unknowns.values(others[0].point).tolist(), strict=True)
        place = ", ".join(f"{key} = {value:.4g}" for key, value in pairs)
        yield (
            f"Another peak, at {place}, is only {gap:.2g} lower, so one estimate and its standard "
            "error do not describe what the data allow. Choose between them with `between` or "
            "`priors`."
        )
    if len(others) > 1 and np.count_nonzero(peaks.reached == 0) == 1:
        yield (
            f"The likelihood has at least {len(peaks.each)} peaks, and only one start led to the "
            "highest, so there may be a higher one still. Raise fit.starts, or narrow the ranges."
        )
