"""A twin is taken as it is, and gives what the readers would."""

import numpy as np
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.observations import canonical, read_observations

NAMES = ["x1", "x2", "x3"]


@pytest.fixture
def twin():
    model = hh.Model(variables=3, step=lambda x: x, noise_covariance=1.0)
    return hh.simulate(model, hh.Sensor(variance=1.0), duration=6)


def test_it_is_what_the_readers_give(twin):
    read = read_observations(twin["observation"].to_pandas(), NAMES)
    xr.testing.assert_identical(canonical.as_it_is(twin, NAMES), read)


@pytest.mark.parametrize("value", [-9999.0, np.inf])
def test_a_suspect_value_is_still_refused(twin, value):
    twin["observation"][2, 1] = value
    with pytest.raises(hh.InputError, match="x2"):
        read_observations(twin, NAMES)


def test_another_order_is_still_put_right(twin):
    expected = read_observations(twin, NAMES)
    xr.testing.assert_identical(read_observations(twin.isel(observed=[2, 0, 1]), NAMES), expected)
