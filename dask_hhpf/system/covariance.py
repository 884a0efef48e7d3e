"""Covariances as users give them (a number, a diagonal, a dense or sparse matrix), with a root."""

import logging
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import linalg, sparse

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream

# On the scale of correlations, so that no variable's units matter.
_TOLERANCE = 1e-10
_NEGLIGIBLE_VARIANCE = 1e-12


def numbers(value: Any, name: str) -> np.ndarray:
    """`value` as a finite float64 array."""
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in rows of equal length: {value!r}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a NaN or an infinity. Give finite numbers.")
    return array


def vector(value: Any, size: int, name: str) -> np.ndarray:
    """`size` finite numbers, from a list of as many or from one for all."""
    array = numbers(value, name)
    if array.shape not in ((), (size,)):
        raise InputError(f"{name} has shape {array.shape}. Give one number or a list of {size}.")
    return np.broadcast_to(array, size).copy()


class Covariance:
    """A positive semi-definite `matrix` and a lower-triangular `root`, both sparse."""

    def __init__(self, value: Any, size: int, name: str) -> None:
        if not sparse.issparse(value):
            value = numbers(value, name)
            if value.ndim < 2:
                value = sparse.diags_array(vector(value, size, name))
        if value.shape != (size, size):
            raise InputError(
                f"{name} has shape {value.shape}. Give one number, a list of {size} variances or a "
                f"{size} x {size} matrix."
            )
        self.size = size
        self.matrix = sparse.csr_array(value, dtype=np.float64)
        self.matrix.eliminate_zeros()
        self.is_zero = self.matrix.nnz == 0
        numbers(self.matrix.data, name)
        try:
            root = _root(self.matrix, name)
        except InputError:
            known = _only_rounding(self.matrix)
            if not known.any():
                raise
            keep = sparse.diags_array(np.where(known, 0.0, 1.0))
            self.matrix = sparse.csr_array(keep @ self.matrix @ keep)
            root = _root(self.matrix, name)
            logging.getLogger("dask_hhpf").warning(
                "Row %d of %s is no covariance, and is as small as the others' rounding, so it is "
                "taken as zero. Set it to zero, or correct it.",
                known.argmax() + 1,
                name,
            )
        self.bandwidth = _bandwidth(self.matrix)
        self.root = sparse.csr_array(root)
        self.root.eliminate_zeros()
        self.variance = self.matrix.diagonal()

    def draw(self, stream: Stream, count: int) -> np.ndarray:
        """Zero-mean samples, shape (count, size)."""
        if self.is_zero:
            return np.zeros((count, self.size))
        return multiply(self.root, stream.normal(count, self.root.shape[1]))

    def times(self, rows: np.ndarray) -> np.ndarray:
        """C v for each row v."""
        return multiply(self.matrix, rows)

    def project(self, matrix: np.ndarray | sparse.sparray) -> Any:
        """H C Hᵀ, which is sparse if both are."""
        return matrix @ self.matrix @ matrix.T

    def signature(self) -> np.ndarray | sparse.sparray:
        """Numbers that change when it does."""
        return self.matrix


def _root(matrix: sparse.csr_array, name: str) -> sparse.sparray:
    """The Cholesky factor, or its limit if `matrix` is singular. Row i has variable i's units."""
    variance = matrix.diagonal()
    spread = np.sqrt(np.abs(variance))
    skew = (matrix - matrix.T).tocoo()
    if (np.abs(skew.data) > _TOLERANCE * spread[skew.row] * spread[skew.col]).any():
        raise InputError(f"{name} is not symmetric. Give the covariance, not its root.")
    indefinite = InputError(
        f"{name} is not positive semi-definite. Variances cannot be negative, nor correlations "
        "above 1 in size or at odds with one another."
    )
    if (variance < 0).any() or matrix[np.flatnonzero(variance == 0)].count_nonzero():
        raise indefinite
    if _bandwidth(matrix) == 0:
        return sparse.diags_array(spread)
    with suppress(linalg.LinAlgError):
        return _from_bands(linalg.cholesky_banded(_bands(matrix), lower=True))

    # It is singular, or nearly: lift the correlations' diagonal by as little as will do.
    inverse = sparse.diags_array(1 / np.where(spread > 0, spread, np.inf))
    correlation = sparse.csr_array(inverse @ matrix @ inverse)
    bands = _bands(correlation)
    largest_eigenvalue = min(abs(correlation).sum(axis=1).max(), len(spread))  # A bound on it.
    for lift in (1e-14, 1e-12, _TOLERANCE * largest_eigenvalue):
        bands[0] = 1 + lift
        with suppress(linalg.LinAlgError):
            root = linalg.cholesky_banded(bands, lower=True)
            # Columns that hold only the lift would blur what the matrix conserves exactly.
            root[:, (root**2).max(axis=0) < _NEGLIGIBLE_VARIANCE] = 0.0
            return sparse.diags_array(spread) @ _from_bands(root)
    raise indefinite


def _bandwidth(matrix: sparse.csr_array) -> int:
    entries = matrix.tocoo()
    return int((entries.row - entries.col).max(initial=0))


def _bands(matrix: sparse.csr_array) -> np.ndarray:
    """The diagonal and those below it, as LAPACK stores them."""
    return np.array([np.pad(matrix.diagonal(-k), (0, k)) for k in range(_bandwidth(matrix) + 1)])


def _from_bands(bands: np.ndarray) -> sparse.dia_array:
    return sparse.dia_array((bands, -np.arange(len(bands))), shape=(bands.shape[1],) * 2)


def _only_rounding(matrix: sparse.csr_array) -> np.ndarray:
    """Which rows look like zeros that were computed, as by conditioning on an exact reading."""
    sizes = abs(matrix).maximum(abs(matrix.T))
    largest = sizes.max(axis=1).toarray().ravel()
    tiny = largest < 8 * np.finfo(np.float64).eps * largest.max()
    return tiny & (sizes @ np.where(tiny, 0.0, 1.0) > 0)
