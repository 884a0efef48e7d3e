"""Draw readings from a user's own law, by tabulating its density and inverting the running sum."""

from collections.abc import Callable

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.sensors.laws.user_function import OwnLaw

Density = Callable[[np.ndarray], np.ndarray]  # Of points, shape (points, observed).

_EVERY_SCALE = np.geomspace(1e-30, 1e30, 300)
_SCAN = np.r_[-_EVERY_SCALE, 0, _EVERY_SCALE][:, None]
_LEVELS = np.linspace(0, 1, 500)
_REFINEMENTS = 3
_COUNTS = np.arange(2000.0)[:, None]
_TOLERANCE = 0.02


def draw(
    law: OwnLaw,
    predicted: np.ndarray,
    variance: np.ndarray | None,
    clock: np.ndarray,
    interval: float,
    generator: np.random.Generator,
) -> np.ndarray:
    """A reading for each of `predicted`, (rows, observed). Without `variance`, it is a likelihood.

    A law is taken for one of counts if its masses sum to 1 while its integral somewhere does not.
    """

    def density(centre: np.ndarray, time: float) -> Density:
        def at(points: np.ndarray) -> np.ndarray:
            pair = (points, centre) if variance is None else (points - centre, variance)
            values = np.exp(law(pair[0].copy(), pair[1] + np.zeros_like(points), time, interval))
            return np.nan_to_num(values, nan=0.0, posinf=0.0)

        return at

    def is_whole(table: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return np.abs(table[1][-1] - 1) < _TOLERANCE

    with np.errstate(all="ignore"):
        counts = np.zeros(predicted.shape[1], bool)
        for centre in (predicted[0], np.full(len(counts), 0.3)) if variance is None else ():
            own = density(centre, clock[0])
            counts |= is_whole(_summed(own, centre)) & ~is_whole(_integrated(own, centre))
        read = np.empty_like(predicted)
        for row, (centre, time) in enumerate(zip(predicted, clock, strict=True)):
            own, levels = density(centre, time), generator.random(len(centre))
            for table, columns in ((_summed, counts), (_integrated, ~counts)):
                if not columns.any():
                    continue
                points, total = table(own, centre)
                for column in np.flatnonzero(columns):
                    mass, at = total[:, column], points[:, column]
                    if not abs(mass[-1] - 1) < _TOLERANCE:
                        raise InputError(
                            f"To simulate, {law.name} must be a whole density over the numbers or "
                            f"the counts, but at t = {time:g} its total is {mass[-1]:.3g}. Include "
                            "its constants, or simulate with a built-in sensor.error."
                        )
                    level = levels[column] * mass[-1]
                    is_count = counts[column]
                    read[row, column] = (
                        at[mass.searchsorted(level)] if is_count else np.interp(level, mass, at)
                    )
    return read


def _summed(density: Density, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Counts from 0 on, further apart where they are large, and the running sum of their masses."""
    stride = np.ceil(np.maximum(10 * np.abs(centre) / len(_COUNTS), 1))
    points = _COUNTS * stride
    return points, np.cumsum(stride * density(points), axis=0)


def _integrated(density: Density, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points that crowd where the mass is, and the running integral."""
    points = np.sort(np.vstack([_SCAN + centre, _SCAN + 0 * centre]), axis=0)
    for refinement in range(_REFINEMENTS + 1):
        values = density(points)
        areas = np.diff(points, axis=0) * (values[1:] + values[:-1]) / 2
        total = np.vstack([0 * centre, np.cumsum(areas, axis=0)])
        if refinement < _REFINEMENTS:
            pairs = zip(total.T, points.T, strict=True)
            more = np.transpose([np.interp(_LEVELS * mass[-1], mass, at) for mass, at in pairs])
            points = np.sort(np.vstack([points, more]), axis=0)
    return points, total
