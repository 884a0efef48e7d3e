"""How far the fields of an ensemble are correlated, which says how far a reading should reach."""

import numpy as np

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.correlated import Correlated
from dask_hhpf.system.priors import Members
from dask_hhpf.system.space import Space

_MOST_MEMBERS = 100
_LEAST_MEMBERS = 8
_MOST_VALUES = 2 * 10**7
_ANCHORS = 64
_MOST_CELLS = 20_000  # That each anchor is compared with.
_RUNG = 2**0.25  # Between the distances that are tried, so that chance seldom changes the answer.
_CHANCE = 2.0  # A mean square of correlations under so many times sampling's own says nothing.


def correlated_distance(problem: Problem, space: Space, least: float) -> float:
    """The distance, from `least` on, beyond which the prior's correlations drown in sampling error.

    That is where their mean square, which N members raise by 1 / (N - 1), falls under twice that.
    Of several fields, the one that reaches furthest counts.
    """
    system = problem.system
    slow = system.slow
    assert system.fields
    if slow.members is None and not isinstance(slow.prior, Correlated):
        return least
    count = min(problem.filter.particles, _MOST_MEMBERS, _MOST_VALUES // slow.size)
    if isinstance(slow.members, Members):
        count = min(count, len(slow.members.slow))
    if count < _LEAST_MEMBERS:
        return least
    states = slow.draw(Stream(0).split("correlations"), count, count)
    states = states[np.isfinite(states).all(axis=1)]
    spans = [field.span for field in system.fields.each]
    return max(_of_field(states[:, span], space, space.points[span], least) for span in spans)


def _of_field(states: np.ndarray, space: Space, points: np.ndarray, least: float) -> float:
    varying = np.flatnonzero(np.ptp(states, axis=0) > 0)
    if len(varying) < 2:
        return least
    generator = np.random.default_rng(0)
    cells = generator.permutation(varying)[:_MOST_CELLS]
    anomalies = states[:, cells] - states[:, cells].mean(axis=0, dtype=np.float64)
    anomalies /= np.linalg.norm(anomalies, axis=0)
    squares = (anomalies[:, :_ANCHORS].T @ anomalies) ** 2
    ways = space.displacement(points[cells], points[cells[:_ANCHORS], None])
    distances = np.linalg.norm(ways, axis=2)

    width = least
    while True:
        is_there = (distances > width / _RUNG) & (distances <= width * _RUNG)
        if not is_there.any() or squares[is_there].mean() < _CHANCE / (len(states) - 1):
            return width
        width *= _RUNG
