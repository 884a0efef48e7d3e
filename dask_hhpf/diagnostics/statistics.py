"""The formulas behind scores and plots, on plain arrays in which NaN marks a missing value."""

import numpy as np
from scipy.special import ndtr, ndtri

LEVELS = np.array([0.5, 0.8, 0.9, 0.95, 0.99])
HALF_WIDTHS = ndtri((1 + LEVELS) / 2)  # Of those intervals, in standard deviations.


def difference(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Zero where the two differ only by rounding, as a known constant does away from zero."""
    error = estimate - truth
    return np.where(np.abs(error) <= 16 * np.spacing(np.abs(truth)), 0.0, error)


def mean_where(numbers: np.ndarray, known: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The mean of the known entries: NaN if there are none, or if one of them is NaN."""
    with np.errstate(invalid="ignore"):
        return np.sum(numbers, axis=axis, where=known) / np.sum(known, axis=axis)


def root_mean_square(numbers: np.ndarray, known: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The root mean square of the known entries."""
    with np.errstate(over="ignore"):
        return np.sqrt(mean_where(numbers**2, known, axis))


def row_medians(numbers: np.ndarray) -> np.ndarray:
    """The median of each row's entries that are not NaN; NaN for an empty row."""
    if not numbers.size:
        return np.full(len(numbers), np.nan)
    ordered = np.sort(numbers, axis=1)
    sizes = (~np.isnan(numbers)).sum(axis=1)
    rows = np.arange(len(numbers))
    return (ordered[rows, (sizes - 1) // 2] + ordered[rows, sizes // 2]) / 2


def correlation(first: np.ndarray, second: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Pearson's correlation of each pair of columns over their known rows."""
    first = _anomalies(first, known)
    second = _anomalies(second, known)
    scale = root_mean_square(first, known, 0) * root_mean_square(second, known, 0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return mean_where(first * second, known, 0) / scale


def _anomalies(columns: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Measured from one of the values first, so that a constant has none wherever it lies."""
    columns = difference(columns, np.max(columns, axis=0, where=known, initial=-np.inf))
    return columns - mean_where(columns, known, 0)


def autocorrelation(series: np.ndarray) -> float:
    """The correlation about zero of each value with the previous one of its column, pooled.

    Gaps are closed, so sensors that take turns still have neighbours.
    """
    known = np.isfinite(series.T)
    packed = series.T[known]
    column = np.repeat(np.arange(len(known)), known.sum(axis=1))
    neighbours = column[1:] == column[:-1]
    earlier = packed[:-1][neighbours]
    later = packed[1:][neighbours]
    with np.errstate(invalid="ignore", over="ignore"):
        return float(earlier @ later / np.sqrt((earlier @ earlier) * (later @ later)))


def coverage(error: np.ndarray, std: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The share of known errors inside the central Gaussian interval of each of `LEVELS`."""
    size = np.abs(error)
    return np.array([mean_where(size <= z * std, known) for z in HALF_WIDTHS])


def gaussian_crps(error: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of N(0, std²) when `error` happens."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = error / std
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        smooth = error * (2 * ndtr(z) - 1) + std * (2 * density - 1 / np.sqrt(np.pi))
    return np.where(std == 0, np.abs(error), smooth)


def gaussian_ranks(
    error: np.ndarray, std: np.ndarray, uniform: np.ndarray, members: int
) -> np.ndarray:
    """The truth's rank among `members` even quantiles of a Gaussian; `uniform` splits a tie."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        position = np.where((std == 0) & (error == 0), uniform, ndtr(-error / std))
    return np.minimum((position * (members + 1)).astype(int), members)


def sample_crps(error: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The fair CRPS, (time, slow), of a weighted sample's errors, (time, member, slow).

    `weight` is (time, member). A sample of effective size n understates its own width by
    (n - 1)/n, which is undone here. n counts as at least 2: below that the correction would
    credit a collapsed ensemble with the width of members that carry no weight.
    """
    error = np.where(weight[:, :, None] > 0, error, 0.0)
    order = np.argsort(error, axis=1)
    ordered = np.take_along_axis(error, order, axis=1)
    mass = np.take_along_axis(weight[:, :, None], order, axis=1)
    # Half the mean distance between two members, from one sort in place of all pairs.
    half_width = (mass * ordered * (2 * mass.cumsum(axis=1) - mass - 1)).sum(axis=1)
    understated = 1 - np.minimum((weight**2).sum(axis=1), 0.5)
    return (mass * np.abs(ordered)).sum(axis=1) - half_width / understated[:, None]


def sample_ranks(error: np.ndarray, weight: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """The truth's rank, 0 to the number of members, in a weighted sample; shapes as above.

    The truth joins as one more member of average weight, and `uniform`, (time, slow), places it
    within that weight and among ties. With equal weights this is the count of members below it.
    """
    mass = weight[:, :, None]
    below = (mass * (error < 0)).sum(axis=1)
    tied = (mass * (error == 0)).sum(axis=1)
    truth_weight = 1 / np.maximum((mass > 0).sum(axis=1), 1)
    position = (below + uniform * (tied + truth_weight)) / (1 + truth_weight)
    members = weight.shape[1]
    return np.minimum((position * (members + 1)).astype(int), members)
