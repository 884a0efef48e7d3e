"""Evaluate one polynomial per output, each in a few of the variables."""

import numpy as np

from dask_hhpf.kernels.cache import kernel

_BLOCK = 32


@kernel
def polynomial(
    x: np.ndarray,
    stencils: np.ndarray,
    parents: np.ndarray,
    factors: np.ndarray,
    coefficients: np.ndarray,
) -> np.ndarray:
    """Output i of particle n is the sum over t of `coefficients[i, t]` times term t.

    Term 0 is 1, and term t is term `parents[t]` times `x[n, stencils[i, factors[t]]]`.
    """
    count = len(x)
    outputs = len(stencils)
    out = np.empty((count, outputs))
    block = np.zeros((x.shape[1], _BLOCK))
    terms = np.ones((parents.size, _BLOCK))
    total = np.empty(_BLOCK)
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        for n in range(size):
            for j in range(x.shape[1]):
                block[j, n] = x[start + n, j]
        for i in range(outputs):
            total[:] = coefficients[i, 0]
            for t in range(1, parents.size):
                term = terms[t]
                parent = terms[parents[t]]
                factor = block[stencils[i, factors[t]]]
                coefficient = coefficients[i, t]
                for n in range(_BLOCK):
                    term[n] = parent[n] * factor[n]
                    total[n] += coefficient * term[n]
            for n in range(size):
                out[start + n, i] = total[n]
    return out
