"""Systematic resampling of many blocks of the state, each by weights of its own."""

import numpy as np

from dask_hhpf.kernels import offspring
from dask_hhpf.kernels.cache import kernel

_one_per_stratum = offspring.one_per_stratum.as_part()
_copies_and_vacancies = offspring.copies_and_vacancies.as_part()
_parent_of_each = offspring.parent_of_each.as_part()


@kernel
def ancestors_by_block(
    log_weights: np.ndarray, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For `log_weights` (blocks, particles): ancestors, weights, their log-totals and ESSs.

    A survivor keeps its slot. A block with no weight at all stays as it is, with an ESS of 0.
    """
    blocks, count = log_weights.shape
    ancestors = np.empty((blocks, count), np.int64)
    log_totals = np.full(blocks, -np.inf)
    ess = np.zeros(blocks)
    weights = np.full((blocks, count), 1 / count)
    whole = np.empty(count, np.int64)
    zero = np.int64(0)
    for block in range(blocks):
        peak = -np.inf
        for i in range(count):
            ancestors[block, i] = i
            peak = max(peak, log_weights[block, i])
        if peak == -np.inf:
            continue
        total = 0.0
        squares = 0.0
        for i in range(count):
            weights[block, i] = np.exp(log_weights[block, i] - peak)
            total += weights[block, i]
            squares += weights[block, i] ** 2
        log_totals[block] = peak + np.log(total)
        ess[block] = total**2 / squares

        held = zero
        for i in range(count):
            weights[block, i] /= total
            whole[i] = np.int64(weights[block, i] * 2.0**62)
            held += whole[i]
        counts = _one_per_stratum(whole, zero, held, count, offset)
        parents, edges, vacant = _copies_and_vacancies(counts)
        copied = _parent_of_each(parents, edges, zero, len(vacant))
        for k in range(len(vacant)):
            ancestors[block, vacant[k]] = copied[k]
    return ancestors, weights, log_totals, ess
