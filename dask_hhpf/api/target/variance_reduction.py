"""How much one more reading would cut the variance of some variables, by regression on it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

_ALIKE = 0.7  # The correlation beyond which two places of a field count as one spot.


class Prospect(NamedTuple):
    """Anomalies (particles, any), scaled so that their products are covariances."""

    readings: np.ndarray
    goals: np.ndarray
    error: np.ndarray  # Each reading's variance.
    worth: float  # How many variables each goal stands for.
    tapers: Any = None  # CSR, (readings, goals), if the filter is localized.
    chance: float = 0.0  # Otherwise, the squared correlation that sampling alone gives.


def gains(prospect: Prospect) -> np.ndarray:
    y, z, error, worth, tapers, chance = prospect
    variance = np.sum(y * y, axis=0)
    if tapers is None:
        squares = (
            np.sum((z @ z.T @ y) * y, axis=0)
            if len(z) < z.shape[1]
            else np.sum((z.T @ y) ** 2, axis=0)
        )
        return worth * (squares - chance * variance * np.sum(z * z)).clip(0) / (variance + error)
    found = np.zeros(len(variance))
    for first in range(0, len(found), block := max(2**22 // z.shape[1], 1)):
        own = slice(first, first + block)
        taper = tapers[own].toarray()
        cuts = taper * (y[:, own].T @ z) ** 2 / (taper * variance[own, None] + error[own, None])
        found[own] = cuts.sum(axis=1)
    return worth * found


def choose(
    prospect: Prospect, count: int, near: Any, spaced: bool
) -> tuple[list[int], list[float]]:
    """One at a time, each given those before, and what each adds.

    `near(index)` is that reading's taper on the others. If `spaced`, none is much like an earlier.
    """
    chosen, added, is_free = list[int](), list[float](), np.ones(len(prospect.error), bool)
    original = prospect.readings
    for _ in range(count):
        own = gains(prospect)
        is_open = is_free if is_free.any() else ~np.isin(np.arange(len(own)), chosen)
        chosen.append(best := int(np.where(is_open, own, -1).argmax()))
        added.append(float(own[best]))
        is_free[best], taper = False, near(best)
        if spaced:
            sizes = np.linalg.norm(original, axis=0)
            is_free &= ~(
                (original[:, best] @ original > _ALIKE * sizes * sizes[best]) & (taper > 0.2)
            )
        y, error = prospect.readings[:, best], prospect.error[best]
        on_goals = (
            1.0
            if prospect.tapers is None
            else sparse.csr_array(prospect.tapers[[best]]).toarray()[0]
        )
        prospect = prospect._replace(
            readings=_given(prospect.readings, y, error, taper),
            goals=_given(prospect.goals, y, error, on_goals),
        )
    return chosen, added


def _given(anomalies: np.ndarray, y: np.ndarray, error: float, taper: Any) -> np.ndarray:
    """The square-root update by one reading."""
    total = taper * (y @ y) + error
    return anomalies - np.outer(y, taper * (y @ anomalies) / (total + np.sqrt(total * error)))
