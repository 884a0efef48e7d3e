"""Hand a prepared problem to the engine."""

import numpy as np

from dask_hhpf.cluster import sizing
from dask_hhpf.cluster.compute import Compute
from dask_hhpf.cluster.monitor import monitor
from dask_hhpf.engine.journal import Journal
from dask_hhpf.engine.loop import Loop
from dask_hhpf.ensemble.problem import Problem, Row
from dask_hhpf.errors import InputError
from dask_hhpf.models.functions import describe_failure
from dask_hhpf.sections import Output


def trial(problem: Problem, rows: list[Row]) -> float:
    """Seconds per row on one core. A model that cannot take a step fails here, before any store."""
    try:
        return sizing.seconds_per_row(problem, float(np.median([row.interval for row in rows])))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The model failed in its first step: {describe_failure(error)}"
        ) from error


def run_rows(
    compute: Compute,
    problem: Problem,
    journal: Journal,
    rows: list[Row],
    output: Output,
    progress: bool,
    row_seconds: float,
) -> None:
    graph = compute.graph(problem, row_seconds, row_seconds * (len(rows) - journal.saved))
    with monitor(graph, journal.saved, len(rows), progress) as watch:
        Loop(graph, journal, rows, output, compute.chunking(graph, row_seconds), watch).run()
