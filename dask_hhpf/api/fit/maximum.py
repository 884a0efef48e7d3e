"""Find the peak of a noisy log-likelihood, by quadratics fitted within a moving ellipsoid.

The ellipsoid grows or shrinks until the log-likelihood falls by a few times its noise from centre
to edge. So it is as small as the noise allows, and nothing depends on a step size or on units.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from dask_hhpf.api.fit.surface import Evaluate, Surface, terms

_LEAST_FALL, _FALL_IN_NOISES = 1.5, 4.0
_REPEATS, _MOST_ROUNDS, _REACH = 3, 40, 1.25
_LONGEST_AXIS = 0.6
_PRECISION, _LOSS = 0.22, 0.03  # Monte Carlo error over standard error; and in log-likelihood.
_PATIENCE = 8  # Rounds at the peak, after which the Monte Carlo error stays as it is.


class Maximum(NamedTuple):
    point: np.ndarray
    log_likelihood: float
    log_likelihood_error: float
    covariance: np.ndarray  # The estimate's own.
    monte_carlo: np.ndarray  # The covariance of what other random numbers would give.
    noise: float  # The standard deviation of one run's log-likelihood.
    is_converged: bool
    surface: Surface


class NoLikelihood(Exception):
    """No run has a finite log-likelihood."""


def maximise(
    evaluate: Evaluate, start: np.ndarray, generator: np.random.Generator, is_composite: bool
) -> Maximum:
    """A likelihood that `is_composite` has its covariance from the scatter of its parts' slopes."""
    size = len(start)
    points = np.vstack([start, qmc.Halton(size, seed=generator).random(4 + 6 * size)])
    parts = evaluate(points)
    if not np.isfinite(parts.sum(axis=1)).any():
        raise NoLikelihood
    centre, axes = points[parts.sum(axis=1).argmax()], 0.2 * np.eye(size)
    count, variances, settled = 2 * terms(points).shape[1], list[float](), 0
    found: Maximum | None = None
    for _ in range(_MOST_ROUNDS):
        new = np.vstack([np.tile(centre, (_REPEATS, 1)), _design(centre, axes, count, generator)])
        own = evaluate(new)
        points, parts = np.vstack([points, new]), np.vstack([parts, own])
        totals = parts.sum(axis=1)
        near = np.linalg.norm(np.linalg.solve(axes, (points - centre).T), axis=0) <= _REACH
        usable = near & np.isfinite(totals)
        if np.isfinite(repeated := own[:_REPEATS].sum(axis=1)).all():
            variances = [*(variances if settled else variances[-1:]), repeated.var(ddof=1)]
        if usable.sum() < 0.8 * count or not variances:  # The model fails nearby.
            centre, axes, settled = points[totals.argmax()], axes / 2, 0
            continue

        surface = Surface.through(centre, axes, points[usable], parts[usable])
        noise, local = min(float(np.mean(variances)) ** 0.5, surface.scatter), surface.peak()
        fall = max(_LEAST_FALL, _FALL_IN_NOISES * noise)
        found = _judged(surface, local, noise, is_composite)
        centre, axes, is_steady = _next_ellipsoid(surface, local, fall, noise)
        settled = settled + 1 if is_steady else max(settled - 1, 0)
        shares = np.linalg.solve(found.covariance, found.monte_carlo)
        is_precise = shares.diagonal().max() < _PRECISION**2 and shares.trace() / 2 < _LOSS
        if is_steady and (settled >= _PATIENCE or (settled >= 2 and is_precise)):
            return found._replace(is_converged=True)
    if found is None:
        raise NoLikelihood
    return found


def _design(
    centre: np.ndarray, axes: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Opposite pairs, mostly near the edge, where they say most of slope and curvature."""
    directions = special.ndtri(qmc.Halton(len(centre), seed=generator).random(count // 2))
    lengths = generator.uniform(0.6, 1, (count // 2, 1)) / np.linalg.norm(
        directions, axis=1, keepdims=True
    )
    steps = lengths * directions @ axes.T
    points = np.vstack([centre + steps, centre - steps])
    # One beyond a bound comes a little inside it, since runs on the bound say nothing of the slope.
    inside = points.clip(0, 1)
    return (inside - 0.3 * (points - inside)).clip(0, 1)


def _next_ellipsoid(
    surface: Surface, local: np.ndarray, fall: float, noise: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Its centre and axes, and whether it is much the same as the last."""
    values, vectors = np.linalg.eigh(surface.curvature)
    factors = np.sqrt(2 * fall / values.clip(1e-12))
    if local @ local < 0.98:  # A bound holds the peak, if there is any slope left.
        factors = np.minimum(
            factors, 3 * fall / (np.abs(surface.gradient(local) @ vectors) + 1e-12)
        )
    else:
        factors = np.maximum(factors, 0.8)  # It has further to go.
    is_poor = (
        surface.scatter > 2 * noise + 0.15 * fall + 0.02 * np.abs(surface.gradient(0 * local)).max()
    )
    factors = factors.clip(0.35, 0.7 if is_poor else 2.0)
    left, lengths, _ = np.linalg.svd(surface.axes @ vectors * factors)
    axes = left * lengths.clip(1e-9, _LONGEST_AXIS)
    change = np.linalg.svd(np.linalg.solve(surface.axes, axes), compute_uv=False)
    gain = surface.value(local)[0] - surface.value(0 * local)[0]
    return (
        surface.point(local),
        axes,
        bool(gain < 0.3 * fall and change.min() > 0.55 and not (change.max() > 1.7)),
    )


def _judged(surface: Surface, local: np.ndarray, noise: float, is_composite: bool) -> Maximum:
    axes, slopes, at = surface.axes, surface.slopes(local), terms(local[None])[0]
    values, vectors = np.linalg.eigh(surface.curvature)
    # Where there is no curvature, the spread is that of the whole cube, or what a slope allows.
    least = np.sum((axes @ vectors) ** 2, axis=0) + (surface.gradient(local) @ vectors) ** 2 * (
        local @ local < 0.98
    )
    inverse = vectors / np.maximum(values, least) @ vectors.T
    covariance = inverse
    if is_composite:
        scores = slopes @ surface.coefficients
        scores = scores - scores.mean(axis=1, keepdims=True)
        sandwich = (
            inverse @ scores @ scores.T @ inverse * scores.shape[1] / max(scores.shape[1] - 1, 1)
        )
        covariance = inverse * max(np.linalg.solve(inverse, sandwich).diagonal().max(), 1.0)
    monte_carlo = inverse @ slopes @ surface.doubt @ slopes.T @ inverse
    return Maximum(
        surface.point(local),
        float(surface.value(local)[0]),
        float(at @ surface.doubt @ at) ** 0.5,
        axes @ covariance @ axes.T,
        axes @ monte_carlo @ axes.T,
        noise,
        False,
        surface,
    )
