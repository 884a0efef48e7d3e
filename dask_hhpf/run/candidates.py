"""Whole runs as single tasks, for the searches of `tune` and `fit`."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np

from dask_hhpf.engine.threads import ThreadRunner
from dask_hhpf.ensemble.estimate import AllLost
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.row_result import Result
from dask_hhpf.errors import Diverged, InputError, RunError
from dask_hhpf.sensors.rows import Row
from dask_hhpf.system.functions import describe_failure


def columns_of(
    problem: FilterProblem,
    rows: Sequence[Row],
    names: Sequence[str],
    label: object,
    may_fail: bool = False,
) -> dict[str, list[np.ndarray | float]] | None:
    """Some of the run's variables, row by row; or None if it loses its particles.

    If it `may_fail`, as a model may for values far from those that it was written for, an error
    gives None too.
    """
    problem = dataclasses.replace(problem, wanted=names, keeps_sample=False)
    columns: dict[str, list[np.ndarray | float]] = {name: [] for name in names}

    def keep(results: list[Result]) -> None:
        for name, column in columns.items():
            column += [value for result in results for value in result.column(name)]

    runner = ThreadRunner(problem, 1, problem.filter.particles)
    try:
        runner.advance(None, rows, problem.prior_mean(), keep)
    except (AllLost, Diverged, np.linalg.LinAlgError):
        return None
    except Exception as error:
        if not may_fail and isinstance(error, InputError):
            raise
        if not may_fail:
            raise RunError(f"The candidate {label} failed: {describe_failure(error)}") from error
        logging.getLogger("dask_hhpf").warning(
            "The candidate %s failed, and counts as impossible: %s", label, describe_failure(error)
        )
        return None
    return columns
