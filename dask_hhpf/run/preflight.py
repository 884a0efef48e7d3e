"""Try a problem before its first row: what a row costs, and what would make the answer wrong."""

import logging
from collections.abc import Sequence

import numpy as np

from dask_hhpf.capabilities import Demand, methods_for
from dask_hhpf.dynamics.checks.inputs import made_up_inputs, unfelt_inputs
from dask_hhpf.dynamics.checks.precision import precision_warning
from dask_hhpf.dynamics.checks.trials import spread_warning
from dask_hhpf.engine import sizing
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError
from dask_hhpf.extensions.input_members import uneven_members
from dask_hhpf.run.misread_totals import misread_totals_warning
from dask_hhpf.sensors.rows import Row
from dask_hhpf.system.functions import Role, describe_failure
from dask_hhpf.system.priors import Members
from dask_hhpf.system.system import System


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


def _remembering_step(system: System) -> str | None:
    """Call it after the step has been run on other states, as `trial` does."""
    x, z = system.probe()
    for function in system.functions():
        if function.is_compiled or function.role is not Role.STEP:
            continue
        again = function.value_at(x, z, function.sample_time)
        tolerance = 1e-6 * np.ptp(function.sample, axis=0) + 1e-12 * np.abs(function.sample)
        if (np.abs(again - function.sample) > tolerance).any():
            return (
                f"{function.name} gives two results for one state, so it keeps something between "
                "calls, which then leaks from one particle to another, or it draws numbers that no "
                "seed repeats: make what it keeps a part of the state or reset it in each call, "
                "and draw from the keyword `random`."
            )
    return None


def _broken_counts(problem: FilterProblem) -> str | None:
    method = problem.filter
    if method.capabilities.keeps_whole_numbers and not method.update_traits().jitters:
        return None
    if not len(columns := problem.system.whole_numbers()):
        return None
    able = methods_for(problem.demands() - {Demand.NO_POSITIONS})
    copying = "block" if problem.system.space and "block" in able else "direct"
    cure = f'set filter.method = "{copying}"'
    if method.capabilities.keeps_whole_numbers:
        cure = "set filter.jitter = 0"
    if problem.system.slow.integers.size:
        return (
            f"The {method.method} filter moves {problem.system.names[columns[0]]} by fractions, "
            "which are then rounded at random, so that small counts are wrong, and so are the sums "
            f"that the model conserves: {cure}."
        )
    return (
        f"The model keeps {problem.system.names[columns[0]]} a whole number, but the "
        f"{method.method} filter turns it into fractions, so that a small count is wrong and never "
        f"reaches zero: {cure}."
    )


def input_cautions(problem: FilterProblem, rows: Sequence[Row]) -> list[str]:
    if not rows:
        return []
    since = rows[0].time - rows[0].interval
    step = problem.stepper.cut(_usual_interval(rows))[1]
    until = rows[-1].time
    made_up = made_up_inputs(problem.system, since, until)
    return made_up + unfelt_inputs(problem.stepper, since, until, step)


def warn_of_inputs(problem: FilterProblem, rows: Sequence[Row]) -> None:
    """For a job that keeps no cautions."""
    for caution in [*input_cautions(problem, rows), *uneven_members(problem)]:
        logging.getLogger("dask_hhpf").warning("%s", caution)


def cautions(problem: FilterProblem, rows: Sequence[Row]) -> list[str]:
    stepper = problem.stepper
    interval = _usual_interval(rows)
    of_model = [
        precision_warning(stepper),
        spread_warning(stepper, interval) if interval else None,
        stepper.variance_warning(),
        _repeated_members(problem),
        _remembering_step(problem.system),
        _broken_counts(problem),
        misread_totals_warning(problem, rows),
        *input_cautions(problem, rows),
    ]
    of_extensions = [told for each in problem.extensions for told in each.cautions(problem)]
    return [*filter(None, of_model), *of_extensions, *problem.filter.cautions(problem)]
