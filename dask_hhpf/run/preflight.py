"""Try a problem before its first row: what a row costs, and what would make the answer wrong."""

from collections.abc import Sequence

import numpy as np

from dask_hhpf.dynamics.checks.precision import precision_warning
from dask_hhpf.dynamics.checks.trials import spread_warning
from dask_hhpf.engine import sizing
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError
from dask_hhpf.sensors.rows import Row
from dask_hhpf.system.functions import describe_failure
from dask_hhpf.system.priors import Members


def _usual_interval(rows: Sequence[Row]) -> float:
    return float(np.median([row.interval for row in rows if row.interval] or [0.0]))


def trial(problem: FilterProblem, rows: Sequence[Row]) -> float:
    """Seconds per row on one core. A model that cannot take a step fails here, before any store."""
    try:
        return sizing.seconds_per_row(problem, _usual_interval(rows))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The model failed in its first step: {describe_failure(error)}"
        ) from error


def _repeated_members(problem: FilterProblem) -> str | None:
    slow = problem.system.slow
    particles = problem.filter.particles
    if not isinstance(slow.members, Members) or problem.stepper.is_random:
        return None
    if (count := len(slow.members.slow)) >= particles:
        return None
    return (
        f"model.prior has {count} members for {particles} particles, and no noise parts their "
        f"copies: set filter.particles = {count}, or give more members."
    )


def cautions(problem: FilterProblem, rows: Sequence[Row]) -> list[str]:
    stepper = problem.stepper
    interval = _usual_interval(rows)
    of_model = [
        precision_warning(stepper),
        spread_warning(stepper, interval) if interval else None,
        stepper.variance_warning(),
        _repeated_members(problem),
    ]
    of_extensions = [told for each in problem.extensions for told in each.cautions(problem)]
    return [*filter(None, of_model), *of_extensions, *problem.filter.cautions(problem)]
