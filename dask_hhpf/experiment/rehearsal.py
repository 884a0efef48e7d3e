"""Try a problem before its first row: what a row costs, and what would make the answer wrong."""

from collections.abc import Sequence

import numpy as np

from dask_hhpf.cluster import sizing
from dask_hhpf.dynamics.precision import precision_warning
from dask_hhpf.dynamics.trials import spread_warning
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Row
from dask_hhpf.errors import InputError
from dask_hhpf.models.functions import describe_failure


def _usual_interval(rows: Sequence[Row]) -> float:
    return float(np.median([row.interval for row in rows if row.interval] or [0.0]))


def trial(problem: Problem, rows: Sequence[Row]) -> float:
    """Seconds per row on one core. A model that cannot take a step fails here, before any store."""
    try:
        return sizing.seconds_per_row(problem, _usual_interval(rows))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The model failed in its first step: {describe_failure(error)}"
        ) from error


def cautions(problem: Problem, rows: Sequence[Row]) -> list[str]:
    stepper, interval = problem.stepper, _usual_interval(rows)
    found = [precision_warning(stepper), spread_warning(stepper, interval) if interval else None]
    return [*filter(None, found), *problem.filter.cautions(problem)]
