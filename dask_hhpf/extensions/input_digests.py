"""Record which fields and members drove each row, since a store cannot hold them."""

from typing import Self

import numpy as np

from dask_hhpf.ensemble.extension import Extension, Output, Report, StateOutput
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.sensors.laws.user_function import FunctionLaw
from dask_hhpf.sensors.rows import Row

VARIABLE = "input_digest"
NAMES = "digested_input"


class InputDigests(Extension):
    def __init__(self, names: tuple[str, ...]) -> None:
        self._names = names

    def bound_to(self, problem: Problem) -> Self:
        system = problem.system
        for array in {*system.forcing.arrays.values(), *system.driving.arrays.values()}:
            array.refresh()
        return self

    def outputs(self) -> list[Output | StateOutput]:
        return [Output(VARIABLE, NAMES, self._names)]

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        problem = ensemble.problem
        if ensemble.peers.rank or not problem.wants(VARIABLE):
            return Report({})
        digests = [digest_of(problem, name, ensemble.readings.row) for name in self._names]
        return Report({VARIABLE: np.array(digests, float)})


def digest_of(problem: Problem, name: str, row: Row) -> int:
    is_read = is_sensed(problem, name)
    return problem.system.driving.arrays[name].digest(row.time - row.interval, row.time, is_read)


def is_sensed(problem: Problem, name: str) -> bool:
    """Whether the sensor takes that input, and so sees a held value that begins at the row."""
    observer = problem.observer
    if isinstance(observer.law, FunctionLaw) and name in observer.law.keywords.arrays:
        return True
    return observer.function is not None and name in observer.function.keywords.arrays
