"""Refuse readings that the sensor's law cannot give, or that the filter cannot use."""

from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.errors import InputError


class Given(NamedTuple):
    """Readings as a source gives them. The other arrays broadcast against `values`."""

    values: np.ndarray
    variance: np.ndarray | None
    flags: np.ndarray | None
    outputs: np.ndarray
    times: np.ndarray


def checked_variance(given: Given, usual: np.ndarray, problem: Problem) -> np.ndarray:
    """Each reading's own variance, or else the sensor's `usual` one; NaN where it is missing."""
    observer, values = problem.observer, given.values
    is_limit = np.zeros(values.shape, bool) if given.flags is None else given.flags != 0

    def refuse(wrong: np.ndarray, why: str) -> None:
        for at in map(tuple, np.argwhere(wrong & ~np.isnan(values))[:1]):
            output, time = (np.broadcast_to(own, values.shape)[at] for own in given[-2:])
            raise InputError(f"The observation of {observer.names[output]!r} at time {time} {why}")

    if observer.is_count:
        refuse(
            ((values < 0) | (values != values.round())) & ~is_limit,
            f'is no count, as sensor.error = "{observer.error}" needs. Correct it, list it in '
            "observations.missing, or choose another error.",
        )
    if observer.error == "lognormal":
        refuse(
            values <= 0,
            "is not above 0, as a lognormal error needs. If it was too small to detect, write the "
            "limit, as in <0.5; otherwise leave it out.",
        )
    if not problem.filter.uses_error_law:
        refuse(
            is_limit,
            f"is only a limit, which the {problem.filter.method} filter cannot use. Set "
            'filter.method to "direct", "optimal" or "local".',
        )
    is_angle = False if observer.periods is None else observer.periods[given.outputs] > 0
    refuse(
        is_limit & (is_angle | bool(observer.own_law) | (observer.covariance is not None)),
        "is only a limit. That needs a built-in sensor.error, with no correlations and no period. "
        "Change the sensor, or leave the reading out.",
    )
    if given.variance is not None and not np.isnan(given.variance).all():
        if observer.is_count:
            raise InputError(
                f"The variance of a {observer.error} count follows from its mean. Take the "
                "variances out of the observations, or list them in observations.ignore."
            )
        if observer.covariance is not None:
            raise InputError(
                "The observations give their own variances, and sensor.variance gives "
                "correlations. Use one or the other."
            )
        usual = np.where(np.isnan(given.variance), usual, given.variance)
    if observer.needs_variance:
        refuse(
            np.isnan(usual),
            "has no error variance. Set sensor.variance, or give it in the observations.",
        )
    return np.where(np.isnan(values), np.nan, usual)
