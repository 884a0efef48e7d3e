"""How far a calibrated run strays by chance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, stdtr, stdtrit

CHANCE = 1e-4  # how often one check may accuse a calibrated run


@dataclass(frozen=True)
class Calibrated:
    """The size of a calibrated run's normalised errors: Student's t, by default the Gaussian."""

    degrees_of_freedom: float = 1e9

    def exceeded_with(self, chance: float) -> float:
        return float(-stdtrit(self.degrees_of_freedom, chance / 2))

    @property
    def median(self) -> float:
        return self.exceeded_with(0.5)

    def chance_above(self, factor: float) -> float:
        """The chance of a size above `factor` times the median."""
        return float(2 * stdtr(self.degrees_of_freedom, -factor * self.median))

    def mostly_beyond(self, sizes: np.ndarray, factor: float, independent: float) -> bool:
        """Whether most sizes, in medians, lie further from 1 than `factor`, and not by chance."""
        above = self.chance_above(factor)
        share = np.mean(sizes > factor if factor > 1 else sizes < factor)
        chance = binomial_tail(share * independent, independent, min(above, 1 - above))
        return bool(share > 0.5 and chance < CHANCE)


def binomial_tail(
    hits: float | np.ndarray, trials: float | np.ndarray, chance: float
) -> np.ndarray:
    """The chance of at least `hits`; the counts need not be whole."""
    return np.where(hits > 0, betainc(hits, trials - hits + 1, chance), 1.0)
