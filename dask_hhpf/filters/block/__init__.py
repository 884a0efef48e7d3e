"""The block particle filter (Rebeschini and van Handel 2015).

Each block of the state is weighed by its own readings and resampled on its own, so the particles
needed depend on a block's size and not on their number. Blocks that are not coupled get their exact
filters. Coupled ones lose the dependence between them at each row, a bias that no N removes.
"""

from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, PositiveInt, StrictStr
from scipy import sparse

from dask_hhpf.capabilities import BUILT_IN, Capabilities, Demand
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.filters.block.partition import Partition
from dask_hhpf.kernels.products import multiply


class Block(Filter):
    """Copies whole blocks, so counts stay whole and what a block conserves stays so.

    `blocks` is the number of neighbouring sites in each, or a list of the names in each. A site is
    all the variables at one position. A list may also name the outputs that read its block.
    """

    method: ClassVar[str] = "block"
    capabilities: ClassVar[Capabilities] = BUILT_IN[method]

    particles: int = Field(default=100, ge=2)
    blocks: PositiveInt | Sequence[Sequence[StrictStr]] = 1

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        if not readings.size:
            return
        partition = self._partition(ensemble.problem)
        owners = partition.of_readings(readings)
        densities = readings.log_densities(ensemble.latest.predicted, ensemble.shard.first)
        densities = np.where(densities < np.inf, densities, -np.inf)
        members = np.ones(readings.size), (owners, np.arange(readings.size))
        sums = sparse.csr_array(members, shape=(partition.count, readings.size))
        weighed = ensemble.resample_blocks(partition.of_variables, multiply(sums, densities))

        read = np.unique(owners)
        ensemble.recorded["ess"] = weighed.ess[read].mean()
        ensemble.recorded["least_ess"] = weighed.ess[read].min()
        log_likelihood = weighed.log_evidence[read].sum()
        ensemble.recorded["log_likelihood"] = log_likelihood + readings.log_jacobian
        if weighed.alive < ensemble.size:
            ensemble.resample()

    def bound_to(self, problem: Problem) -> Self:
        self.require_able(problem.demands() - {Demand.NO_POSITIONS})
        self._partition(problem)
        return self

    def _partition(self, problem: Problem) -> Partition:
        return problem.memo.get("partition", self.blocks, lambda: Partition(self.blocks, problem))

    def cautions(self, problem: Problem) -> list[str]:
        cautions = []
        if shared := self._partition(problem).shared_outputs:
            cautions.append(
                f"{len(shared):,} of the outputs, such as {shared[0]!r}, read several blocks, but "
                "weigh only one of them: make filter.blocks larger, or give each its own outputs."
            )
        if problem.system.driving.members:
            cautions.append(
                "Copying a block parts its state from the member of model.inputs that made it, so "
                "the spread is too narrow if the members' differences last: put the inputs' error "
                "into the model's noise."
            )
        return cautions

    def analysis_values(self, problem: Problem) -> int:
        return 5 * (problem.system.slow.size + problem.state.size) + 3 * problem.observer.width
