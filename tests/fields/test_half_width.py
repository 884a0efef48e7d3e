"""The default half-width of a field follows its correlations, however fine its grid."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh

LENGTH = 12.0


def half_width(run):
    return json.loads(run.attrs["configuration"])["filter"]["half_width"]


def analysed(spacing, length=LENGTH, **settings):
    """A smooth field, read precisely at a few wells; and the Kalman filter's mean."""
    axis = np.arange(0.0, 61, spacing)
    grid = xr.Dataset({"head": (("y", "x"), np.zeros((len(axis),) * 2))}, {"y": axis, "x": axis})
    model = hh.Model(variables=grid, step=lambda fields: fields, prior_length=length)
    generator = np.random.default_rng(0)
    wells = 6.0 * np.array(divmod(generator.permutation(121)[:10], 11)).T
    cells = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)

    def covariance(first, second):
        return np.exp(-((first[:, None] - second) ** 2).sum(axis=2) / (2 * LENGTH**2))

    among_wells = covariance(wells, wells) + 0.01 * np.eye(10)
    values = np.linalg.cholesky(among_wells) @ generator.normal(size=10)
    table = pd.DataFrame({"time": 1.0, "y": wells[:, 0], "x": wells[:, 1], "head": values})
    method = hh.LETKF(particles=100, **settings)
    run = hh.assimilate(model, hh.Sensor(variance=0.01), table, filter=method, scheduler="sync")
    exact = covariance(cells, wells) @ np.linalg.solve(among_wells, values)
    return run, np.sqrt(np.mean((run["head_mean"].values.ravel() - exact) ** 2))


def test_it_is_a_length_of_the_field_and_not_of_the_grid():
    coarse, _ = analysed(2.0)
    fine, error = analysed(1.0)
    # The squared correlation falls to 1 / 99 at 2.1 lengths. The rungs are a factor 1.19 apart.
    assert half_width(coarse) == pytest.approx(2.14 * LENGTH, rel=0.4)
    assert half_width(fine) == pytest.approx(2.14 * LENGTH, rel=0.4)
    assert error < analysed(1.0, half_width=5)[1] / 1.5


def test_a_field_without_correlations_keeps_five_spacings():
    assert half_width(analysed(2.0, length=None)[0]) == 10
