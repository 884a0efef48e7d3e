"""The few particles that the store keeps for each row: a draw by weight that ranks make apart.

Slot s belongs to class s mod MEMBERS. Each particle waits an exponential time with its weight as
the rate, and the first of its class wins.
"""

from typing import NamedTuple

import numpy as np

from dask_hhpf.kernels.moments import exponentials
from dask_hhpf.kernels.random import Stream
from dask_hhpf.kernels.rowwise import race

MEMBERS = 32


class Sample(NamedTuple):
    """Each class's best score and total weight, and the winners of those that have any."""

    scores: np.ndarray
    weights: np.ndarray
    states: np.ndarray

    @classmethod
    def draw(cls, slow: np.ndarray, log_weight: np.ndarray, size: int, stream: Stream) -> "Sample":
        """From the slots of `stream`, whose weights are normalised over all `size` particles."""
        members = min(MEMBERS, size)
        first = int(stream.first)
        scores, winners, totals = race(
            exponentials(log_weight), stream.uniform(len(slow)), first, members
        )
        return cls(scores, totals, slow[winners[scores > 0]])

    @classmethod
    def none(cls) -> "Sample":
        """For a run that keeps none."""
        return cls(np.empty(0), np.empty(0, np.int64), np.empty((0, 0)))

    @classmethod
    def merge(cls, parts: list["Sample"]) -> "Sample":
        best = parts[0].scores.copy()
        states = parts[0].members()
        for part in parts[1:]:
            better = part.scores > best
            best[better] = part.scores[better]
            states[better] = part.states[better[part.scores > 0]]
        return cls(best, np.sum([part.weights for part in parts], axis=0), states[best > 0])

    def members(self) -> np.ndarray:
        """Shape (classes, variables), with NaN for a class that has no weight."""
        states = np.full((len(self.scores), self.states.shape[1]), np.nan, self.states.dtype)
        states[self.scores > 0] = self.states
        return states

    def shares(self) -> np.ndarray:
        """The weight of each of the `members`."""
        return self.weights / self.weights.sum()
