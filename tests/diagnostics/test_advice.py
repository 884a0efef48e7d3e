"""Each finding is met in a real run, and the first cure that it names is followed to the letter."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.filters.registry import FILTERS

SENSOR = hh.Sensor(variance=1.0)


@dataclass
class Case:
    model: dict
    twin: xr.Dataset
    filter: dict
    sensor: dict = field(default_factory=lambda: {"variance": 1.0})
    dynamics: object = None

    @cached_property
    def run(self):
        options = dict(self.filter)
        method = FILTERS[options.pop("method")](**options)
        model, sensor = hh.Model(**self.model), hh.Sensor(**self.sensor)
        return hh.assimilate(
            model, sensor, self.twin, filter=method, dynamics=self.dynamics, scheduler="sync"
        )

    @cached_property
    def scores(self):
        return hh.score(self.run, self.twin)

    def findings(self, words=""):
        return [finding for finding in self.scores.attrs["findings"] if words in finding]

    def cures(self, words):
        (finding,) = self.findings(words)
        return finding.rstrip(".").split(": ", 1)[1].split(", or ")

    def following(self, cure, factor=10):
        """This case with every setting changed that `cure` names."""
        tables = {name: dict(getattr(self, name)) for name in ("model", "filter", "sensor")}
        stored = FILTERS[self.filter["method"]]().model_dump() | self.filter
        if method := re.search(r'filter\.method = "(.+?)"', cure):
            tables["filter"] = {"method": method[1], "particles": stored["particles"]}
        if "student-t" in cure:
            tables["sensor"]["error"] = "student-t"
        if "filter.rescue = true" in cure:
            tables["filter"]["rescue"] = True
        if re.search("some noise with model.noise_covariance", cure):
            tables["model"]["noise_covariance"] = 0.1 * factor
        for verb, section, key in re.findall(r"(raise|lower|shorten) (\w+)\.(\w+)", cure):
            section = "model" if section == "dynamics" else section
            now = (stored if section == "filter" else tables[section])[key]
            tables[section][key] = now * factor if verb == "raise" else now / factor
            if key == "inflation":
                tables[section][key] = 1.1 if verb == "raise" else 1.0
        return replace(self, **tables)

    def assert_cured(self, words, first, factor=10):
        cure = self.cures(words)[0]
        assert first in cure
        cured = self.following(cure, factor)
        assert not cured.findings(words)
        return cured


def damped(variables=1, **changes):
    """Independent variables with a stationary spread of about 2."""
    model = {"variables": variables, "drift": lambda x: -0.1 * x, "noise_covariance": 1.0}
    return model | {"prior_covariance": 1.0, "macro_step": 1.0} | changes


def case(model, method, *, rows=80, truth=None, sensor=None, true_sensor=None, seed=1, **options):
    """`truth` and `true_sensor` say where the twin differs from what the filter is told."""
    sensor = sensor or {"variance": 1.0}
    real = hh.Model(**model | (truth or {})), hh.Sensor(**sensor | (true_sensor or {}))
    twin = hh.simulate(*real, duration=rows * model["macro_step"], seed=seed)
    return Case(model, twin, {"method": method, **options}, sensor)


def with_readings(original, change):
    twin = original.twin.copy(deep=True)
    change(twin["observation"].values)
    return replace(original, twin=twin)


@pytest.mark.parametrize("method", ["optimal", "enkf", "local"])
@pytest.mark.parametrize(("noise", "first"), [(0.0, "some noise"), (1e-3, "noise_inflation")])
def test_a_lost_signal(method, noise, first):
    model = damped(5, noise_covariance=noise, positions="line")
    lost = case(model, method, truth={"noise_covariance": 1.0}, particles=300)
    assert lost.scores.attrs["health"] == "lost"
    if not noise:
        assert not lost.findings("noise_inflation")
    cured = lost.assert_cured("forecast as it expects", first, factor=1000 if noise else 10)
    assert cured.scores["rmse"] < lost.scores["rmse"] / 2


def test_a_chaotic_model_without_noise_wants_inflation_but_not_too_much():
    model = dict(hh.models.lorenz96(prior_mean=np.eye(40)[0], prior_covariance=1e-3))
    lost = case(model, "enkf", rows=400, particles=40)
    cured = lost.assert_cured("forecast as it expects", "raise filter.inflation")
    assert cured.scores["rmse"] < 0.4
    puffed = replace(lost, filter=lost.filter | {"inflation": 4.0})
    assert not puffed.findings("raise filter.inflation")
    assert puffed.cures("bands are too wide")[0] == "lower filter.inflation"
    assert cured.scores["rmse"] < puffed.scores["rmse"] / 2


@pytest.mark.parametrize(
    ("wrong", "words", "first", "factor"),
    [
        ({"true_sensor": {"variance": 4.0}}, "too sure", "raise sensor.variance", 4),
        ({"truth": {"noise_covariance": 5.0}}, "too sure", "raise filter.noise_inflation", 5),
        ({"sensor": {"variance": 30.0}, "true_sensor": {"variance": 1.0}},
         "too much noise", "lower sensor.variance", 30),
        ({"noise_inflation": 50.0}, "too much noise", "lower filter.noise_inflation", 50),
    ],
)  # fmt: skip
def test_the_wrong_noise_is_the_one_named(wrong, words, first, factor):
    faulty = case(damped(2), "optimal", rows=200, particles=1000, **wrong)
    assert not faulty.assert_cured(words, first, factor).findings()


def test_too_much_inflation_is_lowered():
    puffed = case(damped(2), "enkf", rows=200, inflation=5.0)
    assert not puffed.findings("raise filter.inflation")
    assert not puffed.assert_cured("too wide", "lower filter.inflation").findings()


def test_too_small_a_spread_in_a_hidden_variable():
    model = damped(2, noise_covariance=0.2, drift=lambda x: -x * [5, 0.5], macro_step=0.2)
    sensor = {"variance": 1.0, "observe": ["x1"]}
    sure = case(model, "optimal", rows=300, sensor=sensor, truth={"noise_covariance": 2.0})
    sure.assert_cured("bands hold the truth", "raise filter.noise_inflation")


CORRELATED = {"variance": 0.8 * np.eye(12) + 0.2}
CURVED = {"variance": 1.0, "function": lambda x: x + 0.1 * np.tanh(x)}


@pytest.mark.parametrize(
    ("changes", "sensor", "first"),
    [
        ({"positions": "line"}, None, "local"),
        ({}, None, "enkf"),
        ({"positions": "line"}, CORRELATED, "enkf"),
        ({"positions": "line"}, CURVED, "local"),
        ({"positions": "line"}, CURVED | {"names": list("abcdefghijkl")}, "enkf"),
    ],
)
def test_a_collapse_is_sent_only_to_filters_that_accept_it(changes, sensor, first):
    collapsed = case(damped(12, **changes), "direct", rows=30, sensor=sensor)
    cured = collapsed.assert_cured("collapsed onto typically", first)
    assert cured.scores["rmse"] < 0.8 * collapsed.scores["rmse"]
    for cure in set(re.findall(r'filter.method = ".+?"', " ".join(collapsed.findings()))):
        assert collapsed.following(cure).run.attrs["status"] == "finished"


def test_a_collapse_for_want_of_resampling():
    never = case(damped(), "optimal", resample_below=0.05, particles=20)
    never.assert_cured("collapsed onto typically", "raise filter.resample_below", factor=15)


def test_a_local_collapse():
    model = damped(30, positions="ring")
    wide = case(model, "local", rows=20, half_width=10.0, particles=50)
    wide.assert_cured("collapsed onto typically", "lower filter.half_width")


@pytest.mark.parametrize(("method", "rows"), [("direct", 5), ("optimal", 1), ("local", 30)])
def test_one_collapsed_row(method, rows):
    model = damped(prior_covariance=1e6, positions="line")
    vague = case(model, method, rows=rows, truth={"prior_covariance": 1.0}, rescue=False)
    assert vague.scores.attrs["health"] != "unknown"
    assert not vague.assert_cured("ensemble collapsed", "filter.rescue = true").findings()


def test_frequent_rescues():
    precise = case(damped(2), "direct", sensor={"variance": 1e-3})
    assert not precise.assert_cured("in effect a Kalman filter", "optimal").findings()


def test_a_rescue_of_a_forecast_that_is_not_gaussian():
    wells = damped(drift=lambda x: np.tanh(3 * x) * 4 - x, noise_covariance=0.5, macro_step=0.1)
    twin = hh.simulate(hh.Model(**wells), hh.Sensor(variance=1e-3), duration=5.0, interval=5.0)
    rough = Case(wells, twin, {"method": "direct", "particles": 100}, {"variance": 1e-3})
    rough.assert_cured("visibly not Gaussian", "raise filter.particles", factor=100)


@pytest.mark.parametrize("variables", [1, 12])
def test_equal_weights_is_never_healthy(variables):
    biased = case(damped(variables, positions="line"), "equal-weights")
    assert not biased.assert_cured("biased", "filter.method").findings()


@pytest.mark.parametrize(("seed", "origin"), [(0, 0.0), (1, 5.4e6), (2, 0.0), (3, 5.4e6)])
def test_copies_of_one_particle(seed, origin):
    still = damped(3, drift=lambda x: 0 * x, noise_covariance=0.0, prior_mean=origin)
    sensor = {"variance": 1.0, "matrix": np.eye(3) + 0.1}
    copied = case(still, "direct", rows=300, sensor=sensor, seed=seed, particles=50, jitter=0)
    assert copied.run["ess"].median() > 20
    cured = copied.assert_cured("copies of one another", "enkf")
    assert cured.scores["rmse"] < copied.scores["rmse"]


def test_copies_of_a_constant_beside_a_noisy_variable():
    model = damped(2, drift=lambda x: x @ [[-0.5, 0], [1, 0]], noise_covariance=[1.0, 0.0])
    copied = case(model, "direct", rows=200, sensor={"variance": 0.3, "observe": ["x1"]})
    assert copied.findings("one another in 'x2' by")
    copied.assert_cured("copies of one another", "enkf")


@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.parametrize(
    ("rate", "precision"), [(0, "float64"), (1.5, "float64"), (0.3, "float32")]
)
def test_a_variable_that_is_known_or_contracts_is_no_fault(rate, noise, precision):
    model = damped(
        2,
        drift=lambda x: (3 - x) * [0.5, rate] + [0, 0.1],
        noise_covariance=[noise, 0.0],
        prior_covariance=[1.0, rate],
    )
    sound = case(model, "direct", rows=80, particles=500)
    run = replace(sound, dynamics=hh.Full(precision=precision, integrator="strang")).run
    assert run["std"][-1, 1] < 1e-5
    assert hh.score(run).attrs["findings"] == []


def hidden(rate, unit=1.0, **changes):
    """A hidden variable that grows at `rate`, beside an observed one."""
    covariances = dict.fromkeys(("noise_covariance", "prior_covariance"), [1.0, unit**2])
    model = damped(2, drift=lambda x: x * [-0.1, rate], **covariances | changes)
    return case(model, "enkf", rows=120, sensor={"variance": 1.0, "observe": ["x1"]})


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_an_unstable_hidden_variable(unit):
    unstable = hidden(0.05, unit)
    assert unstable.findings("spread of 'x2' grows")
    assert unstable.cures("without bound")[0] == "observe what grows"
    assert not case(unstable.model, "enkf", rows=120, sensor={"variance": [1, unit**2]}).findings()


@pytest.mark.parametrize("rate", [0.0, -0.01])
def test_a_spread_that_grows_honestly_is_no_fault(rate):
    assert not hidden(rate, prior_covariance=1e-12).findings("without bound")


def test_chaos_that_grows_from_a_tight_prior_is_no_fault():
    model = dict(hh.models.lorenz63(noise_covariance=0.0, prior_covariance=1e-8, prior_mean=0.0))
    growing = case(model, "enkf", rows=60, sensor={"variance": 1.0, "observe": ["x"]})
    assert growing.run["std"][-1, 1] > 10 * growing.run["std"][30, 1]
    assert not growing.findings("without bound")


def test_inflation_that_keeps_an_unstable_variable_from_shrinking():
    model = damped(drift=lambda x: 0.05 * x)
    puffed = case(model, "enkf", rows=120, inflation=1e4)
    assert not puffed.assert_cured("without bound", "lower filter.inflation").findings()


def spoil(row, columns, value):
    def change(values):
        values[row, columns] = value

    return change


@pytest.mark.parametrize(
    ("method", "rows", "columns"),
    [
        ("optimal", 40, 1),
        ("local", 40, 1),
        ("enkf", 40, 1),
        ("enkf", slice(40, 42), 1),
        ("enkf", 40, slice(None)),
        ("enkf", 79, 0),
    ],
)
def test_an_outlier(method, rows, columns):
    sound = case(damped(3, positions="line"), method, particles=500)
    spoilt = with_readings(sound, spoil(rows, columns, -47.3))
    assert not spoilt.findings("briefly")
    blank, tails = spoilt.cures("grossly")
    assert blank.startswith("blank")
    assert not with_readings(spoilt, spoil(rows, columns, np.nan)).findings()
    if method == "enkf":
        assert spoilt.following(tails).scores["rmse"] < spoilt.scores["rmse"]


@pytest.mark.parametrize(
    ("method", "variables", "variance"), [("optimal", 1, 1.0), ("enkf", 1, 1.0), ("enkf", 3, 0.01)]
)
def test_a_lapse_is_not_blamed_on_the_readings(method, variables, variance):
    """The signal jumps, which the model's noise is too small to follow at once."""
    model = damped(variables, drift=lambda x: 0 * x)
    smooth = case(model, method, sensor={"variance": variance}, particles=500)
    twin = smooth.twin.copy(deep=True)
    for name in ("observation", "truth"):
        twin[name][40:] += 20
    lapse = replace(smooth, twin=twin)
    assert not lapse.findings("blank")
    lapse.assert_cured("briefly lost the signal", "raise filter.noise_inflation")


def test_a_sensor_with_an_offset():
    sound = case(damped(5, drift=lambda x: -x, noise_covariance=0.2), "enkf")
    sound = replace(sound, dynamics=hh.Full(macro_step=0.1))
    biased = with_readings(sound, lambda values: np.add(values[:, 2], 4, out=values[:, 2]))
    assert biased.cures("observations of 'x3'")[0] == "check their units and offset"
    assert not sound.findings()


def test_dead_particles():
    stiff = damped(drift=lambda x: -(x**3), macro_step=0.5, prior_covariance=2.0)
    twin = hh.simulate(hh.Model(**stiff | {"macro_step": 0.05}), SENSOR, duration=60, interval=3)
    dying = Case(stiff, twin, {"method": "direct", "particles": 500})
    assert not dying.findings("micro_step")
    dying.assert_cured("non-finite", "shorten dynamics.macro_step")


def test_a_reading_that_no_particle_can_explain():
    sound = case(damped(positions="line"), "local", rows=20)
    bounded = {"variance": 1.0, "error": lambda r, v: np.where(r**2 < 25, -(r**2) / 2, -np.inf)}
    impossible = replace(with_readings(sound, spoil(10, 0, 15.0)), sensor=bounded)
    assert "finite everywhere" in impossible.cures("No particle could explain")[0]
    assert not impossible.findings("collapsed")
    assert not impossible.following('sensor.error = "student-t"').findings("could explain")


def test_a_closure_that_does_not_reach():
    model = dict(hh.models.linear_two_scale(drift=-0.5, prior_covariance=1e-2, epsilon=1 / 16))
    short = hh.Closure(trajectories=8, training_steps=8)
    outside = replace(case(model, "optimal", rows=100), dynamics=short)
    assert "more dynamics.trajectories" in outside.cures("fitted range")[0]
    longer = hh.Closure(trajectories=64, training_steps=128)
    assert not replace(outside, dynamics=longer).findings("fitted range")
