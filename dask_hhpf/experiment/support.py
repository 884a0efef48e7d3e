"""Refuse readings that the sensor's law cannot give, or that the filter cannot use."""

import numpy as np
import xarray as xr

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.errors import InputError


def require_readable(data: xr.Dataset, problem: Problem) -> None:
    observer, values = problem.observer, data["observation"].values
    is_limit = data["censored"].values != 0 if "censored" in data else np.zeros(values.shape, bool)

    def refuse(wrong: np.ndarray, why: str) -> None:
        for row, column in np.argwhere(wrong & ~np.isnan(values))[:1]:
            raise InputError(
                f"The reading {values[row, column]:g} of {observer.names[column]!r} at time "
                f"{data['time'].values[row]} {why}"
            )

    if observer.is_count:
        refuse(
            ((values < 0) | (values != values.round())) & ~is_limit,
            f'is no count, as sensor.error = "{observer.error}" needs. Correct it, list it in '
            "observations.missing, or choose another error.",
        )
    if observer.error == "lognormal":
        refuse(
            values <= 0,
            "cannot come from a lognormal error. If it was too small to detect, write the limit, "
            "as in <0.5; otherwise leave it out.",
        )
    if not problem.filter.uses_error_law:
        refuse(
            is_limit,
            f"is only a limit, which the {problem.filter.method} filter cannot use. Set "
            'filter.method to "direct", "optimal" or "local".',
        )
    if observer.own_law or observer.covariance is not None or observer.periods is not None:
        if observer.periods is not None and not observer.own_law and observer.covariance is None:
            is_limit = is_limit & (observer.periods > 0)
        refuse(
            is_limit,
            "is only a limit. That needs a built-in sensor.error, with no correlations and no "
            "period. Change the sensor, or leave the reading out.",
        )
