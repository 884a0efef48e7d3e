"""The noise that a closure puts in the place of the fast scale's fluctuations."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dask_hhpf.dynamics.noise import OwnNoise, semi_definite
from dask_hhpf.kernels.products import multiply

MOST_WITH_MATRIX = 4  # Variables. With so few, their covariances depend on the state too.


class Fluctuation(NamedTuple):
    """What the polynomials "variance" and "covariance" do not say of it."""

    floor: np.ndarray  # Each variable's least variance per unit time.
    memory: np.ndarray  # The time in which each forgets by 1/e; 0 for a white noise.
    # Takes independent normals to those of correlated neighbours.
    mixer: sparse.csr_array | None = None

    @property
    def remembers(self) -> bool:
        return bool(self.memory.any())

    def square(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """The effective diffusion from the polynomials' values: variances, or matrices."""
        variance = np.maximum(values["variance"], self.floor)
        if "covariance" not in values:
            return variance
        size = len(self.floor)
        matrices = variance[..., None] * np.eye(size)
        i, j = pairs_of(size)
        matrices[:, i, j] = matrices[:, j, i] = values["covariance"]
        return semi_definite(matrices)

    def kept(self, step: float) -> np.ndarray:
        """The correlation of the forcing from one step to the next."""
        return np.exp(-step / np.maximum(self.memory, 1e-3 * step))

    def renewed(self, state: np.ndarray, draws: np.ndarray, step: float) -> np.ndarray:
        """Each particle's standard normals, a step later."""
        kept = self.kept(step)
        return kept * state + np.sqrt(1 - kept**2) * draws

    def forcing(self, square: np.ndarray, state: np.ndarray, step: float) -> np.ndarray:
        """A drift to hold for one step. In the long run it adds `square` per unit time."""
        kept = self.kept(step)
        state = np.sqrt((1 - kept) / (1 + kept) / step) * state
        if self.mixer is not None:
            state = multiply(self.mixer, state)
        return OwnNoise(square, 1.0).colour(state)


def pairs_of(size: int) -> tuple[np.ndarray, ...]:
    """The indices i < j, in the order of the outputs of the polynomial "covariance"."""
    return np.triu_indices(size, 1)
