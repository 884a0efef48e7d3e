"""Release 0.2.0 wrote stores_0.2.0.zip. Never regenerate it: later releases must open all of it.

It holds a store of each kind, the first 4 of 8 rows of four runs, and what they gave unbroken.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dask_hhpf as hh
from tests.support.stores import open_plainly

RUNS = "weighted", "kalman", "closure", "fields"


def keywords(config):
    return {name: getattr(config, name) for name in ("dynamics", "filter", "seed")}


def assimilate(folder, name, observations, **more):
    c = hh.load_config(folder / f"{name}.toml")
    more |= {"lag": c.lag, "track": c.track, "scheduler": "sync"}
    return hh.assimilate(c.model, c.sensor, observations, **keywords(c), **more)


def fit(folder, **more):
    c = hh.load_config(folder / "kalman.toml")
    more |= {"between": {"model.damping": (0.1, 1.0)}, "scheduler": "sync"}
    return hh.fit(c.model, c.sensor, folder / "kalman_twin.zarr", **keywords(c), **more)


@pytest.fixture
def expected(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("stores_0.2.0.zip"), tmp_path)
    return json.loads((tmp_path / "expected.json").read_text())


def test_every_kind_opens_whole(expected, tmp_path):
    for name, sums in expected["sums"].items():
        found = open_plainly(tmp_path / name)
        assert {key: np.nansum(found[key].values) for key in sums} == pytest.approx(sums)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes(expected, tmp_path, name):
    twin, out = tmp_path / f"{name}_twin.zarr", tmp_path / f"{name}.zarr"
    run = assimilate(tmp_path, name, twin, out=out, resume=True)
    for key, values in expected["unbroken"][name].items():
        np.testing.assert_allclose(run[key], values, rtol=0, atol=1e-4, err_msg=key)
    assert np.isfinite(hh.score(out, twin)["rmse"])


def test_a_fit_resumes(expected, tmp_path):
    found = fit(tmp_path, out=tmp_path / "fit.zarr", resume=True)
    assert found["estimate"].item() == pytest.approx(expected["sums"]["fit.zarr"]["estimate"])


@pytest.mark.parametrize("name", RUNS)
def test_a_run_is_forecast_from_its_new_folder_and_carried_on(expected, tmp_path, name):
    """Neither the store's first folder nor its blocks of state are recorded."""
    store = tmp_path / f"{name}.zarr"
    config = hh.load_config(tmp_path / f"{name}.toml")
    first = open_plainly(store)
    lead = float(first["time"][-1] - first["time"][-2])
    forecast = hh.forecast(store, lead, interval=lead, scheduler="sync")

    model = config.model.model_copy(update={"prior": str(store)})
    more = {"lag": config.lag, "track": config.track, "scheduler": "sync"}
    more = keywords(config) | more
    if name == "closure":  # The saved one was learned from the first prior.
        with pytest.raises(hh.InputError, match=r"Give another dynamics\.path"):
            hh.Assimilation(model, config.sensor, **more)
        more["dynamics"] = config.dynamics.model_copy(update={"path": str(tmp_path / "new.zarr")})
    with hh.Assimilation(model, config.sensor, **more) as live:
        blank = live.update(pd.DataFrame({"time": forecast["time"].values}))
    of_state = forecast.drop_dims("observed", errors="ignore")
    for mean in (key for key in of_state.data_vars if key.endswith("mean")):
        # A closure is learned again from the new prior.
        np.testing.assert_allclose(
            blank[mean], forecast[mean], atol=0.1 if name == "closure" else 1e-9
        )
