import math

import numpy as np
import pytest
import xarray as xr

import dask_hhpf as hh

SENSOR, RANGE = hh.Sensor(variance=0.2), {"model.damping": (0.05, 2.0)}


def damped(drift=lambda x, *, damping: 1 - damping * x, **changes):
    settings = {"noise_covariance": 0.5, "macro_step": 0.25, "positions": "line"} | changes
    return hh.Model(variables=1, drift=drift, parameters={"damping": 0.5}, **settings)


def twin_of(seed, duration=50):
    return hh.simulate(damped(), SENSOR, duration=duration, interval=0.5, seed=seed)


@pytest.mark.parametrize(
    "method", [hh.Optimal(particles=300), hh.EnKF(), hh.LETKF(particles=40)], ids=lambda m: m.method
)
def test_intervals_hold_the_truth(method):
    runs = [
        hh.assimilate(damped(), SENSOR, twin_of(seed), filter=method, track=RANGE, seed=seed)
        for seed in range(20)
    ]
    mean, std = (
        np.array([run[name][-1, 0] for run in runs]) for name in ("parameter_mean", "parameter_std")
    )
    assert np.sum(np.abs(mean - 0.5) < 1.96 * std) >= 17
    assert np.median(std) < 0.25  # The prior's is 0.56.


def test_every_form_of_a_function_gets_each_particles_value():
    @hh.compiled
    def compiled(x, out, *, damping):
        out[0] = 1 - damping * x[0]

    forms = (
        lambda x, *, damping: 1 - damping * x,
        lambda x, *, damping: (1 - damping * x[:, 0])[:, None],
        lambda x, *, damping: 1 - math.exp(math.log(damping)) * x,
        compiled,
    )
    own = {"filter": hh.EnKF(particles=20), "track": RANGE}
    models = [damped(form, noise_covariance=0.0) for form in forms]
    first, *others = (hh.assimilate(model, SENSOR, twin_of(0, 2), **own) for model in models)
    for run in others:
        np.testing.assert_allclose(run["parameter_mean"], first["parameter_mean"], rtol=1e-8)


@pytest.mark.parametrize(
    ("key", "truth"), [("model.noise_covariance", 0.5), ("sensor.variance", 0.2)]
)
def test_weights_learn_a_variance_and_kalman_filters_say_that_they_cannot(key, truth):
    twin, track = twin_of(1, 150), {key: (0.02, 3.0)}
    run = hh.assimilate(damped(), SENSOR, twin, filter=hh.Optimal(particles=2000), track=track)
    mean, std = run["parameter_mean"][-1, 0], run["parameter_std"][-1, 0]
    assert abs(mean - truth) < 3 * std < truth
    with pytest.raises(hh.InputError, match="only weights"):
        hh.assimilate(damped(), SENSOR, twin, filter=hh.EnKF(), track=track)


def test_a_linear_models_drift():
    model = hh.models.linear(drift=-0.5)
    twin = hh.simulate(model, SENSOR, duration=100, interval=0.5, seed=2)
    run = hh.assimilate(
        hh.models.linear(drift=0.0),
        SENSOR,
        twin,
        filter=hh.Optimal(particles=200),
        track={"model.drift": (-2, 0)},
    )
    assert abs(run["parameter_mean"][-1, 0] + 0.5) < 3 * run["parameter_std"][-1, 0] < 1


def test_the_papers_forcing_with_few_members(paper_model, paper_twin):
    own = {"dynamics": hh.Closure(), "filter": hh.LETKF(particles=40)}
    sensor = hh.Sensor(variance=1.0)
    run = hh.assimilate(paper_model, sensor, paper_twin, track={"model.forcing": (5, 20)}, **own)
    assert abs(run["parameter_mean"][-1, 0] - 10) < 3 * run["parameter_std"][-1, 0] < 3
    with pytest.raises(hh.InputError, match="a closure holds for one value"):
        hh.assimilate(
            paper_model, sensor, paper_twin, track={"model.slow_coupling": (-2, 0)}, **own
        )


def test_a_run_resumes_reports_and_forecasts_with_its_particles_values(tmp_path):
    model, twin = damped(), twin_of(3, 20)
    own = {"filter": hh.EnKF(), "track": {"model.damping": (0.9, 1.1)}, "lag": 1}
    whole = hh.assimilate(model, SENSOR, twin, **own)
    for rows in (15, 40):
        run = hh.assimilate(
            model, SENSOR, twin.isel(time=slice(rows)), out=tmp_path / "run", resume=True, **own
        )
    xr.testing.assert_equal(run["parameter_std"].load(), whole["parameter_std"])
    for source in (run, whole):  # The model's own damping would give 2.
        assert hh.forecast(source, 10, model=model)["mean"][-1, 0] == pytest.approx(1, abs=0.3)
    assert "model.damping" in hh.report(run, out=tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("track", "message"),
    [
        ({"model.dampin": (0, 1)}, "Did you mean 'model.damping'"),
        ({"damping": (0, 1)}, "begin with its section"),
        ({"model.damping": (1, 0)}, "the lower first"),
        ({"model.prior_mean": (0, 1)}, "`fit`"),
    ],
)
def test_refusals(track, message):
    with pytest.raises(hh.InputError, match=message):
        hh.assimilate(damped(), SENSOR, twin_of(0, 1), track=track)
