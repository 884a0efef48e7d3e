"""The pairs of points within a reach, where consecutive points mostly lie close, as on a grid."""

import numpy as np

from dask_hhpf.kernels.cache import inner_part, kernel

_GROUP = 16


@inner_part
def _distance(some: np.ndarray, i: int, others: np.ndarray, j: int, period: np.ndarray) -> float:
    square = 0.0
    for axis in range(len(period)):
        way = some[np.uint64(i), axis] - others[np.uint64(j), axis]
        if period[axis] > 0:
            way -= period[axis] * np.floor(way / period[axis] + 0.5)
        square += way * way
    return np.sqrt(square)


@kernel
def within(
    some: np.ndarray, others: np.ndarray, period: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As compressed rows: the starts, the ascending indices of `others`, and the distances."""
    starts = np.zeros(len(some) + 1, np.int32)
    near = np.empty(len(others), np.int32)
    total = 0
    columns = np.empty(0, np.int32)
    distances = np.empty(0)
    for first in range(0, len(some), _GROUP):
        stop = min(first + _GROUP, len(some))
        middle = (first + stop) // 2
        radius = 0.0
        count = 0
        for i in range(first, stop):
            radius = max(radius, _distance(some, i, some, middle, period))
        for j in range(len(others)):
            near[count] = j
            count += _distance(some, middle, others, j, period) <= (reach + radius) * (1 + 1e-9)
        if total + _GROUP * count > len(columns):
            room = 2 * total + (len(some) - first + _GROUP) * min(count, 64) + _GROUP * count
            wider = np.empty(room, np.int32)
            further = np.empty(room)
            for entry in range(total):
                wider[entry] = columns[entry]
                further[entry] = distances[entry]
            columns, distances = wider, further
        for i in range(first, stop):
            for j in near[:count]:
                distance = _distance(some, i, others, j, period)
                columns[np.uint64(total)] = j
                distances[np.uint64(total)] = distance
                total += distance <= reach
            starts[i + 1] = total
    return starts, columns[:total], distances[:total]


@kernel
def gaspari_cohn(distance: np.ndarray) -> np.ndarray:
    """The taper for distances in half-widths: 1 at 0, and 0 from 2 on."""
    taper = np.empty(len(distance))
    for i in range(len(distance)):
        r = distance[i]
        far = min(max(distance[i], 1.0), 2.0)
        inner = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
        left = (2 - far) * (2 - far)
        taper[i] = inner if r <= 1 else left * left * (far * far + 2 * far - 1 / 2) / (12 * far)
    return taper
