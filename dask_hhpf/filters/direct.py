"""The bootstrap filter: move by the model, weigh by the likelihood."""

from typing import ClassVar

from dask_hhpf.ensemble.importance import ParticleFilter
from dask_hhpf.ensemble.problem import Moved, Problem, Row, Shard
from dask_hhpf.ensemble.trajectories import Journey


class Direct(ParticleFilter):
    """The paper's direct HHPF. It takes any sensor, and needs many particles."""

    method: ClassVar[str] = "direct"

    def _propagate(self, problem: Problem, shard: Shard, row: Row) -> Moved:
        return Journey(problem, shard, row).unsteered()
