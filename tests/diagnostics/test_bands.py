"""The 95% band of a variable keeps to what the variable can be."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_hhpf as hh
from dask_hhpf.diagnostics.bands import band

ROWS = 200


def free_run(step, **settings):
    model = hh.Model(variables=["x"], step=step, prior_mean=1.0, **settings)
    rows = pd.DataFrame({"time": 1.0 + np.arange(ROWS), "x": np.nan})
    return hh.assimilate(model, hh.Sensor(variance=1.0), rows, filter=hh.Direct(particles=320))


@pytest.mark.parametrize("bounds", [{}, {"lower": 0}])
def test_a_lognormal_variable_gets_its_quantiles(bounds):
    run = free_run(lambda x, *, random: np.exp(random.normal(size=x.shape)), **bounds)
    low, high = stats.lognorm(1).cdf(band(run, 0))
    assert (low > 0).all()
    # The least and greatest of 32 members leave out 1 / 33 each, which is also their scatter.
    assert np.mean(high - low) == pytest.approx(31 / 33, abs=4 * (2 / ROWS) ** 0.5 / 33)


def test_a_gaussian_variable_keeps_its_smooth_band():
    run = free_run(lambda x, *, random: random.normal(size=x.shape), lower=-100)
    low, high = band(run, 0)
    np.testing.assert_allclose(high - low, 2 * 1.96 * run["std"][:, 0])


def test_counts_get_whole_numbers():
    edges = np.array(band(free_run(lambda x, *, random: random.poisson(0 * x + 0.7)), 0))
    assert (edges == edges.round()).all()
    assert (edges[0] == 0).all()
