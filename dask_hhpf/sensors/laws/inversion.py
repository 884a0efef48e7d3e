"""Draw readings from a user's own law, by tabulating its density and inverting the running sum."""

from collections.abc import Callable

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.sensors.laws.base import Draw

# The user's function of its two arrays, the time and the interval.
LogDensity = Callable[[np.ndarray, np.ndarray, float, float], np.ndarray]
Density = Callable[[np.ndarray], np.ndarray]  # Of points, shape (points, observed).

_EVERY_SCALE = np.geomspace(1e-30, 1e30, 300)
_SCAN = np.r_[-_EVERY_SCALE, 0, _EVERY_SCALE][:, None]
_LEVELS = np.linspace(0, 1, 500)
_REFINEMENTS = 3
_COUNTS = np.arange(2000.0)[:, None]
_TOLERANCE = 0.02


def draw(law: LogDensity, setting: str, request: Draw, variance: np.ndarray | None) -> np.ndarray:
    """Readings for each exact value. Without a `variance`, the law is a likelihood.

    A law is taken for one of counts if its masses sum to 1 while its integral somewhere does not.
    A likelihood that repeats with an angle's period is taken over the turn about the exact value.
    """
    reach = np.full(request.exact.shape[1], np.inf)

    def density_about(centre: np.ndarray, time: float) -> Density:
        def density(points: np.ndarray) -> np.ndarray:
            first = points.copy() if variance is None else points - centre
            second = (centre if variance is None else variance) + np.zeros_like(points)
            values = np.exp(law(first, second, time, request.interval))
            values = np.where(np.abs(points - centre) <= reach, values, 0.0)
            return np.nan_to_num(values, nan=0.0, posinf=0.0)

        return density

    exact = request.exact
    is_count = np.zeros(exact.shape[1], bool)
    readings = np.empty((len(exact), request.repeats, exact.shape[1]))
    with np.errstate(all="ignore"):
        if variance is None and request.periods is not None:
            turn_apart = np.array([exact[0], exact[0] + request.periods])
            here, there = density_about(exact[0], request.times[0])(turn_apart)
            repeats = (request.periods > 0) & np.isclose(here, there, atol=0)
            reach[repeats] = request.periods[repeats] / 2
        if variance is None:
            for centre in (exact[0], np.full(len(is_count), 0.3)):
                is_count |= _is_of_counts(density_about(centre, request.times[0]), centre)
        for row, (centre, time) in enumerate(zip(exact, request.times, strict=True)):
            density = density_about(centre, time)
            levels = request.generator.random((request.repeats, len(centre)))
            for tabulate, columns in ((_summed, is_count), (_integrated, ~is_count)):
                if not columns.any():
                    continue
                points, total = tabulate(density, centre)
                for column in np.flatnonzero(columns):
                    mass = total[:, column]
                    if not abs(mass[-1] - 1) < _TOLERANCE:
                        raise InputError(
                            f"To draw readings, {setting} must be a whole density over the "
                            f"numbers or the counts, but at t = {time:g} its total is "
                            f"{mass[-1]:.3g}. Include its constants, or use a built-in "
                            "sensor.error."
                        )
                    level = levels[:, column] * mass[-1]
                    if is_count[column]:
                        readings[row, :, column] = points[mass.searchsorted(level), column]
                    else:
                        readings[row, :, column] = np.interp(level, mass, points[:, column])
    return readings.reshape(-1, exact.shape[1])


def _is_of_counts(density: Density, centre: np.ndarray) -> np.ndarray:
    total_mass = _summed(density, centre)[1][-1]
    integral = _integrated(density, centre)[1][-1]
    return (np.abs(total_mass - 1) < _TOLERANCE) & ~(np.abs(integral - 1) < _TOLERANCE)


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
