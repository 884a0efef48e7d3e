"""An ensemble's directions are found from sums alone, however faint some of them are."""

import numpy as np
import pytest
from scipy.special import log_softmax

from dask_hhpf.filters.gaussian_forecast import Cloud
from tests.support.ranks import on_ranks

COUNT = 400


@pytest.mark.parametrize("columns", [3, 7, 500])
@pytest.mark.parametrize("scales", [[1, 1, 1], [1, 1e-4, 1e-9], [1e8, 1, 1e-1]])
def test_whitened_values_are_white_and_give_the_columns_back(scales, columns):
    generator = np.random.default_rng(0)
    causes = generator.normal(size=(COUNT, 3))
    values = causes * scales @ generator.normal(size=(3, columns))
    log_weight = log_softmax(0.3 * generator.normal(size=COUNT))
    edges = [0, 90, 91, COUNT]

    def whitened(peers, most):
        own = slice(*edges[peers.rank : peers.rank + 2])
        return Cloud(peers, log_weight[own]).whitened(values[own], most)

    found, _ = on_ranks(edges, lambda peers: whitened(peers, 5))
    normal = np.vstack([part.normal for part in found])
    np.testing.assert_allclose((np.exp(log_weight) * normal.T) @ normal, np.eye(3), atol=1e-6)
    rebuilt = found[0].mean + normal @ found[0].loadings
    np.testing.assert_allclose(rebuilt, values, atol=1e-2 * min(scales))
    assert on_ranks(edges, lambda peers: whitened(peers, 2))[0] == [None] * 3
