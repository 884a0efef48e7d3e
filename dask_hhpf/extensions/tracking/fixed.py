"""Numbers that differ from particle to particle, and that nothing changes."""

from collections.abc import Sequence

import numpy as np

from dask_hhpf.ensemble.extension import Output, Report, StateOutput
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block
from dask_hhpf.extensions.tracking.extension import Tracking
from dask_hhpf.system.system import System


class FixedValues(Tracking):
    """`values` has a row for each slot, and a column for each of the `keys`. They must vary."""

    def __init__(self, keys: Sequence[str], values: np.ndarray) -> None:
        ends = zip(values.min(axis=0).tolist(), values.max(axis=0).tolist(), strict=True)
        super().__init__(dict(zip(keys, ends, strict=True)))
        self._by_slot = self.ranges.scaled(values)

    def blocks(self, system: System) -> list[Block]:
        return []

    def outputs(self) -> list[Output | StateOutput]:
        return []

    def initial(self, *_: object) -> dict[str, np.ndarray]:
        return {}

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        return Report({})

    def _scaled(self, shard: Shard) -> np.ndarray:
        return self._by_slot[shard.first : shard.stop]
