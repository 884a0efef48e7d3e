"""Find the peak of a noisy log-likelihood, by quadratics fitted within a moving ellipsoid.

The ellipsoid grows or shrinks until the log-likelihood falls by a few times its noise from centre
to edge. So it is as small as the noise allows, and nothing depends on a step size or on units.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from dask_hhpf.api.fit.surface import Evaluate, Surface, terms

# How far the log-likelihood should fall from centre to edge: at least, and in units of its noise.
_LEAST_FALL = 1.5
_FALL_IN_NOISES = 4.0
_FEW_NUMBERS = 4
MANY_NUMBERS = 7
_REPEATS = 3  # Runs at the centre in each round, which measure the noise.
_MOST_ROUNDS = 40
_REACH = 1.25  # Runs count up to this radius, where the ellipsoid's is 1.
_INSIDE = 0.98  # A peak at a smaller squared radius is not on the ellipsoid's edge.
_LONGEST_AXIS = 0.6
_DOUBT = 2.0
_FIRST_PROBE = 0.1
_MOST_PROBES = 4
_PRECISION = 0.22  # The Monte Carlo error that is aimed at, over the standard error.
_LOSS = 0.03  # The log-likelihood that it may cost.
_PATIENCE = 8  # Rounds at the peak, after which the Monte Carlo error stays as it is.


class Maximum(NamedTuple):
    point: np.ndarray
    log_likelihood: float  # With the penalty of any priors.
    log_likelihood_error: float
    covariance: np.ndarray  # The estimate's own.
    monte_carlo: np.ndarray  # The covariance of what other random numbers would give.
    noise: float  # The standard deviation of one run's log-likelihood.
    is_converged: bool
    surface: Surface


class Climb:
    """From a `centre`, at first within `radii`. `ask` for a round's points, and `tell` it.

    It also uses the earlier runs at `points`. A likelihood that `is_composite` has its covariance
    from the scatter of its parts' slopes.
    """

    def __init__(
        self,
        centre: np.ndarray,
        radii: np.ndarray,
        points: np.ndarray,
        parts: np.ndarray,
        is_composite: bool,
    ) -> None:
        self._centre = centre
        self._axes = np.diag(radii)
        self._points = points
        self._parts = parts
        self._is_composite = is_composite
        self._earlier = len(points)
        self._count = 2 * terms(points).shape[1]  # New points in a round: two for each coefficient.
        self._variances: list[float] = []  # Of the repeated runs, in the latest rounds.
        self._rounds = 0
        self.settled = 0  # Rounds in which the ellipsoid has stayed much the same.
        self.found: Maximum | None = None

    @property
    def height(self) -> float:
        return -np.inf if self.found is None else self.found.log_likelihood

    @property
    def is_over(self) -> bool:
        return self._rounds >= _MOST_ROUNDS or bool(self.found and self.found.is_converged)

    def has_come_to(self, other: "Climb") -> bool:
        """Whether the `other` is now within this one's settled ellipsoid, and is no further on."""
        is_ahead = self.settled >= max(other.settled, 1)
        return is_ahead and bool(self._radii(other._centre[None])[0] < 1)

    def ask(self, generator: np.random.Generator) -> np.ndarray:
        repeats = np.tile(self._centre, (_REPEATS, 1))
        return np.vstack([repeats, _design(self._centre, self._axes, self._count, generator)])

    def tell(self, new_points: np.ndarray, new_parts: np.ndarray) -> None:
        self._rounds += 1
        self._points = points = np.vstack([self._points, new_points])
        self._parts = parts = np.vstack([self._parts, new_parts])
        totals = parts.sum(axis=1)
        usable = (self._radii(points) <= _REACH) & np.isfinite(totals)
        repeated = new_parts[:_REPEATS].sum(axis=1)
        if np.isfinite(repeated).all():
            if not self.settled:
                self._variances = self._variances[-1:]
            self._variances.append(repeated.var(ddof=1))
        if usable.sum() < 0.8 * self._count or not self._variances:  # The model fails nearby.
            if np.isfinite(own := totals[self._earlier :]).any():
                self._centre = points[self._earlier + own.argmax()]
            self._axes = self._axes / 2
            self.settled = 0
            return

        surface = Surface.through(self._centre, self._axes, points[usable], parts[usable])
        noise = min(float(np.mean(self._variances)) ** 0.5, surface.scatter)
        # Among many directions some look flat by chance, and must not draw the climb away.
        doubt = _DOUBT * surface.curvature_error if len(self._centre) >= MANY_NUMBERS else 0.0
        local = surface.peak(doubt)
        fall = _wanted_fall(noise, len(local))
        found = _maximum_at(surface, local, noise, self._is_composite)
        self._centre, self._axes, is_steady = _next_ellipsoid(surface, local, fall, noise, doubt)
        self.settled = self.settled + 1 if is_steady else max(self.settled - 1, 0)
        shares = np.linalg.solve(found.covariance, found.monte_carlo)
        loss = _LOSS * max(len(local) / _FEW_NUMBERS, 1) ** 2
        is_precise = shares.diagonal().max() < _PRECISION**2 and shares.trace() / 2 < loss
        is_done = self.settled >= _PATIENCE or (self.settled >= 2 and is_precise)
        self.found = found._replace(is_converged=is_steady and is_done)

    def _radii(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.linalg.solve(self._axes, (points - self._centre).T), axis=0)


def _wanted_fall(noise: float, numbers: int) -> float:
    """Many numbers share it, and each one's curvature must still stand out of the noise."""
    return max(_LEAST_FALL, _FALL_IN_NOISES * noise) * max(numbers / _FEW_NUMBERS, 1)


def probed_radii(evaluate: Evaluate, centre: np.ndarray) -> np.ndarray:
    """Near a peak: how far each number alone must go for the fall that a climb wants.

    This takes a few runs for each number, and spares whole rounds.
    """
    radii = np.full(len(centre), _FIRST_PROBE)
    at_centre = evaluate(np.tile(centre, (2 * _REPEATS, 1))).sum(axis=1)
    if not np.isfinite(at_centre).all():
        return radii
    wanted = _wanted_fall(float(at_centre.std(ddof=1)), len(centre))
    unsettled = np.arange(len(centre))
    for _ in range(_MOST_PROBES):
        steps = np.diag(radii)[unsettled]
        tried = evaluate(np.vstack([centre + steps, centre - steps]).clip(0, 1)).sum(axis=1)
        falls = at_centre.mean() - tried.reshape(2, -1).mean(axis=0)
        factors = np.sqrt(wanted / falls.clip(wanted / 6, 16 * wanted))
        radii[unsettled] = (factors * radii[unsettled]).clip(max=_LONGEST_AXIS)
        unsettled = unsettled[np.abs(np.log(factors)) > np.log(1.5)]
        if not unsettled.size:
            break
    return radii


def _design(
    centre: np.ndarray, axes: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Mostly near the edge, where they say most of slope and curvature.

    A few numbers have opposite pairs, which keep the skew out of the curvature. With many, nearly
    all coefficients are of the curvature, and a pair would tell of those only once.
    """
    is_paired = len(centre) < MANY_NUMBERS
    drawn = count // 2 if is_paired else count
    directions = special.ndtri(qmc.Halton(len(centre), seed=generator).random(drawn))
    radii = generator.uniform(0.6, 1, (drawn, 1))
    lengths = radii / np.linalg.norm(directions, axis=1, keepdims=True)
    steps = lengths * directions @ axes.T
    points = centre + (np.vstack([steps, -steps]) if is_paired else steps)
    # One beyond a bound comes a little inside it, since runs on the bound say nothing of the slope.
    inside = points.clip(0, 1)
    return (inside - 0.3 * (points - inside)).clip(0, 1)


def _next_ellipsoid(
    surface: Surface, local: np.ndarray, fall: float, noise: float, doubt: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Its centre and axes, and whether it is much the same as the last."""
    values, vectors = np.linalg.eigh(surface.curvature)
    factors = np.sqrt(2 * fall / values.clip(max(doubt, 1e-12)))
    if local @ local < _INSIDE:  # A bound holds the peak, if there is any slope left.
        slopes = np.abs(surface.gradient(local) @ vectors)
        factors = np.minimum(factors, 3 * fall / (slopes + 1e-12))
    else:
        factors = np.maximum(factors, 0.8)  # It has further to go.
    origin = np.zeros_like(local)
    steepest = np.abs(surface.gradient(origin)).max()
    is_poor_fit = surface.scatter > 2 * noise + 0.15 * fall + 0.02 * steepest
    factors = factors.clip(0.35, 0.7 if is_poor_fit else 2.0)
    left, lengths, _ = np.linalg.svd(surface.axes @ vectors * factors)
    axes = left * lengths.clip(1e-9, _LONGEST_AXIS)
    change = np.linalg.svd(np.linalg.solve(surface.axes, axes), compute_uv=False)
    gain = surface.value(local)[0] - surface.value(origin)[0]
    is_steady = gain < 0.3 * fall and change.min() > 0.55 and change.max() <= 1.7
    return surface.point(local), axes, bool(is_steady)


def _maximum_at(surface: Surface, local: np.ndarray, noise: float, is_composite: bool) -> Maximum:
    """The estimate and its errors, if the peak is at the surface's point `local`."""
    axes = surface.axes
    slopes = surface.slopes(local)
    values, vectors = np.linalg.eigh(surface.curvature)
    # Where there is no curvature, the spread is that of the whole cube, or what a slope allows.
    least = np.sum((axes @ vectors) ** 2, axis=0)
    if local @ local < _INSIDE:
        least = least + (surface.gradient(local) @ vectors) ** 2
    inverse = vectors / np.maximum(values, least) @ vectors.T
    covariance = inverse
    if is_composite:
        scores = slopes @ surface.coefficients
        scores = scores - scores.mean(axis=1, keepdims=True)
        parts = scores.shape[1]
        sandwich = inverse @ scores @ scores.T @ inverse * parts / max(parts - 1, 1)
        covariance = inverse * max(np.linalg.solve(inverse, sandwich).diagonal().max(), 1.0)
    monte_carlo = inverse @ slopes @ surface.covariance @ slopes.T @ inverse
    peak_terms = terms(local[None])[0]
    return Maximum(
        point=surface.point(local),
        log_likelihood=float(surface.value(local)[0]),
        log_likelihood_error=float(peak_terms @ surface.covariance @ peak_terms) ** 0.5,
        covariance=axes @ covariance @ axes.T,
        monte_carlo=axes @ monte_carlo @ axes.T,
        noise=noise,
        is_converged=False,
        surface=surface,
    )
