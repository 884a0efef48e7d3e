"""Matrix products whose result for one particle does not depend on which others are present.

BLAS picks its order of summation from the shapes, so the chunk size would change the last bits.
"""

from typing import TYPE_CHECKING

import numpy as np

from dask_hhpf.kernels.cache import kernel

if TYPE_CHECKING:
    from scipy import sparse


def multiply(matrix: "np.ndarray | sparse.csr_array", rows: np.ndarray) -> np.ndarray:
    """`rows @ matrix.T` in float64, for a dense or CSR `matrix`."""
    rows = np.asarray(rows, np.float64)
    if isinstance(matrix, np.ndarray):
        return _dense(matrix.T, rows)
    return sparse_product(matrix.indptr, matrix.indices, matrix.data, rows)


@kernel
def _dense(transposed: np.ndarray, rows: np.ndarray) -> np.ndarray:
    out = np.zeros((len(rows), transposed.shape[1]))
    for particle in range(len(rows)):
        result = out[particle]
        for j in range(len(transposed)):
            value = rows[particle, j]
            column = transposed[j]
            for i in range(result.size):
                result[i] += value * column[i]
    return out


@kernel
def sparse_product(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    out = np.empty((len(rows), starts.size - 1))
    for particle in range(len(rows)):
        for i in range(starts.size - 1):
            total = 0.0
            for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                total += values[entry] * rows[particle, np.uint64(columns[entry])]
            out[particle, i] = total
    return out
