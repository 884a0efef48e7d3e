"""How far the readings count, where no half-width is given."""

import numpy as np

from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.filters.tapers import Places, squared_correlations
from dask_hhpf.filters.transform import of_all_members
from dask_hhpf.kernels.rowwise import centred

# With so many members for each unknown, or for each reading, tapers do more harm than chance does.
_MEMBERS_FOR_AN_UNKNOWN = 2
_MEMBERS_FOR_A_READING = 10

_MOST_VARIABLES = 2000
_MOST_READINGS = 500
_FEWEST_PAIRS = 30
_LEAST_SPACINGS = 2.0
_RUNG = 2**0.25  # Between the distances that are tried.
_CLEAR = 5.0  # A mean square of correlations, in units of what chance gives.


def needs_tapers(members: int, unknowns: int, readings: int) -> bool:
    return members <= min(_MEMBERS_FOR_AN_UNKNOWN * unknowns, _MEMBERS_FOR_A_READING * readings)


def spans_of(problem: Problem) -> list[slice]:
    """The variables that share a half-width: those of each field, or else all."""
    system = problem.system
    if system.fields:
        return [field.span for field in system.fields.each]
    return [slice(0, system.slow.size)]


def half_width_for(
    ensemble: Ensemble, span: slice, starts: np.ndarray, misses: np.ndarray, places: Places
) -> float:
    """The distance at which these variables' correlations with the readings cease to be clear.

    A reading may depend on far more than the prior's own correlation length, as a head does on
    the permeability all the way to the boundary. `misses` are those of all the members.
    """
    generator = np.random.default_rng(0)
    variables = span.start + generator.permutation(span.stop - span.start)[:_MOST_VARIABLES]
    readings = generator.permutation(np.flatnonzero(np.ptp(misses, axis=0)))[:_MOST_READINGS]
    members = of_all_members(ensemble, starts[:, variables])
    is_varied = np.ptp(members, axis=0) > 0
    least = _LEAST_SPACINGS * places.space.spacing()
    if not (is_varied.any() and readings.size):
        return least
    anomalies = centred(members.compress(is_varied, axis=1))[2]
    squares = squared_correlations(anomalies, centred(misses.take(readings, axis=1))[2])
    return _end_of_correlation(places.distances(variables[is_varied], readings), squares, least)


def _end_of_correlation(distances: np.ndarray, squares: np.ndarray, least: float) -> float:
    """Beyond their peak, where the `squares` cease to be clear, or have lost half their excess."""
    rungs = np.log(np.maximum(distances, least) / least) / np.log(_RUNG)
    rungs = rungs.round().astype(int).ravel()
    neighbours = np.ones(3)
    counts = np.convolve(np.bincount(rungs), neighbours)[1:-1]
    sums = np.convolve(np.bincount(rungs, squares.ravel()), neighbours)[1:-1]
    tried = np.flatnonzero(counts >= min(_FEWEST_PAIRS, counts.max()))
    means = sums[tried] / counts[tried]
    peak = int(means.argmax())
    is_faded = means[peak:] < min(_CLEAR, (1 + means[peak]) / 2)
    rung = tried[peak + is_faded.argmax()] if is_faded.any() else tried[-1] + 4
    return float(least * _RUNG**rung)
