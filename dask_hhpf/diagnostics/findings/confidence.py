"""Whether the posterior spread matches the error against a truth."""

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access, statistics
from dask_hhpf.diagnostics.findings.advice import Advice, sensor_share
from dask_hhpf.diagnostics.findings.chance import CHANCE, Calibrated, binomial_tail
from dask_hhpf.diagnostics.findings.fault import Fault
from dask_hhpf.diagnostics.findings.growth import rounding

_MISSED = 0.125  # more than any one-peaked posterior leaves outside its mean ± 1.96 std
_LASTING_ROWS = 8


def _normalised(run: xr.Dataset, truth: np.ndarray, advice: Advice) -> np.ndarray:
    """The error in standard deviations, (time, slow); NaN where it says nothing."""
    mean = access.values(run, "mean")
    std = access.values(run, "std")
    error = mean - truth
    with np.errstate(divide="ignore", invalid="ignore"):
        normalised = error / std
    # A variable that is known exactly has only rounding for a spread. Its error is rounding that
    # has built up over the steps, or the solver's, which is small beside the variable's travels.
    floor = rounding(mean, advice)
    travels = np.fmax.reduce(truth) - np.fmin.reduce(truth)
    is_exact = (std <= floor) & (np.abs(error) <= np.maximum(100 * floor, 1e-6 * travels))
    normalised[is_exact] = np.nan
    return normalised


def _missed(normalised: np.ndarray) -> float:
    """The share of the errors that lie outside the 95% band."""
    return float(statistics.mean_where(np.abs(normalised) > 1.96, ~np.isnan(normalised)))


def caveat(run: xr.Dataset, truth: np.ndarray, advice: Advice) -> str:
    """Of a run without faults: a sentence, if its bands miss often but perhaps by chance."""
    missed = _missed(_normalised(run, truth, advice))
    if not missed > _MISSED:  # Also if it is NaN.
        return ""
    return (
        f" Its 95% bands hold the truth only {1 - missed:.0%} of the time, but it has too few "
        "independent errors to tell that from chance."
    )


def faults(run: xr.Dataset, truth: np.ndarray, advice: Advice, wider: list[str]) -> list[Fault]:
    """`truth` is aligned with the run, and `wider` are the cures for too small a spread."""
    normalised = _normalised(run, truth, advice)
    law = Calibrated()
    sizes = statistics.row_medians(np.abs(normalised)) / law.median
    sizes = sizes[~np.isnan(sizes)]
    if not len(sizes):
        return []
    # Unlike innovations, errors persist, so many rows may hold few independent ones.
    memory = max(0.0, np.nan_to_num(statistics.autocorrelation(np.sign(normalised))))
    independent = max(1.0, len(sizes) * (1 - memory) / (1 + memory))
    missed = _missed(normalised)
    by_chance = binomial_tail(missed * independent, independent, 0.05) >= CHANCE
    # A lasting bias counts as a single draw, so it must be rare even as that.
    is_biased = len(sizes) >= _LASTING_ROWS and law.chance_above(np.median(sizes)) < 10 * CHANCE
    is_gross = is_biased or law.mostly_beyond(sizes, 10, independent)
    if missed > _MISSED and (not by_chance or is_gross):
        cause = (
            f"The 95% bands hold the truth only {1 - missed:.0%} of the time, so the spread is "
            "too small for the error"
        )
        return [Fault("its uncertainty is too small", cause, wider)]
    if any(law.mostly_beyond(sizes, factor, independent) for factor in (0.5, 0.25, 0.1)):
        cause = (
            f"The error against the truth is typically only {np.median(sizes):.2f} times what the "
            "spread implies, so the uncertainty bands are too wide"
        )
        return [Fault("its uncertainty is too large", cause, advice.narrower(sensor_share(run)))]
    return []


def of_smoother(run: xr.Dataset, truth: np.ndarray, advice: Advice) -> list[Fault]:
    if "smoothed_mean" not in run:
        return []
    smoothed = run.assign(mean=run["smoothed_mean"], std=run["smoothed_std"])
    cures = ["lower smoother.lag", "raise filter.particles"]
    return [
        Fault("its smoothed uncertainty is off", f"For the smoothed estimate: {fault.cause}", cures)
        for fault in faults(smoothed, truth, advice, cures)
    ]
