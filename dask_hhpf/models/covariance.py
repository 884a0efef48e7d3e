"""Covariances as users give them (a number, a diagonal, a dense or sparse matrix), with a root."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream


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
        largest = np.abs(numbers(self.matrix.data, name)).max(initial=0)
        if np.abs((self.matrix - self.matrix.T).data).max(initial=0) > 1e-10 * largest:
            raise InputError(f"{name} is not symmetric. Give the covariance, not its root.")
        entries = self.matrix.tocoo()
        self.bandwidth = int((entries.row - entries.col).max(initial=0))
        self.root = sparse.csr_array(self._factor(name))
        self.root.eliminate_zeros()

    def _factor(self, name: str) -> Any:
        diagonal = self.matrix.diagonal()
        if self.bandwidth == 0 and (diagonal >= 0).all():
            return sparse.diags_array(np.sqrt(diagonal))
        below = range(self.bandwidth + 1)
        bands = [np.pad(self.matrix.diagonal(-k), (0, k)) for k in below]
        try:
            root = linalg.cholesky_banded(bands, lower=True)
            return sparse.dia_array((root, [-k for k in below]), shape=self.matrix.shape)
        except linalg.LinAlgError:
            values, vectors = np.linalg.eigh(self.matrix.toarray())
        if values[0] < -1e-10 * abs(values[-1]):
            raise InputError(
                f"{name} is not positive semi-definite: it has the eigenvalue {values[0]:.3g}. "
                "Variances cannot be negative, nor correlations above 1 in size."
            )
        return np.transpose(np.linalg.qr((vectors * np.sqrt(values.clip(0))).T, mode="r"))

    def draw(self, stream: Stream, count: int) -> np.ndarray:
        """Zero-mean samples, shape (count, size)."""
        return multiply(self.root, stream.normal(count, self.size))
