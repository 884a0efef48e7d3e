"""An error law as machine code, traced from the NumPy in which it is written."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dask_hhpf.kernels.integrate import evaluate
from dask_hhpf.kernels.lanes import Lanes, in_double
from dask_hhpf.kernels.rowwise import column_total
from dask_hhpf.sensors.laws.base import ErrorLaw, LawTerms
from dask_hhpf.sensors.rows import Row
from dask_hhpf.system.forcing import Forcing
from dask_hhpf.system.keywords import Keywords
from dask_hhpf.tracing.form import TracedForm

#: A built-in law is compiled for at most so many readings. With more, NumPy's calls cost little.
MOST_OBSERVED = 16


class CompiledLaw:
    """A function of each particle's predicted readings, and of a row's values and variances.

    It gives each of the `observed` readings' log-density and, if `terms` is 2, then their
    unexplained variances.
    """

    def __init__(self, law: ErrorLaw, given: LawTerms, observed: int, forcing: Forcing) -> None:
        self.is_users = given.is_asked_for
        self._law = law
        self._observed = observed
        self._forcing = forcing
        self._keywords = Keywords(given.function, given.name, forcing)
        self._form = TracedForm(
            given.name,
            given.function,
            self._call,
            (observed, 2 * observed),
            self._keywords.arguments(),
            shared="z",
        )
        stores = [step for step in self._form.trace.instructions if step.operation == "store"]
        self.terms = len(stores) // observed
        self._records: dict[Lanes, np.ndarray] = {}

    def _call(
        self,
        function: Callable[..., Any],
        x: np.ndarray,
        z: np.ndarray,
        keywords: dict[str, object],
    ) -> np.ndarray:
        values, variance = np.hsplit(z, 2)
        return self._law.terms(partial(function, **keywords), values, variance, x)

    def address(self, lanes: Lanes) -> int:
        if lanes not in self._records:
            record, _ = self._keywords.record(only_filled=True)
            record[:1].view(np.int64)[0] = self._form.address(lanes)
            self._records.setdefault(lanes, record)
        return self._records[lanes].ctypes.data

    def log_likelihood(
        self, lanes: Lanes, row: Row, present: np.ndarray, predicted: np.ndarray
    ) -> np.ndarray:
        """`predicted` has a column for every observed output."""
        lanes = in_double(lanes)
        read = np.concatenate([row.values, row.variance])[None]
        clock = self._forcing.clock_of_readings(np.array(row.time), row.interval)
        size = self.terms * self._observed
        return column_total(
            evaluate(lanes, self.address(lanes), size, predicted, read, clock, 0, 0), present
        )

    def verify(
        self, width: int, values: np.ndarray, variance: np.ndarray, predicted: np.ndarray
    ) -> None:
        read = np.nan_to_num(np.concatenate([values, variance]), nan=1.0)
        now = self._forcing.clock(np.array(self._forcing.origin), 1.0)
        record, _ = self._keywords.record(only_filled=True)
        self._form.verify(width, record, predicted, np.tile(read, (len(predicted), 1)), now)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_records": {}}
