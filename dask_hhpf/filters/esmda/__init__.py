"""The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).

All the readings update the starting members at once, in several passes that each take an equal
share of their precision. The update is a square-root one, so nothing is drawn.
"""

from typing import ClassVar

from pydantic import PositiveInt

from dask_hhpf.capabilities import BUILT_IN, Capabilities
from dask_hhpf.ensemble.extension import Extension
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.filters.esmda.passes import MISSES, Passes
from dask_hhpf.filters.iterative import IterativeFilter


class ESMDA(IterativeFilter):
    """Runs the whole series `passes` + 1 times, and updates the starting members between.

    Its rows are those of the last run, so each rests on all the readings. Without a `half_width`,
    the ensemble's own correlations say how far a reading counts.
    """

    method: ClassVar[str] = "es-mda"
    capabilities: ClassVar[Capabilities] = BUILT_IN[method]

    passes: PositiveInt = 4

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()  # The update comes after a run's last row, in `Passes`.

    def earlier_runs(self) -> int:
        return self.passes

    def required_extensions(self) -> list[Extension]:
        return [Passes(self.passes, self.half_width, self.vertical_half_width)]

    def working_values(self, problem: Problem) -> tuple[int, int]:
        return 0, 5 * self.particles * problem.state.sizes.get(MISSES, 0)

    def analysis_values(self, problem: Problem) -> int:
        return 6 * problem.system.slow.size
