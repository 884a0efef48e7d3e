"""A quadratic fitted to noisy log-likelihoods within an ellipsoid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

# For points (runs, numbers) in the unit cube, each run's log-likelihood in parts, (runs, parts).
# Every call meets new random numbers, and a run that fails gives -inf.
Evaluate = Callable[[np.ndarray], np.ndarray]


def terms(local: np.ndarray) -> np.ndarray:
    """A quadratic's terms at each point, (points, terms): 1, each number, and each product."""
    i, j = np.triu_indices(local.shape[1])
    return np.column_stack([np.ones(len(local)), local, local[:, i] * local[:, j]])


class Surface(NamedTuple):
    """In local coordinates v, for the point `centre` + `axes` v."""

    centre: np.ndarray
    axes: np.ndarray
    coefficients: np.ndarray  # (terms, parts)
    covariance: np.ndarray  # Of their sums over the parts.
    scatter: float  # Of the runs about it.

    @classmethod
    def through(
        cls, centre: np.ndarray, axes: np.ndarray, points: np.ndarray, parts: np.ndarray
    ) -> "Surface":
        """The least-squares fit to the runs at `points`, with log-likelihoods in `parts`."""
        design = terms(np.linalg.solve(axes, (points - centre).T).T)
        inverse = np.linalg.pinv(design, 1e-9)
        coefficients = inverse @ parts
        misses = (design @ coefficients - parts).sum(axis=1)
        variance = misses @ misses / max(len(points) - design.shape[1], 1)
        return cls(centre, axes, coefficients, variance * inverse @ inverse.T, variance**0.5)

    def value(self, local: np.ndarray) -> np.ndarray:
        return terms(np.atleast_2d(local)) @ self.coefficients.sum(axis=1)

    def value_at_points(self, points: np.ndarray) -> np.ndarray:
        """The same for points of the cube, (points, numbers)."""
        return self.value(np.linalg.solve(self.axes, (points - self.centre).T).T)

    def slopes(self, local: np.ndarray) -> np.ndarray:
        """Each term's gradient, (numbers, terms). A central difference is exact for them."""
        steps = np.eye(len(local))
        return (terms(local + steps) - terms(local - steps)) / 2

    def gradient(self, local: np.ndarray) -> np.ndarray:
        return self.slopes(local) @ self.coefficients.sum(axis=1)

    @property
    def curvature(self) -> np.ndarray:
        """Minus the Hessian."""
        size = len(self.centre)
        a_step_away = np.array([self.gradient(step) for step in np.eye(size)])
        return self.gradient(np.zeros(size)) - a_step_away

    def point(self, local: np.ndarray) -> np.ndarray:
        return (self.centre + self.axes @ local).clip(0, 1)

    @property
    def curvature_error(self) -> float:
        """About how far the runs' scatter moves the curvature's extreme eigenvalues."""
        size = len(self.centre)
        return float(np.sqrt(size * self.covariance.diagonal()[1 + size :].mean()))

    def peak(self, damping: float = 0.0) -> np.ndarray:
        """The best local point within both the ellipsoid and the cube.

        `damping` is added to the curvature, which holds it nearer the centre.
        """
        size = len(self.centre)
        scale = 1 + np.abs(self.coefficients.sum(axis=1)[1:]).max()
        at_centre = self.value(np.zeros(size))[0]
        limits = [
            optimize.LinearConstraint(self.axes, -self.centre, 1 - self.centre),
            optimize.NonlinearConstraint(lambda v: v @ v, -np.inf, 1, jac=lambda v: 2 * v),
        ]
        found = optimize.minimize(
            lambda v: (at_centre - self.value(v)[0] + damping * (v @ v) / 2) / scale,
            np.zeros(size),
            jac=lambda v: (damping * v - self.gradient(v)) / scale,
            method="SLSQP",
            constraints=limits,
            tol=1e-10,
        )
        if np.isfinite(found.x).all() and found.x @ found.x < 1.1:
            return found.x
        return np.zeros(size)
