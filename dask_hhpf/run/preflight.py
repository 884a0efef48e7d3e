"""Try a problem before its first row: what a row costs, and what would make the answer wrong."""

from collections.abc import Sequence

import numpy as np

from dask_hhpf.dynamics.checks.precision import precision_warning
from dask_hhpf.dynamics.checks.trials import spread_warning
from dask_hhpf.engine import sizing
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Row
from dask_hhpf.errors import InputError
from dask_hhpf.system.functions import describe_failure
from dask_hhpf.system.priors import Members

_PARTICLES_PER_TRACKED = 250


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


def _repeated_members(problem: Problem) -> str | None:
    slow, particles = problem.stepper.system.slow, problem.filter.particles
    if not isinstance(slow.members, Members) or problem.stepper.is_random:
        return None
    if (count := len(slow.members.slow)) >= particles:
        return None
    return (
        f"model.prior has {count} members for {particles} particles, and no noise parts their "
        f"copies: set filter.particles = {count}, or give more members."
    )


def _thinly_tracked(problem: Problem) -> str | None:
    count = len(problem.tracked.keys) if problem.tracked else 0
    if count < 2 or problem.filter.particles >= _PARTICLES_PER_TRACKED * count:
        return None
    return (
        f"With {count} tracked numbers and {problem.filter.particles} particles, the intervals of "
        f"any that trade against each other are too narrow: set filter.particles = "
        f"{_PARTICLES_PER_TRACKED * count}, track one at a time, or use `fit`."
    )


def cautions(problem: Problem, rows: Sequence[Row]) -> list[str]:
    stepper, interval = problem.stepper, _usual_interval(rows)
    found = [precision_warning(stepper), spread_warning(stepper, interval) if interval else None]
    found += [stepper.variance_warning(), _repeated_members(problem), _thinly_tracked(problem)]
    return [*filter(None, found), *problem.filter.cautions(problem)]
