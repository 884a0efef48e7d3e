"""Fixed-lag smoothing. Each particle carries its last states, which every update takes along."""

from typing import TYPE_CHECKING

import numpy as np

from dask_hhpf.ensemble.estimate import Summary
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.products import multiply

if TYPE_CHECKING:
    from dask_hhpf.ensemble.operations import Ensemble

_CLASSES = 4096  # Of ancestors. With more, their count is no longer of interest.
_MOST_REGRESSED = 2000  # Variables.


def remembered(shard: Shard, problem: Problem) -> Shard:
    """Before a row: the present becomes the latest past, and the oldest is dropped."""
    _, past, ancestors, _ = problem.extra
    extra, slots = shard.extra.copy(), np.arange(shard.first, shard.stop)[:, None]
    for columns, newest in ((past, shard.slow), (ancestors, slots)):
        extra[:, columns][:, newest.shape[1] :] = shard.extra[:, columns][:, : -newest.shape[1]]
        extra[:, columns][:, : newest.shape[1]] = newest
    return shard._replace(extra=extra)


def regressed(ensemble: "Ensemble", slow: np.ndarray) -> np.ndarray:
    """The past, moved as its regression on the present says, now that this moves to `slow`."""
    old, past = ensemble.slow, ensemble.past
    if old.shape[1] > _MOST_REGRESSED:
        raise InputError(
            f"To smooth over {_MOST_REGRESSED:,} variables, a filter must update by regions, or "
            "give `move` the new `past`. Change the filter, or remove smoother.lag."
        )
    cross, own = np.split(ensemble.covariance(np.hstack([past, old]), old), [past.shape[1]])
    spread = np.sqrt(np.where(own.diagonal() > 0, own.diagonal(), 1.0))
    inverse = np.linalg.pinv(own / np.outer(spread, spread), 1e-12, hermitian=True)
    return past + multiply(cross / spread @ inverse / spread, slow - old)


def looked_back(ensemble: "Ensemble", is_last: bool) -> Summary:
    """The `revised` estimate of the row a lag ago, or after the last row, of all since then."""
    problem, shard, number = ensemble.problem, ensemble.shard, ensemble.readings.row.number
    size, lag = shard.slow.shape[1], problem.lag
    backs = range(1 if is_last else lag, min(lag, number) + 1)
    revised = {}
    if backs:
        total = ensemble.moments(ensemble.past[:, (backs[0] - 1) * size : backs[-1] * size])
        is_unbiased = problem.filter.unbiased_variance and total.ess > 1
        std = np.sqrt(total.variance * (total.ess / (total.ess - 1) if is_unbiased else 1.0))
        for back, *own in zip(
            backs, total.mean.reshape(-1, size), std.reshape(-1, size), strict=True
        ):
            revised[number - back] = dict(zip(("smoothed_mean", "smoothed_std"), own, strict=True))

    # Whole numbers, so that their sum does not depend on the order.
    oldest = shard.extra[:, problem.extra.ancestors][:, max(min(lag, number), 1) - 1]
    whole = np.round(np.exp(shard.log_weight) * 2.0**50)
    own_shares = np.bincount(oldest.astype(int) % _CLASSES, whole, min(ensemble.size, _CLASSES))
    shares = ensemble.peers.gather(own_shares, lambda parts: np.sum(parts, axis=0))
    if shares is None:
        return {}
    return {"revised": revised, "ancestors": shares.sum() ** 2 / (shares @ shares)}
