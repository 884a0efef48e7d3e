"""Maps and steppers, with time, parameters and inputs."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import dask_hhpf as hh
from dask_hhpf.kernels import compiled
from tests.support.examples import example

SENSOR = hh.Sensor(variance=0.3)


def grow(x, t):
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t)


def infect(x, random):
    s, i, new = x.T
    caught = random.binomial(s.astype(int), -np.expm1(-0.5 * i / 1000))
    healed = random.binomial(i.astype(int), 0.2)
    return np.column_stack([s - caught, i + caught - healed, new + caught])


def volatile(y, x):
    return stats.norm.logpdf(y, scale=np.exp(x / 2))


def sir():
    return hh.Model(
        variables=["S", "I", "new"],
        step=lambda x, *, random: infect(x, random),
        prior=lambda count: np.tile([980.0, 20, 0], (count, 1)),
        accumulate="new",
        lower=0,
    )


CASES = hh.Sensor(function=lambda x: 0.6 * x[:, 2:] + 0.1, names=["cases"], error="poisson")
# The model, the sensor, the rows' spacing; then in plain NumPy: the prior, a row, the density.
STANDARD = {
    "growth": lambda: (
        hh.Model(variables=1, step=lambda x, *, t: grow(x, t), noise_covariance=10),
        hh.Sensor(function=lambda x: x**2 / 20, variance=1.0),
        1,
        lambda n, g: g.normal(size=(n, 1)),
        lambda x, t, g: grow(x, t) + 10**0.5 * g.normal(size=x.shape),
        lambda y, x: stats.norm.logpdf(y, x[:, 0] ** 2 / 20),
    ),
    "volatility": lambda: (
        hh.Model(variables=1, step=lambda x, *, random: 0.95 * x + random.normal(0, 0.3, x.shape)),
        hh.Sensor(likelihood=volatile),
        1,
        lambda n, g: g.normal(size=(n, 1)),
        lambda x, t, g: 0.95 * x + g.normal(0, 0.3, x.shape),
        lambda y, x: volatile(y, x[:, 0]),
    ),
    "epidemic": lambda: (
        *(sir(), CASES, 2),
        lambda n, g: np.tile([980.0, 20, 0], (n, 1)),
        lambda x, t, g: infect(infect(x * [1, 1, 0], g), g),
        lambda y, x: stats.poisson.logpmf(y, 0.6 * x[:, 2] + 0.1),
    ),
}


@pytest.mark.parametrize("name", STANDARD)
def test_the_log_likelihood_is_a_plain_bootstrap_filters(name):
    (model, sensor, gap, prior, move, density), size, repeats = STANDARD[name](), 4000, 8
    twin = hh.simulate(model, sensor, duration=25 * gap, interval=gap, seed=2)

    def plain(generator):
        x, total = prior(size, generator), 0.0
        for row, (y,) in enumerate(twin["observation"].values):
            x = move(x, row * gap, generator)
            fits = density(y, x)
            total += special.logsumexp(fits) - np.log(size)
            x = x[generator.choice(size, size, p=special.softmax(fits))]
        return total

    theirs = [plain(np.random.default_rng(seed)) for seed in range(repeats)]
    runs = [
        hh.assimilate(model, sensor, twin, filter=hh.Direct(particles=size), seed=seed)
        for seed in range(repeats)
    ]
    ours = [run["log_likelihood"].sum() for run in runs]
    error = np.sqrt((np.var(ours, ddof=1) + np.var(theirs, ddof=1)) / repeats)
    assert abs(np.mean(ours) - np.mean(theirs)) < 4.5 * error < 1
    assert hh.score(runs[0], twin).attrs["health"] == "healthy"
    assert hh.check(model, sensor).passed


def numpy_drift(x, *, t, rate, wind):
    return -rate * x + np.sin(2 * t) + wind


@hh.compiled
def compiled_drift(x, out, *, t, rate, wind):
    out[0] = -rate * x[0] + np.sin(2 * t) + wind


def forced(drift=numpy_drift, **changes):
    settings = {"parameters": {"rate": 0.7}, "inputs": {"time": [3, 20], "wind": [0, 3.4]}}
    return hh.Model(
        variables=1, drift=drift, start=3, macro_step=0.1, noise_covariance=1, **settings | changes
    )


@pytest.mark.parametrize("drift", [numpy_drift, compiled_drift])
@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal, hh.Control, hh.EnKF])
def test_a_forced_linear_model_matches_kalman(drift, method):
    def particular(t):
        return (0.7 * np.sin(2 * t) - 2 * np.cos(2 * t)) / 4.49 + (0.2 * (t - 3) - 0.2 / 0.7) / 0.7

    times = 3 + 0.4 * np.arange(1, 13)
    values = particular(times) + np.random.default_rng(0).normal(size=12) / 2
    sensor = hh.Sensor(variance=0.3, matrix=[[1]], function=lambda x, *, t: 0 * x + t, names=["y"])
    table = pd.DataFrame({"time": times, "y": values + times})
    run = hh.assimilate(forced(drift), sensor, table, filter=method(particles=20_000))
    mean, variance, decay = -particular(3), 1.0, np.exp(-0.07)
    for row, (t, y) in enumerate(zip(times, values, strict=True)):
        for _ in range(4):
            mean, variance = decay * mean, decay**2 * variance + 0.1
        fit = stats.norm.logpdf(y, mean + particular(t), (variance + 0.3) ** 0.5)
        gain = variance / (variance + 0.3)
        mean, variance = mean + gain * (y - particular(t) - mean), 0.3 * gain
        error = 10 / run["ess"].values.min() ** 0.5
        assert abs(run["mean"][row, 0] - mean - particular(t)) < error * variance**0.5
        assert abs(run["log_likelihood"][row] - fit) < error < 0.2
    ahead = hh.forecast(run, 2.0, model=forced(drift))["mean"][-1, 0]
    assert abs(ahead - particular(t + 2) - mean * np.exp(-1.4)) < error


def test_a_held_input_changes_at_its_time_and_dates_count_from_the_start():
    model = hh.Model(
        variables=1,
        drift=lambda x, *, dose: dose + 0 * x,
        inputs={"time": pd.to_datetime(["2030-01-01", "2030-01-03"]), "dose": [1.0, 5.0]},
        interpolation="hold",
        **{"start": "2030-01-01", "time_unit": "days", "macro_step": 0.5, "prior_covariance": 0},
    )
    truth = hh.simulate(model, SENSOR, duration=4, interval=1)["truth"]
    np.testing.assert_allclose(truth[:, 0], [1, 2, 7, 12])


def test_a_new_value_compiles_nothing(monkeypatch):
    first = hh.simulate(hh.models.lorenz63(), SENSOR, duration=0.1)
    monkeypatch.setattr(compiled.numba, "cfunc", None)
    other = hh.simulate(hh.models.lorenz63(rho=20.0), SENSOR, duration=0.1)
    assert not first["truth"].equals(other["truth"])


@pytest.mark.usefixtures("_ranks_on_threads")
def test_a_stepper_sees_no_padding_and_the_chunks_change_nothing():
    rows, mixing = [], np.random.default_rng(0).normal(size=(9, 9)) / 4

    def step(x, *, random):
        rows.append(len(x))
        x @= mixing
        return x + random.normal(size=x.shape)

    model = hh.Model(variables=9, step=step)
    twin, runs = hh.simulate(model, SENSOR, duration=20), []
    for where in ({"scheduler": "sync"}, {"scheduler": "threads", "workers": 3, "chunk_size": 3}):
        rows.clear()
        runs.append(hh.assimilate(model, SENSOR, twin, filter=hh.EnKF(particles=37), **where))
        assert 20 * 37 <= sum(rows) <= 21 * 37
    xr.testing.assert_equal(*runs)


@pytest.mark.parametrize("dynamics", [hh.Full(), hh.Homogenized(), hh.Closure()])
def test_a_fast_scale_may_have_a_stepper(dynamics):
    def relax(x, z, *, dt, random):
        spread = np.sqrt(-np.expm1(-2 * dt)) * 0.05
        return x + (z - x) * np.exp(-dt) + random.normal(0, spread, z.shape)

    model = hh.Model(
        variables=1,
        drift=lambda x, z: -z,
        **{"fast_variables": 1, "fast_step": relax, "epsilon": 0.002, "macro_step": 0.01},
        **{"prior_mean": 2.0, "prior_covariance": 0.01, "fast_prior_mean": 2.0},
    )
    nothing = pd.DataFrame({"time": [0.5], "x1": [np.nan]})
    run = hh.assimilate(model, SENSOR, nothing, dynamics=dynamics, filter=hh.Direct(particles=64))
    assert run["mean"].item() == pytest.approx(2 * np.exp(-0.5), abs=0.05)


def test_full_dynamics_report_the_fast_variables():
    model = hh.models.linear_two_scale(prior_mean=4.0, prior_covariance=0, noise_covariance=0)
    nothing, options = pd.DataFrame({"time": [0.1], "x1": [np.nan]}), {"report_fast": True}
    run = hh.assimilate(
        model, SENSOR, nothing, dynamics=hh.Full(), filter=hh.Direct(particles=4000), **options
    )
    assert run["fast_mean"].item() == pytest.approx(run["mean"].item() / 2, abs=0.06)
    assert run["fast_std"].item() == pytest.approx(0.5**0.5 * 1.03, abs=0.04)
    with pytest.raises(hh.InputError, match='kind = "full"'):
        hh.assimilate(model, SENSOR, nothing, **options)


def test_check_never_tells_a_map_to_shorten_its_step():
    calm = hh.Model(variables=1, step=lambda x: -0.9 * x, noise_covariance=1.0)
    assert hh.check(calm).passed
    checkup = hh.check(hh.Model(variables=1, step=lambda x: x**3 + 2))
    assert not checkup.passed
    assert "dynamics." not in repr(checkup)
    assert not hh.check(hh.Model(variables=1, step=lambda x: x + np.random.rand(len(x), 1))).passed  # noqa: NPY002


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: hh.simulate(sir(), CASES, interval=1.5), "1.5 steps after"),
        (lambda: hh.simulate(sir(), CASES, dynamics=hh.Full(macro_step=0)), "macro_step"),
        (lambda: hh.simulate(forced(), SENSOR, duration=30), "Extend the inputs"),
        (lambda: forced(parameters={"rte": 1.0}), "neither model.parameters nor"),
        (lambda: forced(lambda x, *, random: x), "cannot take `random`"),
        (lambda: hh.check(sir(), CASES, filter=hh.Optimal()), '"direct"'),
        (lambda: hh.Model(variables=1, drift=abs, step=abs), "exactly one"),
    ],
)
def test_refusals(act, message):
    with pytest.raises(hh.InputError, match=message):
        act()


def test_resuming_takes_longer_inputs_but_not_other_ones(tmp_path):
    twin, out = hh.simulate(forced(), SENSOR, duration=2), {"out": tmp_path / "run", "resume": True}
    short = forced(inputs={"time": [3, 4], "wind": [0, 0.2]})
    hh.assimilate(short, SENSOR, twin.isel(time=slice(10)), **out)
    for changes, message in (
        ({"inputs": {"time": [3, 20], "wind": [0, 1]}}, "another 'wind'"),
        ({"parameters": {"rate": 0.8}}, "model.rate was 0.7"),
    ):
        with pytest.raises(hh.InputError, match=message):
            hh.assimilate(forced(**changes), SENSOR, twin, **out)
    run = hh.assimilate(forced(), SENSOR, twin, **out)
    np.testing.assert_allclose(run["mean"], hh.assimilate(forced(), SENSOR, twin)["mean"], 1e-9)


def test_an_epidemic_is_forecast_in_its_own_rows_and_tuned_by_likelihood():
    run = hh.assimilate(sir(), CASES, hh.simulate(sir(), CASES, duration=12, interval=3))
    ahead = hh.forecast(run, 6, model=sir())
    assert ahead["lead"].values.tolist() == [3, 6]
    fall = -np.diff(ahead["mean"].sel(slow="S"))
    assert ahead["mean"].sel(slow="new")[1] == pytest.approx(fall.item())

    def model(noise):
        return hh.Model(variables=1, step=lambda x: 0.9 * x, noise_covariance=noise)

    sensor = hh.Sensor(likelihood=volatile)
    tuned, _ = hh.tune(model(0.2), sensor, hh.simulate(model(1.0), sensor, duration=200))
    assert 3 <= tuned.noise_inflation <= 8


def test_kuramoto_sivashinsky():
    model, sensor = example("kuramoto_sivashinsky").kuramoto_sivashinsky(), hh.Sensor(variance=1)
    twin = hh.simulate(model, sensor, duration=700, interval=1, seed=1)
    filter = hh.LETKF(particles=16, half_width=45, inflation=1.02)
    rmse = hh.score(hh.assimilate(model, sensor, twin, filter=filter), twin, skip=200)["rmse"]
    assert rmse <= 0.125


@pytest.mark.system
def test_cholera_in_dacca():
    from tests.deploy.harness import package

    package("pypomp")
    own = example("dacca")
    run = hh.assimilate(own.dacca(), own.SENSOR, own.data()[0], filter=hh.Direct(particles=5000))
    assert run["log_likelihood"].sum() == pytest.approx(-3748.6, abs=2.5)


@pytest.mark.parametrize(
    "drift",
    [partial(lambda x, *, t: 0 * x + t, t=5.0), lambda x, *, dt=5.0: 0 * x + dt],
    ids=["partial", "default"],
)
def test_a_functions_own_t_or_dt_is_left_alone(drift):
    model = hh.Model(variables=1, drift=drift, prior_covariance=0, macro_step=0.1)
    twin = hh.simulate(model, hh.Sensor(variance=1.0), duration=1.0)
    assert twin["truth"][-1].item() == pytest.approx(5.0)


def test_a_factory_with_any_keywords_gets_those_that_share_a_name_with_a_setting(tmp_path):
    (tmp_path / "m.py").write_text(
        "import dask_hhpf as hh\n"
        "def make(**own):\n"
        "    return hh.Model(variables=1, drift=lambda x: -x, prior_mean=own['upper'])\n"
    )
    (tmp_path / "c.toml").write_text('[model]\nname = "m.py:make"\nupper = 3.0\n')
    model = hh.load_config(tmp_path / "c.toml").model
    assert (model.prior_mean, model.upper) == (3.0, None)
