"""Look over the whole range, climb from several starts side by side, and tell their peaks apart."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from dask_hhpf.api.fit.maximum import Climb, Maximum, probed_radii
from dask_hhpf.api.fit.surface import Evaluate

_USUAL_STARTS = 4
_LOOKS = 32  # Points of the first look, for each number and one more.
_LOOKS_BEFORE_APPROACH = 4  # That ranges widely by itself.
_MOST_LOOKS = 128
_BETWEEN = np.array([0.25, 0.5, 0.75])
_LEAST_VALLEY = 1.0  # In log-likelihood.
_LARGEST_RADIUS = 0.2
_SAME_PEAK = 3.0  # Standard errors.
_HOPELESS = 10.0  # So far below the best, a peak needs only its height.

# For points (points, numbers), which of them is the highest on each one's hill.
Leaders = Callable[[np.ndarray], np.ndarray]
# Takes starts most of the way to their peaks.
Approach = Callable[[np.ndarray, Leaders], np.ndarray]


class NoLikelihood(Exception):
    """No run has a finite log-likelihood."""


class Peaks(NamedTuple):
    each: list[Maximum]  # The highest first.
    starts: np.ndarray  # (starts, numbers)
    reached: np.ndarray  # The peak that each start led to, or -1 if to none.


def find_peaks(
    evaluate: Evaluate,
    start: np.ndarray,
    wanted: int | None,
    approach: Approach | None,
    is_composite: bool,
    generator: np.random.Generator,
) -> Peaks:
    """From `wanted` starts, or else from those of the first look that lie on different hills."""
    size = len(start)
    looks = min((_LOOKS if approach is None else _LOOKS_BEFORE_APPROACH) * (size + 1), _MOST_LOOKS)
    points = np.vstack([start, qmc.Halton(size, seed=generator).random(max(looks, wanted or 0))])
    parts = evaluate(points)
    totals = parts.sum(axis=1)
    if not np.isfinite(totals).any():
        raise NoLikelihood
    distances, neighbours = KDTree(points).query(points, 2 * size + 3)
    is_top = np.isfinite(totals) & (totals >= totals[neighbours].max(axis=1))
    tops = np.array(sorted(np.flatnonzero(is_top), key=lambda index: -totals[index]))
    tops = tops[: 2 * (wanted or _USUAL_STARTS)]
    hills = _hills(evaluate, points[tops], totals[tops])
    chosen = tops[np.unique(hills)][: wanted or _USUAL_STARTS].tolist()
    chosen += _spread_out(points, totals, chosen, (wanted or 0) - len(chosen))

    starts = points[chosen]
    centres = starts
    radii = np.tile(distances[chosen, -1:].clip(max=_LARGEST_RADIUS), size)
    leaders = np.arange(len(starts))
    if approach is not None:
        centres = approach(starts, partial(_leaders, evaluate))
        leaders = _leaders(evaluate, centres)
        for index in np.unique(leaders):
            radii[index] = probed_radii(evaluate, centres[index])
    climbs = {
        index: Climb(centres[index], radii[index], points, parts, is_composite)
        for index in np.unique(leaders).tolist()
    }
    joined = _side_by_side(evaluate, climbs, generator)
    each, peak_of = _distinct(climbs, joined)
    if not each:
        raise NoLikelihood
    return Peaks(each, starts, np.array([peak_of[leader] for leader in leaders.tolist()]))


def _leaders(evaluate: Evaluate, points: np.ndarray) -> np.ndarray:
    distinct, first, which = np.unique(points, axis=0, return_index=True, return_inverse=True)
    if len(distinct) == 1:
        return first[which]
    heights = evaluate(distinct).sum(axis=1)
    order = np.argsort(-heights, stable=True)
    leaders = np.empty(len(distinct), int)
    leaders[order] = order[_hills(evaluate, distinct[order], heights[order])]
    return first[leaders[which]]


def _hills(evaluate: Evaluate, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """For points in falling order: the first that no valley parts each from, or else itself."""
    hills = np.arange(len(points))
    for index in range(1, len(points)):
        higher = np.unique(hills[:index])
        ways = points[index] + _BETWEEN[:, None, None] * (points[higher] - points[index])
        along = evaluate(ways.reshape(-1, points.shape[1])).sum(axis=1).reshape(len(ways), -1)
        is_joined = along.min(axis=0) > heights[index] - _LEAST_VALLEY
        if is_joined.any():
            hills[index] = higher[is_joined.argmax()]
    return hills


def _spread_out(points: np.ndarray, totals: np.ndarray, taken: list[int], count: int) -> list[int]:
    """So many more from the better half, each as far as can be from those before."""
    is_finite = np.isfinite(totals)
    ranked = np.argsort(-totals, stable=True)[: int(is_finite.sum())]
    better = ranked[: max(len(ranked) // 2, len(taken) + count)]
    more: list[int] = []
    for _ in range(count):
        gaps = KDTree(points[taken + more]).query(points[better])[0]
        more.append(int(better[gaps.argmax()]))
    return more


def _side_by_side(
    evaluate: Evaluate, climbs: dict[int, Climb], generator: np.random.Generator
) -> dict[int, int]:
    """Each round's runs of all climbs go at once. Gives the climb that any has run into."""
    joined: dict[int, int] = {}
    active = dict(climbs)
    while active:
        asked = [climb.ask(generator) for climb in active.values()]
        edges = np.cumsum([len(points) for points in asked[:-1]], dtype=int)
        answers = np.split(evaluate(np.vstack(asked)), edges)
        for climb, points, parts in zip(active.values(), asked, answers, strict=True):
            climb.tell(points, parts)

        best = max(climb.height for climb in climbs.values())
        for index, climb in list(active.items()):
            others = [other for other in climbs if other != index and other not in joined]
            met = [other for other in others if climbs[other].has_come_to(climb)]
            if met:
                joined[index] = met[0]
            if met or climb.is_over or (climb.settled and climb.height < best - _HOPELESS):
                del active[index]
    return joined


def _distinct(
    climbs: dict[int, Climb], joined: dict[int, int]
) -> tuple[list[Maximum], dict[int, int]]:
    """The peaks, and which of them each climb has reached."""
    peaks: list[Maximum] = []
    peak_of = dict.fromkeys(climbs, -1)
    for index in sorted(climbs.keys() - joined.keys(), key=lambda index: -climbs[index].height):
        if (found := climbs[index].found) is None:
            continue
        same = [number for number, peak in enumerate(peaks) if is_at(peak, found.point[None])[0]]
        if same:
            peak_of[index] = same[0]
        elif not peaks or found.is_converged or climbs[index].settled:
            peak_of[index] = len(peaks)
            peaks.append(found)
    for index in reversed(joined):
        peak_of[index] = peak_of[joined[index]]
    return peaks, peak_of


def is_at(peak: Maximum, points: np.ndarray) -> np.ndarray:
    """Whether each point is too near it to be on another."""
    ways = points - peak.point
    squares = np.sum(ways * np.linalg.solve(peak.covariance + peak.monte_carlo, ways.T).T, axis=1)
    return squares < _SAME_PEAK**2 + ways.shape[1]
