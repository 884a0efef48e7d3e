"""How much one more reading would cut the variance of some variables, by regression on it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

_ALIKE = 0.7  # The correlation beyond which two places of a field count as one spot.
_BLOCK_VALUES = 2**22  # Readings times goals, held at once.

Taper = np.ndarray | float


class Prospect(NamedTuple):
    """Anomalies (particles, any), scaled so that their products are covariances."""

    readings: np.ndarray
    goals: np.ndarray
    error: np.ndarray  # Each reading's variance.
    worth: float  # How many variables each goal stands for.
    tapers: sparse.csr_array | None = None  # (readings, goals), if the filter is localized.
    chance: float = 0.0  # Otherwise, the squared correlation that sampling alone gives.


def gains(prospect: Prospect) -> np.ndarray:
    """For each reading alone, how much it would cut the summed variance of the goals."""
    y, z, error, worth, tapers, chance = prospect
    variance = np.sum(y * y, axis=0)
    if tapers is None:
        # The squared covariances with all the goals, by whichever product is smaller.
        if len(z) < z.shape[1]:
            squares = np.sum((z @ z.T @ y) * y, axis=0)
        else:
            squares = np.sum((z.T @ y) ** 2, axis=0)
        return worth * (squares - chance * variance * np.sum(z * z)).clip(0) / (variance + error)
    found = np.zeros(len(variance))
    block_size = max(_BLOCK_VALUES // z.shape[1], 1)
    for first in range(0, len(found), block_size):
        block = slice(first, first + block_size)
        taper = tapers[block].toarray()
        total = taper * variance[block, None] + error[block, None]
        cuts = taper * (y[:, block].T @ z) ** 2 / total
        found[block] = cuts.sum(axis=1)
    return worth * found


def choose(
    prospect: Prospect, count: int, near: Callable[[int], Taper], spaced: bool
) -> tuple[list[int], list[float]]:
    """One at a time, each given those before, and what each adds.

    `near(index)` is that reading's taper on the others. If `spaced`, none is much like an earlier.
    """
    chosen: list[int] = []
    added: list[float] = []
    is_free = np.ones(len(prospect.error), bool)
    original = prospect.readings
    for _ in range(count):
        gain = gains(prospect)
        is_open = is_free if is_free.any() else ~np.isin(np.arange(len(gain)), chosen)
        best = int(np.where(is_open, gain, -1).argmax())
        chosen.append(best)
        added.append(float(gain[best]))
        is_free[best] = False
        taper = near(best)
        if spaced:
            sizes = np.linalg.norm(original, axis=0)
            is_alike = original[:, best] @ original > _ALIKE * sizes * sizes[best]
            is_free &= ~(is_alike & (taper > 0.2))
        y = prospect.readings[:, best]
        error = prospect.error[best]
        on_goals: Taper = 1.0
        if prospect.tapers is not None:
            on_goals = sparse.csr_array(prospect.tapers[[best]]).toarray()[0]
        prospect = prospect._replace(
            readings=_given(prospect.readings, y, error, taper),
            goals=_given(prospect.goals, y, error, on_goals),
        )
    return chosen, added


def _given(anomalies: np.ndarray, y: np.ndarray, error: float, taper: Taper) -> np.ndarray:
    """The square-root update by one reading."""
    total = taper * (y @ y) + error
    return anomalies - np.outer(y, taper * (y @ anomalies) / (total + np.sqrt(total * error)))
