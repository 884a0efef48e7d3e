"""The manual's table is the one that the refusals read."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dask_hhpf as hh
from dask_hhpf.capabilities import BUILT_IN, Demand
from dask_hhpf.filters.registry import FILTERS


def table():
    lines = [["Can it use", *(f"`{name}`" for name in BUILT_IN)]]
    for demand in Demand:
        answers = ["no" if demand in able.cannot_use else "yes" for able in BUILT_IN.values()]
        lines.append([demand.value, *answers])
    lines.append(["Its log-likelihood is", *(able.likelihood for able in BUILT_IN.values())])
    header, *rows = (f"| {' | '.join(cells)} |" for cells in lines)
    return "\n".join([header, "|---" * len(lines[0]) + "|", *rows])


def test_the_manual_has_the_table():
    page = Path(hh.__file__).parents[1] / "docs/filters.md"
    assert table() in page.read_text(encoding="utf-8"), f"Put this into {page}:\n{table()}"


def test_every_filter_has_its_own_row():
    assert {name: method.capabilities for name, method in FILTERS.items()} == BUILT_IN


def test_a_refusal_names_only_filters_that_take_the_whole_problem():
    model = hh.Model(variables=2, step=lambda x: x, noise_covariance=1.0, positions="line")
    sensor = hh.Sensor(variance=[[1.0, 0.5], [0.5, 1.0]], function=np.tanh)
    readings = pd.DataFrame({"time": [1.0], "x1": [0.1], "x2": [0.2]})
    with pytest.raises(hh.InputError, match='Set filter.method to "direct", "enkf" or "ienks", or'):
        hh.assimilate(model, sensor, readings, filter=hh.Optimal())
    for method in (hh.Direct(), hh.EnKF(), hh.IEnKS()):
        assert np.isfinite(hh.assimilate(model, sensor, readings, filter=method)["mean"]).all()
