"""Inflation that follows the innovations: up where they exceed their predicted size, else down.

The filter applies it, in the middle of its update. This keeps the factor from row to row.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dask_hhpf.ensemble.extension import Extension, Output, Report, StateOutput
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.region_statistics import assembled
from dask_hhpf.ensemble.regions import Region
from dask_hhpf.ensemble.state import Block
from dask_hhpf.kernels.rowwise import centred
from dask_hhpf.system.system import System

EXCESS = "inflation"  # The block: each variable's excess over the least inflation.

# The factor on variances is 1 + _BASE + an excess. Innovations cannot show a small lack of spread
# before the signal is lost, so there is a base, and the excess is quick to rise and slow to fade.
_BASE = 0.05
_LARGEST_EXCESS = 1.25
_KEPT = 0.97
_DOUBT = 0.06**2  # The variance of the excess's own error.
_LARGEST_SQUARE = 16.0  # Of a normalised innovation, so that one outlier does little.


@dataclass(frozen=True)
class AdaptiveInflation(Extension):
    """Each variable has its own factor if the filter `is_localized`. The run has their mean."""

    is_localized: bool

    def blocks(self, system: System) -> list[Block]:
        return [Block(EXCESS, system.slow.size, is_shared=True)]

    def outputs(self) -> list[Output | StateOutput]:
        return [Output("inflation")]

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        factors = _factor(ensemble.shard.blocks[EXCESS])
        return Report({"inflation": factors.mean() if self.is_localized else factors[0]})


def global_factor(
    ensemble: Ensemble, miss: np.ndarray, spread: np.ndarray, error: np.ndarray
) -> float:
    """On the anomalies of every variable, after it has learned from this row's readings."""
    excess = ensemble.shard.blocks[EXCESS]
    learned = _adapted(excess[0], np.ones(len(miss)), miss, spread, error)
    ensemble.shard = ensemble.shard.with_blocks({EXCESS: np.full(len(excess), learned)})
    return float(_factor(learned))


class RegionalFactors:
    """For one row. Each region learns from its first update, and `share` tells every rank."""

    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble = ensemble
        self._learned: dict[int, tuple[slice, np.ndarray]] = {}

    def of(self, region: Region) -> np.ndarray:
        """On the anomalies of each of its variables."""
        if region.columns.start not in self._learned:
            excess = self._ensemble.shard.blocks[EXCESS][region.columns]
            predicted, spread, _ = centred(region.predicted)
            miss = region.values - predicted
            learned = _adapted(excess, region.tapers, miss, spread, region.variance)
            # Where no reading reaches, the row says nothing of the spread.
            is_reached = np.diff(region.tapers.indptr) > 0
            excess = np.where(is_reached, learned, excess)
            self._learned[region.columns.start] = region.columns, excess
        return _factor(self._learned[region.columns.start][1])

    def share(self) -> None:
        ensemble = self._ensemble
        excess = assembled(ensemble.peers, list(self._learned.values()))
        ensemble.shard = ensemble.shard.with_blocks({EXCESS: excess})


def _adapted(
    excess: np.ndarray,
    tapers: np.ndarray | sparse.csr_array,
    miss: np.ndarray,
    spread: np.ndarray,
    error: np.ndarray,
) -> np.ndarray:
    """The excess after a row, by a Kalman step on it.

    Each reading has an innovation `miss`, and the forecast's and the error's variance. `tapers`,
    (variables, readings), says how much it counts.
    """
    share = np.nan_to_num(spread / (spread + error))
    surprise = np.nan_to_num(np.minimum(miss**2 / (spread + error), _LARGEST_SQUARE) - 1)
    slope = tapers @ (share * surprise) / 2
    information = tapers @ share**2 / 2
    return np.clip(
        _KEPT * excess + (1 + excess) * _DOUBT * slope / (1 + _DOUBT * information),
        0,
        _LARGEST_EXCESS,
    )


def _factor(excess: np.ndarray) -> np.ndarray:
    return np.sqrt(1 + excess + _BASE)
