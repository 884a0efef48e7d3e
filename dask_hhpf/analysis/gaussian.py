"""Zero-mean Gaussians in observation space, applied to one row per particle."""

import math

import numpy as np
from scipy import linalg

from dask_hhpf.kernels.products import multiply


class Gaussian:
    """A covariance (outputs, outputs), or one per particle, (particles, outputs, outputs)."""

    def __init__(self, covariance: np.ndarray) -> None:
        self.covariance = covariance
        size = covariance.shape[-1]
        if covariance.ndim == 3:
            # A lost particle must not stop the factorisation of the others.
            lost = ~np.isfinite(covariance).all(axis=(1, 2))
            self.root = _root(np.where(lost[:, None, None], np.eye(size), covariance))
            # The inverse pivots on the largest entry, which must not be a matter of units.
            sizes = np.abs(self.root).max(axis=2, keepdims=True)
            self.whitener = np.linalg.inv(self.root / sizes) / sizes.mT
            self.whitener[lost] = np.nan
        else:
            self.root = _root(covariance)
            self.whitener = linalg.solve_triangular(self.root, np.eye(size), lower=True)
        diagonal = np.diagonal(self.root, axis1=-2, axis2=-1)
        self.log_peak = -np.log(diagonal).sum(axis=-1) - size / 2 * math.log(2 * math.pi)

    def colour(self, normal: np.ndarray) -> np.ndarray:
        """Samples, from standard normals."""
        return _apply(self.root, normal)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """S⁻¹ d."""
        return _apply(self.whitener.mT, _apply(self.whitener, rows))

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        white = _apply(self.whitener, rows)
        return self.log_peak - dot(white, white) / 2


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The dot product of each pair of rows."""
    return row_sums(left * right)


def row_sums(rows: np.ndarray) -> np.ndarray:
    """In a fixed order; NumPy's depends on the memory layout, which one row alone can change."""
    return multiply(np.ones((1, rows.shape[1])), rows)[:, 0]


def _apply(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if matrix.ndim == 2:
        return multiply(matrix, rows)
    return (matrix @ np.ascontiguousarray(rows)[..., None])[..., 0]


def _root(covariance: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:  # Rounding has swamped R, as when a particle's noise explodes.
        if covariance.ndim == 3:
            return np.array([_root(matrix) for matrix in covariance])
        return np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))
