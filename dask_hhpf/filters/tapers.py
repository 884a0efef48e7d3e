"""How strongly each reading of some rows counts for a column: by distance, or by correlation."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dask_hhpf.analysis.gaussian import dot
from dask_hhpf.ensemble.localization import Reach, space_of, tapers_by_distance
from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regroup import share_out
from dask_hhpf.kernels.products import multiply
from dask_hhpf.sensors.extents import Extents

# For squared correlations, in units of what chance gives: 1 / (N - 1).
_IGNORED_BELOW = 3.0
_RISE = 3.0  # Beyond that, the taper is a quarter.
_VARIABLES_AT_ONCE = 2**13
_TIE = 1e-9
_WHOLE = 2.0**32  # Tapers are added as whole numbers, which gives the same bits in any order.
_MOST_KEPT_TAPERS = 10**7


def squared_correlations(anomalies: np.ndarray, of_readings: np.ndarray) -> np.ndarray:
    """Times N - 1, so that chance gives 1. Shape (columns, readings); 0 where one is constant."""

    def normalised(rows: np.ndarray) -> np.ndarray:
        lengths = np.sqrt(dot(rows, rows))[:, None]
        return rows / np.where(lengths > 0, lengths, np.inf)

    correlations = multiply(normalised(of_readings), normalised(anomalies))
    return (anomalies.shape[1] - 1) * correlations**2


def by_correlation(
    sites: np.ndarray, anomalies: np.ndarray, of_readings: np.ndarray
) -> sparse.csr_array:
    """A correlation that chance could have made counts for nothing."""
    excess = (squared_correlations(anomalies, of_readings) - _IGNORED_BELOW).clip(0)
    return sparse.csr_array((excess / (excess + _RISE)) ** 2)


class Places:
    """Where the readings of some rows lie. Rows that read the same places share the work."""

    def __init__(self, problem: Problem, rows: Sequence[Readings]) -> None:
        self.space = space_of(problem)
        self.extents: list[Extents] = []
        firsts: dict[bytes, int] = {}
        count = 0
        columns = []
        for readings in rows:
            key = readings.selection.key
            if readings.size and key not in firsts:
                firsts[key] = count
                count += readings.size
                self.extents.append(readings.selection.extents(self.space))
            columns.append(firsts.get(key, 0) + np.arange(readings.size))
        #: For each reading, its place among those of all the `extents`.
        self.of_readings = np.concatenate(columns)

    def tapers(self, variables: np.ndarray, reach: Reach) -> sparse.csr_array:
        """Shape (variables, readings)."""
        parts = [
            tapers_by_distance(self.space, each, variables, np.arange(len(each.centres)), reach)
            for each in self.extents
        ]
        tapers = sparse.hstack(parts, format="csr")[:, self.of_readings]
        tapers.sort_indices()
        return tapers

    def distances(self, variables: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Horizontal ones, from each of these variables to each of these readings."""
        distances = np.zeros((len(variables), len(readings)))
        places = self.of_readings[readings]
        first = 0
        for each in self.extents:
            stop = first + len(each.centres)
            is_here = (first <= places) & (places < stop)
            if is_here.any():
                gaps = each.gaps(variables, places[is_here] - first, np.inf, 0.0)
                distances[:, is_here] = gaps.horizontal.toarray()
            first = stop
        return distances

    def among_readings(self, peers: Peers, reach: Reach) -> sparse.csr_array:
        """For each reading, the mean tapers of the variables that it counts most for."""
        size = len(self.of_readings)
        shares = share_out(len(self.space.points), len(peers.edges) - 1)
        share = shares[peers.rank] if peers.rank < len(shares) else slice(0, 0)
        variables = np.arange(share.start, share.stop)
        batches = np.split(variables, range(_VARIABLES_AT_ONCE, len(variables), _VARIABLES_AT_ONCE))
        batches = [batch for batch in batches if batch.size]

        strongest = np.zeros(size)
        for batch in batches:
            tapers = self.tapers(batch, reach)
            np.maximum.at(strongest, tapers.indices, tapers.data)
        strongest = peers.reduce(strongest, lambda parts: np.max(parts, axis=0), np.asarray)

        sums = sparse.csr_array((size, size))
        counts = np.zeros(size)
        for batch in batches:
            tapers = self.tapers(batch, reach)
            is_nearest = tapers.copy()
            is_nearest.data = 1.0 * (tapers.data >= (1 - _TIE) * strongest[tapers.indices])
            is_nearest.eliminate_zeros()
            sums = sums + is_nearest.T @ (_WHOLE * tapers).rint()
            counts += is_nearest.sum(axis=0)
        return peers.reduce((sums, counts), _added, _mean)


_Totals = tuple[sparse.csr_array, np.ndarray]


def _added(parts: list[_Totals]) -> _Totals:
    sums, counts = zip(*parts, strict=True)
    return sum(sums[1:], sums[0]), np.sum(counts, axis=0)


def _mean(totals: _Totals) -> sparse.csr_array:
    sums, counts = totals
    mean = sparse.csr_array(sums, copy=True)
    mean.sort_indices()
    mean.data /= _WHOLE * counts.repeat(np.diff(mean.indptr))
    return mean


class ByDistance:
    """Each span of the variables has its own reach. A column with no site goes by correlation.

    With the tapers `among_readings`, the sites after the last variable are those of the readings.
    """

    def __init__(
        self,
        places: Places,
        reaches: Sequence[tuple[slice, Reach]],
        among_readings: sparse.csr_array | None = None,
    ) -> None:
        self._among_readings = among_readings
        self._places = places
        self._reaches = reaches
        self._kept: dict[bytes, sparse.csr_array] = {}  # By their sites, for the next iteration.
        self._room = _MOST_KEPT_TAPERS

    def __call__(
        self, sites: np.ndarray, anomalies: np.ndarray, of_readings: np.ndarray
    ) -> sparse.csr_array:
        key = sites.tobytes()
        if key in self._kept:
            return self._kept[key]
        parts = []
        order = []
        for span, reach in self._reaches:
            if (columns := np.flatnonzero((span.start <= sites) & (sites < span.stop))).size:
                parts.append(self._places.tapers(sites[columns], reach))
                order.append(columns)
        variables = len(self._places.space.points)
        if (columns := np.flatnonzero(sites >= variables)).size:
            assert self._among_readings is not None
            parts.append(self._among_readings[sites[columns] - variables])
            order.append(columns)
        if (columns := np.flatnonzero(sites < 0)).size:
            parts.append(by_correlation(sites[columns], anomalies[columns], of_readings))
            order.append(columns)
        tapers = parts[0]
        if len(parts) > 1:
            tapers = sparse.vstack(parts, format="csr")[np.argsort(np.concatenate(order))]
        if sites.min() >= 0 and tapers.nnz <= self._room:
            self._kept[key] = tapers
            self._room -= tapers.nnz
        return tapers
