"""Innovations as a user's error law sees them: under a wrapped law, a miss of 359° is one of -1°.

A residual r becomes r - T only if the law's peak is repeated, shape and all, a distance T from the
one at zero. Equal density alone would not do: a skewed or offset law has it on either side of its
mode, and a bounded one everywhere outside its bounds.
"""

from collections.abc import Callable

import numpy as np

Law = Callable[[np.ndarray], np.ndarray]  # Log-densities of residuals (points, observed).

# Unevenly spaced, so that no number of whole turns puts every point on a peak.
_ON_THE_WAY = np.array([0, 0.087, 0.211, 0.331, 0.457, 0.593, 0.719, 0.853, 0.947, 0.9999, 1])
_ACROSS_THE_PEAK = np.array([-1.31, -0.73, -0.29, 0, 0.41, 0.83, 1.37])  # In its half-widths.
_SCAN = np.linspace(0, 1, 96)[:, None]
_ZOOM = np.linspace(0, 1, 17)[:, None]
_ZOOMS = 11  # Each narrows a bracket sixteenfold.


def nearest_residuals(
    error: Callable[..., np.ndarray], residuals: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """For each of a row's residuals, the one nearest zero that `error` treats alike."""
    present = np.isfinite(residuals)
    variance = np.where(present, variance, 1.0)

    def law(points: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(error(points.copy(), variance + np.zeros_like(points)), np.float64)
        except Exception:  # A tabulated law may refuse a residual that no particle had.
            return np.full(points.shape, np.nan)

    with np.errstate(all="ignore"):
        return residuals - _turns(law, np.where(present, residuals, 0.0), np.sqrt(variance))


def _turns(law: Law, residual: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The distance from the peak at zero to its repeat nearest each residual, or 0."""
    turns = np.zeros_like(residual)
    way = law(_ON_THE_WAY[:, None] * residual)
    rises = (way[1:] > way[:-1]).any(axis=0)
    if not rises.any():
        return turns

    # Steps that grow with the distance find both a narrow peak nearby and a wide one far away.
    finest = scale / 100
    reach = 2 * np.abs(residual) + 4 * scale
    offsets = finest * np.sinh(_SCAN * np.arcsinh(reach / finest))
    home = law(offsets)
    # A peak is placed by where its right flank falls through one level, which suits flat tops
    # too. The level is low for a residual far down a flank, so that the scan cannot miss the peak.
    depth = np.maximum(1.0, np.nan_to_num(way[0] - way[-1], posinf=0.0) / 2)
    level = way[0] - np.minimum(depth, (way[0] - home.min(axis=0)) / 2)
    home_low, home_high = _first_fall(offsets, home > level)
    right = residual + offsets
    left = residual - offsets
    brackets = [
        _first_fall(right, law(right) > level),
        _first_fall(left, law(left) <= level)[::-1],
    ]

    edge = None
    for low, high in brackets:
        elsewhere = rises & ((low > home_high) | (high < home_low))
        if not elsewhere.any():
            continue
        if edge is None:
            edge = _narrow(law, level, home_low, home_high)
        shift = np.where(elsewhere, _narrow(law, level, low, high) - edge, 0.0)
        points = np.vstack([_ACROSS_THE_PEAK[:, None] * edge, residual - shift])
        alike = np.isclose(law(points + shift), law(points), rtol=1e-5, atol=1e-3).all(axis=0)
        nearer = np.abs(residual - shift) < np.abs(residual - turns)
        turns = np.where(alike & nearer, shift, turns)
    return turns


def _first_fall(points: np.ndarray, holds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each column, the first two points between which `holds` turns false; NaN if none."""
    falls = holds[:-1] & ~holds[1:]
    index = falls.argmax(axis=0)
    columns = np.arange(points.shape[1])
    pair = np.where(falls.any(axis=0), points[[index, index + 1], columns], np.nan)
    return pair[0], pair[1]


def _narrow(law: Law, level: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where between `low` and `high` the law falls through `level`; 0 where they are NaN."""
    low = np.nan_to_num(low)
    high = np.nan_to_num(high)
    for _ in range(_ZOOMS):
        points = low + _ZOOM * (high - low)
        above = law(points) > level
        above[0] = True
        above[-1] = False
        low, high = _first_fall(points, above)
    return (low + high) / 2
