"""Make whole numbers whole again, after an update that has moved them by fractions."""

import numpy as np
from scipy import special

from dask_hhpf.ensemble.extension import Extension, Report
from dask_hhpf.ensemble.operations import Ensemble


class Rounding(Extension):
    """Each goes up or down at random, with the chances that keep its mean."""

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        problem = ensemble.problem
        shard = ensemble.shard
        columns = problem.system.slow.integers
        stream = problem.stream("round", ensemble.readings.row.number, shard.first)
        uniform = special.ndtr(stream.normal(len(shard.slow), len(columns)))
        values = shard.slow[:, columns]
        lower = np.floor(values)
        slow = shard.slow.copy()
        slow[:, columns] = lower + (uniform < values - lower)
        ensemble.shard = shard._replace(slow=slow)
        return Report({})
