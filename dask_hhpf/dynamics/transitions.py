"""The exact transition of dX = A X dt + σ dV: exp(A t), and the covariance that the noise gains.

Both come from a series over a very short time, which is then doubled. Van Loan's block exponential
would need exp(-A t), which overflows for a stiff A. Doubling acts on exp(A t) - I, which keeps a
slow rate beside a fast one, and on the covariance's root, which keeps it semi-definite. Neither
adds numbers of unlike units.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import lapack

from dask_hhpf.system.covariance import Covariance

# The series runs over at most 2⁻⁶ of the step and of the shortest time scale, where its terms and
# the quadrature's nodes reach rounding error.
_HALVINGS = 6
_TERMS = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_CACHE_BYTES = 64e6
_MOST_CACHED = 512
_T = TypeVar("_T")


def rounded(duration: float) -> float:
    """Evenly spaced times differ in their last bits, and should share one transition."""
    return float(f"{duration:.12g}")


class _Factored(Covariance):
    """A dense covariance whose root is known."""

    def __init__(self, root: np.ndarray) -> None:
        self.size = len(root)
        self.root = root
        self.matrix = root @ root.T
        self.is_zero = not root.any()
        self.bandwidth = len(root) - 1
        self.variance = self.matrix.diagonal()


class Transitions:
    """Transitions over any duration, of which the latest are kept."""

    def __init__(self, drift: np.ndarray, noise: Covariance) -> None:
        self._drift = drift
        self._noise = noise
        balanced = lapack.dgebal(drift, scale=1, permute=0)[0]
        self._rate = float(np.linalg.norm(balanced, 1))
        self._capacity = min(max(int(_CACHE_BYTES / (2 * drift.nbytes)), 8), _MOST_CACHED)
        self._known: dict[tuple[str, float], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_known": {}}

    def matrix(self, duration: float) -> np.ndarray:
        """exp(A t); not finite if an unstable drift overflows."""
        return self._remembered(self._matrix, duration)

    def noise_rate(self, duration: float) -> Covariance:
        """The mean of exp(A s) σσᵀ exp(A s)ᵀ over s from 0 to t."""
        return self._remembered(self._noise_rate, duration)

    def _remembered(self, compute: Callable[[float], _T], duration: float) -> _T:
        duration = rounded(duration)
        key = compute.__name__, duration
        value = self._known.get(key)
        if value is None:
            with np.errstate(all="ignore"):
                value = compute(duration)
            if len(self._known) >= self._capacity:
                self._known = {}  # All at once, which is safe among threads.
            self._known[key] = value
        return value

    def _series(self, duration: float) -> tuple[int, list[np.ndarray]]:
        """How often the duration is halved, and (A t)ᵏ / k! from k = 1 for the time left."""
        halvings = _HALVINGS + math.ceil(math.log2(max(self._rate * duration, 1.0)))
        terms = [self._drift * math.ldexp(duration, -halvings)]
        for order in range(2, _TERMS + 1):
            terms.append(terms[-1] @ terms[0] / order)
        return halvings, terms

    def _matrix(self, duration: float) -> np.ndarray:
        halvings, terms = self._series(duration)
        change = _summed(terms, 1.0)
        for _ in range(halvings):
            change = 2 * change + change @ change
        return np.eye(len(change)) + change

    def _noise_rate(self, duration: float) -> Covariance:
        if self._noise.is_zero:
            return self._noise
        halvings, terms = self._series(duration)
        change = _summed(terms, 1.0)
        given = self._noise.root.toarray()
        samples = [given + _summed(terms, (node + 1) / 2) @ given for node in _NODES]
        root = _mixed(samples, list(_WEIGHTS / 2))
        for _ in range(halvings):
            root = _mixed([root, root + change @ root], [0.5, 0.5])
            change = 2 * change + change @ change
        factored = _Factored(root)
        # After an overflow the particles are lost, which the filters report; LAPACK would raise.
        return factored if np.isfinite(factored.matrix).all() else _Lost(len(root))


class _Lost(_Factored):
    """Noise beyond the range of floats: every draw is NaN."""

    def __init__(self, size: int) -> None:
        super().__init__(np.zeros((size, size)))
        self.root = np.full((size, size), np.nan)
        self.is_zero = False


def _summed(terms: list[np.ndarray], share: float) -> np.ndarray:
    """exp(`share` A t) - I."""
    total = np.zeros_like(terms[0])
    for term in reversed(terms):
        total = share * (total + term)
    return total


def _mixed(roots: list[np.ndarray], weights: list[float]) -> np.ndarray:
    """The lower-triangular root of the weighted sum of the covariances with these roots."""
    stacked = np.vstack([weight**0.5 * root.T for root, weight in zip(roots, weights, strict=True)])
    upper = np.asarray(np.linalg.qr(stacked, mode="r"))
    return upper.T * np.where(upper.diagonal() < 0, -1.0, 1.0)
