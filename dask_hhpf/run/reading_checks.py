"""Refuse readings that the sensor's law cannot give, or that the filter cannot use."""

from typing import NamedTuple

import numpy as np

from dask_hhpf.capabilities import Demand, methods_for, switch_to
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError


class Given(NamedTuple):
    """Readings as a source gives them. The other arrays broadcast against `values`."""

    values: np.ndarray
    variance: np.ndarray | None
    flags: np.ndarray | None
    outputs: np.ndarray
    times: np.ndarray
    spans: np.ndarray | None = None


def checked_variance(given: Given, usual: np.ndarray, problem: FilterProblem) -> np.ndarray:
    """Each reading's own variance, or else the sensor's `usual` one; NaN where it is missing."""
    observer = problem.observer
    law = observer.law
    values = given.values
    is_limit = np.zeros(values.shape, bool) if given.flags is None else given.flags != 0

    def refuse(is_wrong: np.ndarray, why: str) -> None:
        wrong = np.argwhere(is_wrong & ~np.isnan(values))
        if len(wrong):
            output = np.broadcast_to(given.outputs, values.shape)[tuple(wrong[0])]
            time = np.broadcast_to(given.times, values.shape)[tuple(wrong[0])]
            raise InputError(f"The observation of {observer.names[output]!r} at time {time} {why}")

    if (impossible := law.impossible(values, is_limit)) is not None:
        refuse(*impossible)
    if Demand.LIMITS in problem.filter.capabilities.cannot_use and is_limit.any():
        cure = switch_to(methods_for({*problem.demands(), Demand.LIMITS}))
        refuse(
            is_limit,
            f"is only a limit, which the {problem.filter.method} filter cannot use. {cure}.",
        )
    is_angle = False if observer.periods is None else observer.periods[given.outputs] > 0
    has_no_tail = not law.has_tail or observer.covariance is not None
    refuse(
        is_limit & (is_angle | has_no_tail),
        "is only a limit. That needs a built-in sensor.error, with no correlations and no period. "
        "Change the sensor, or leave the reading out.",
    )
    if given.variance is not None and not np.isnan(given.variance).all():
        if not law.takes_variance:
            raise InputError(
                f"The variance of a {law.name} count follows from its mean. Take the "
                "variances out of the observations, or list them in observations.ignore."
            )
        if observer.covariance is not None:
            raise InputError(
                "The observations give their own variances, and sensor.variance gives "
                "correlations. Use one or the other."
            )
        usual = np.where(np.isnan(given.variance), usual, given.variance)
    if law.needs_variance:
        refuse(
            np.isnan(usual),
            "has no error variance. Set sensor.variance, or give it in the observations.",
        )
    return np.where(np.isnan(values), np.nan, usual)
