"""Earlier releases wrote the archives here. Never regenerate them: later ones must resume them.

run_0.1.0.zip holds a configuration, 12 observations, a run that was killed with 6 rows and a
checkpoint after 4, and what that release gave unbroken. runs_0.1.1.zip holds the first 4 of 8 rows
for several filters, with the step and the integrator left to that release's defaults;
closures_0.1.1.zip, a saved closure and such runs of a model with a fast scale. The models
are not chaotic, so that another processor's rounding stays small.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dask_hhpf as hh
from tests.support.stores import open_plainly
from tests.support.unbroken import checkpoint_rows


@pytest.fixture
def expected(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("run_0.1.0.zip"), tmp_path)
    return json.loads((tmp_path / "unbroken.json").read_text())


def test_it_opens(expected, store):
    run = open_plainly(store)
    assert (run.attrs["status"], checkpoint_rows(store)) == ("running", 4)
    for name, values in expected["rows"].items():
        np.testing.assert_array_equal(run[name], values[:6])
    assert hh.score(store).data_vars


def test_it_resumes(expected, store, tmp_path):
    config = hh.load_config(tmp_path / "case.toml")
    hh.assimilate(
        config.model,
        config.sensor,
        tmp_path / "obs.csv",
        dynamics=config.dynamics,
        filter=config.filter,
        seed=config.seed,
        out=store,
        resume=True,
        scheduler="sync",
    )
    for part, group in [("rows", None), ("particles", "particles/00000012")]:
        found = open_plainly(store, group=group)
        for name, values in expected[part].items():
            # Normal draws may differ in float32's last bits; another draw would differ by 0.1.
            np.testing.assert_allclose(found[name], values, rtol=0, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("method", ["optimal", "direct", "local", "letkf"])
def test_a_run_resumes_with_the_defaults_that_it_began_with(tmp_path, method):
    shutil.unpack_archive(Path(__file__).with_name("runs_0.1.1.zip"), tmp_path)
    expected = json.loads((tmp_path / "unbroken.json").read_text())[method]

    def resume(*overrides):
        config = hh.load_config(tmp_path / f"{method}.toml", overrides)
        chosen = {"dynamics": config.dynamics, "filter": config.filter, "resume": True}
        out = tmp_path / f"{method}.zarr"
        return hh.assimilate(config.model, config.sensor, tmp_path / "obs.csv", out=out, **chosen)

    with pytest.raises(hh.InputError, match="macro_step was 0.025 and is now 0.1"):
        resume("dynamics.macro_step=0.1")
    resume()
    run = resume()
    # The LETKF's inflation, of 3%, now stops at the forecast's spread.
    tolerance = 0.03 if method == "letkf" else 1e-4
    for name, values in expected.items():
        np.testing.assert_allclose(run[name], values, rtol=0, atol=tolerance, err_msg=name)
    assert np.isfinite(hh.forecast(run, 0.5)["std"]).all()


@pytest.mark.parametrize("name", ["saved", "refitted", "homogenized"])
def test_averaged_dynamics_mean_what_they_meant(tmp_path, name, caplog):
    shutil.unpack_archive(Path(__file__).with_name("closures_0.1.1.zip"), tmp_path)
    dynamics = {
        "saved": hh.Closure(path=tmp_path / "closure.zarr"),
        "refitted": hh.Closure(),
        "homogenized": hh.Homogenized(window=256),
    }[name]
    run = hh.assimilate(
        hh.models.linear_two_scale(noise_covariance=0.01),
        hh.Sensor(variance=0.1),
        tmp_path / "obs.csv",
        dynamics=dynamics,
        filter=hh.Optimal(particles=64),
        out=tmp_path / f"{name}.zarr",
        resume=True,
    )
    expected = json.loads((tmp_path / "unbroken.json").read_text())[name]
    np.testing.assert_allclose(run["mean"], expected, rtol=0, atol=1e-4)
    assert ("has none of the noise" in caplog.text) == (name == "saved")
    if name != "saved":
        assert np.isfinite(hh.forecast(run, 0.2)["std"]).all()
