"""Each kind of number that iterated filtering varies, against a model that is given its value."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_hhpf as hh
from tests.support.walks import StillWalk

TABLE = pd.DataFrame({"time": [1.0, 2.0, 3.0], "x1": [0.3, np.nan, 1.0], "x2": [1.2, 0.1, -0.4]})
SENSOR = hh.Sensor(variance=0.5)
ENTRIES = {"model.level.0": (-1, 1), "model.level.1": (-1, 1), "model.memory": (0, 1)}


def still(model, between, sensor=SENSOR, method=None):
    point = np.linspace(0.2, 0.9, len(between))
    method = method or hh.Direct(particles=40, rescue=False)
    return StillWalk(model, sensor, TABLE, between, point, hh.Full(), method)


def model_of(step, **more):
    parameters = {"level": [0.0, 0.0], "memory": 0.5, "spread": 1.0}
    return hh.Model(
        variables=2, step=step, parameters=parameters, **{"noise_covariance": 0.3} | more
    )


def whole_states(x, *, level, memory):
    return level + memory * (x - level)


def by_column(x, *, level, memory):
    first, second = level
    return np.column_stack([first + memory * x[:, 0], second - memory * x[:, 0]])


@pytest.mark.parametrize("step", [whole_states, by_column])
@pytest.mark.parametrize("form", [lambda step: step, hh.compiled], ids=["numpy", "compiled"])
def test_entries_of_a_list(step, form):
    """A compiled step runs in NumPy for them, and so has NumPy's draws."""
    walk = still(model_of(form(step)), ENTRIES)
    assert walk.keys == list(ENTRIES)
    np.testing.assert_allclose(walk.carried(), still(model_of(step), ENTRIES).given(), rtol=1e-10)


def test_a_list_that_is_summed_over_is_left_to_the_climb():
    walk = still(model_of(lambda x, *, level, memory: memory * x + level.sum()), ENTRIES)
    assert walk.keys == ["model.memory"]
    np.testing.assert_allclose(walk.carried(), walk.given(), rtol=1e-10)


def test_starting_values():
    def prior(count, *, random, level):
        return level + random.normal(size=(count, 2))

    walk = still(model_of(lambda x, *, memory: memory * x, prior=prior), ENTRIES)
    assert walk.walkers.starting == [0, 1]
    np.testing.assert_allclose(walk.carried(), walk.given(), rtol=1e-10)


def own_law(y, predicted, *, spread):
    return -(((y - predicted) / spread) ** 2) / 2 - np.log(spread)


@pytest.mark.parametrize("law", [own_law, hh.compiled(own_law)])
def test_a_number_of_the_sensors_own_law(law):
    walk = still(model_of(whole_states), {"model.spread": (0.5, 4)}, hh.Sensor(likelihood=law))
    assert walk.keys == ["model.spread"]
    np.testing.assert_allclose(walk.carried(), walk.given(), rtol=1e-10)


@pytest.mark.parametrize(
    ("variance", "keys"),
    [
        (0.5, ["sensor.variance"]),
        ([0.5, 0.7], ["sensor.variance.1"]),
        ({"x1": 0.5, "x2": 0.7}, ["sensor.variance.x2", "sensor.variance.x1"]),
    ],
)
def test_variances_of_the_noise_and_the_errors(variance, keys):
    """The optimal proposal has the exact likelihood of a model that forgets its state."""
    between = dict.fromkeys(["model.noise_covariance.1", *keys], (0.4, 2))
    model = model_of(lambda x: 0 * x, noise_covariance=[0.3, 0.6])
    walk = still(model, between, hh.Sensor(variance=variance), hh.Optimal(particles=5))
    assert walk.keys == list(between)
    model, sensor = walk.unknowns.parts(walk.unknowns.values(np.linspace(0.2, 0.9, len(between))))
    errors = list(sensor.variance.values()) if isinstance(variance, dict) else sensor.variance
    spread = np.sqrt(np.add(model.noise_covariance, errors))
    exact = np.nansum(stats.norm.logpdf(TABLE[["x1", "x2"]], 0, spread), axis=1)
    np.testing.assert_allclose(walk.carried(), exact, rtol=1e-10)


def test_a_covariance_is_left_to_the_climb():
    model = model_of(whole_states, noise_covariance=[[1.0, 0.0], [0.0, 1.0]])
    between = {"model.noise_covariance.0.1": (0, 0.5), "model.noise_covariance.1.1": (0.5, 2)}
    assert still(model, between).keys == []
