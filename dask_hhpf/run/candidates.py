"""Whole runs as single tasks, for the searches of `tune` and `fit`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_hhpf.engine.threads import ThreadRunner
from dask_hhpf.ensemble.estimate import AllLost, Summary
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Row
from dask_hhpf.errors import Diverged, InputError, RunError
from dask_hhpf.system.functions import describe_failure


def columns_of(
    problem: Problem, rows: Sequence[Row], names: Sequence[str], label: Any
) -> dict[str, list[Any]] | None:
    """Some of the run's variables, row by row; or None if it loses its particles."""
    columns: dict[str, list[Any]] = {name: [] for name in names}

    def keep(summaries: list[Summary]) -> None:
        for name, column in columns.items():
            column += [summary[name] for summary in summaries]

    problem.keeps_sample = False
    runner = ThreadRunner(problem, 1, problem.filter.particles)
    try:
        runner.advance(None, rows, problem.stepper.system.slow.prior_mean, keep, lambda: False)
    except (AllLost, Diverged, np.linalg.LinAlgError):
        return None
    except InputError:
        raise
    except Exception as error:
        raise RunError(f"The candidate {label} failed: {describe_failure(error)}") from error
    return columns
