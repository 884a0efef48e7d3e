"""The slow noise of one step, N(0, Q), with Q shared by all particles or each one's own."""

import numpy as np
from scipy import sparse

from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.covariance import Covariance


class SharedNoise:
    """Q = `scale` times a constant covariance."""

    def __init__(self, covariance: Covariance, scale: float) -> None:
        self.covariance = covariance
        self.scale = scale

    def draw(self, stream: Stream, count: int) -> np.ndarray:
        return self.scale**0.5 * self.covariance.draw(stream, count)

    def variances(self) -> np.ndarray:
        return self.scale * self.covariance.variance

    def times(self, rows: np.ndarray) -> np.ndarray:
        """Q v for each particle's v."""
        return self.scale * self.covariance.times(rows)

    def project(self, matrix: np.ndarray | sparse.sparray) -> np.ndarray:
        """H Q Hᵀ, shape (outputs, outputs)."""
        product = self.scale * self.covariance.project(matrix)
        return product.toarray() if sparse.issparse(product) else product


class OwnNoise:
    """Q per particle: variances (particles, slow) or matrices (particles, slow, slow)."""

    def __init__(self, square: np.ndarray, scale: float) -> None:
        # A particle whose noise is not finite is lost; the NaN must not stop LAPACK for the rest.
        self.lost = ~np.isfinite(square).reshape(len(square), -1).all(axis=1)
        self.square = scale * square.astype(np.float64)
        self.square[self.lost] = 0.0

    def draw(self, stream: Stream, count: int) -> np.ndarray:
        return self.colour(stream.normal(count, self.square.shape[1]))

    def colour(self, draws: np.ndarray) -> np.ndarray:
        """Samples, from standard normals."""
        draws = np.where(self.lost[:, None], np.nan, draws)
        if self.square.ndim == 2:
            return np.sqrt(self.square) * draws
        # The symmetric root, since eigenvectors alone may flip or turn with the last bit.
        spread, values, vectors = _spectrum(self.square)
        along = np.sqrt(values)[..., None] * (vectors.mT @ draws[..., None])
        return spread * (vectors @ along)[..., 0]

    def variances(self) -> np.ndarray:
        return self.square if self.square.ndim == 2 else self.square.diagonal(axis1=1, axis2=2)

    def times(self, rows: np.ndarray) -> np.ndarray:
        if self.square.ndim == 2:
            return self.square * rows
        return (self.square @ rows[..., None])[..., 0]

    def project(self, matrix: np.ndarray | sparse.sparray) -> np.ndarray:
        """H Q Hᵀ, shape (particles, outputs, outputs)."""
        dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        left = dense * self.square[:, None] if self.square.ndim == 2 else dense @ self.square
        return left @ dense.T


Noise = SharedNoise | OwnNoise


def summed(noise: Noise, square: np.ndarray) -> OwnNoise:
    """`noise` and another, whose variances or matrices each particle has in `square`."""
    if isinstance(noise, OwnNoise):
        first = noise.square
        first[noise.lost] = np.nan
    elif noise.covariance.bandwidth:
        first = noise.project(np.eye(square.shape[1]))[None]
    else:
        first = noise.scale * noise.covariance.variance[None]
    if first.ndim != square.ndim:
        first = _as_matrices(first)
        square = _as_matrices(square)
    return OwnNoise(first + square, 1.0)


def _as_matrices(square: np.ndarray) -> np.ndarray:
    """Each particle's variances become a diagonal matrix."""
    return square if square.ndim == 3 else square[..., None] * np.eye(square.shape[1])


def semi_definite(matrices: np.ndarray) -> np.ndarray:
    """Covariances near the fitted `matrices`, (particles, slow, slow), whatever the units."""
    spread, values, vectors = _spectrum(np.nan_to_num(matrices, posinf=0.0, neginf=0.0))
    vectors = spread[..., None] * vectors
    return (vectors * values[:, None]) @ vectors.mT


def _spectrum(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Standard deviations, and the eigenvalues and eigenvectors of the correlations.

    Those of the covariances would carry the largest variable's rounding into the smallest.
    """
    spread = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2).clip(0))
    inverse = 1 / np.where(spread > 0, spread, np.inf)
    correlations = matrices * inverse[:, None] * inverse[..., None]
    values, vectors = np.linalg.eigh(correlations.clip(-1, 1))
    return spread, values.clip(0), vectors
