import pytest

import dask_hhpf as hh

MODEL = """
import dask_hhpf as hh
from rates import RATE

def make(scale=1.0):
    @hh.compiled
    def drift(x, out):
        out[0] = scale * RATE * x[0]
    return hh.Model(variables=1, drift=drift, prior_mean=1, prior_covariance=0, macro_step=1)
"""


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text('[model]\nname = "lorenz96"\n[filter]\nresample_below = 0.3\n', "utf-8-sig")
    return path


def test_overrides_are_typed_with_or_without_their_quotes(config, caplog):
    overrides = ["seed=2", "model.K=6", "filter.method=enkf", "sensor.observe=[x1, x3]"]
    c = hh.load_config(config, [*overrides, "dynamics.precision=float32", "model.prior_mean=8"])
    assert (c.seed, c.model.variables, c.model.prior_mean) == (2, 6, 8)
    assert (c.filter, c.sensor.observe) == (hh.EnKF(), ["x1", "x3"])
    assert c.dynamics == hh.Homogenized(precision="float32")
    assert "enkf does not use filter.resample_below" in caplog.text


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("filter.particle=3", "Did you mean 'particles'"),
        ("filtre.particles=3", "Did you mean 'filter'"),
        ("particles=3", "Did you mean 'filter.particles'"),
        ("model.forceing=3", "Did you mean 'forcing'"),
        ("sensor.varience=3", "Did you mean 'variance'"),
        ("output.checkpoint=3", "Did you mean 'checkpoint_every'"),
        ("filter.method=optimum", "Did you mean 'optimal'"),
        ("model.name=lorentz63", "Did you mean 'lorenz63'"),
        ("model.name=linear", "missing a required.*'drift'"),
        ("model.name=absent.py:make", "there is no file"),
        ("model.K=2.5", "whole number"),
        ("filter.particles=0", "filter.particles = 0 is not valid"),
        ("filter.particles=true", "filter.particles = True is not valid"),
        ("filter.noise_inflation=nan", "not valid"),
        ("dynamics.window=100000000000", "less than or equal to 1000000"),
        ("seed=-1", "seed = -1"),
        ("filter=3", "is a section"),
        ("filter.particles", "section.key=value"),
    ],
)
def test_mistakes_name_the_cure(config, override, message):
    with pytest.raises(hh.InputError, match=message):
        hh.load_config(config, [override])


def test_no_cache_hides_an_edit_to_a_model_file_or_its_neighbour(tmp_path):
    (tmp_path / "case.toml").write_text('[model]\nname = "mine.py:make"\nscale = 2\n')

    def after_one_step(model, rate):
        (tmp_path / "mine.py").write_text(model)
        (tmp_path / "rates.py").write_text(f"RATE = {rate}")
        c, euler = hh.load_config(tmp_path / "case.toml"), hh.Full(integrator="euler")
        return hh.simulate(c.model, hh.Sensor(variance=1), duration=1, dynamics=euler)[
            "truth"
        ].item()

    assert after_one_step(MODEL, 3) == 7
    assert after_one_step(MODEL, 4) == 9
    assert after_one_step(MODEL.replace("RATE * x", "RATE + x"), 4) == 10
    with pytest.raises(hh.InputError, match=r"ZeroDivisionError.*rates.py, line 1"):
        after_one_step(MODEL, "1 / 0")
