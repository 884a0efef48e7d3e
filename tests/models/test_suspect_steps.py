"""A run notices a step that keeps whole numbers, and one that remembers its calls."""

import numpy as np
import pytest

import dask_hhpf as hh

SENSOR = hh.Sensor(function=lambda x: 0.5 * x + 0.02, error="poisson")


def villages(count, **settings):
    def step(x, *, random):
        return x - random.binomial(x, 0.5 + 0 * x) + random.poisson(0.5 * x + 0.2)

    def prior(members):
        return np.full((members, count), 6.0)

    return hh.Model(variables=count, step=step, prior=prior, positions="line", lower=0, **settings)


def findings(model, method):
    twin = hh.simulate(model, SENSOR, duration=20, seed=1)
    return " ".join(hh.score(hh.assimilate(model, SENSOR, twin, filter=method)).attrs["findings"])


@pytest.mark.parametrize("method", [hh.Local(), hh.LETKF(), hh.EnKF(), hh.Direct(jitter=1.0)])
def test_a_filter_that_makes_fractions_of_counts_says_so(method):
    assert "turns it into fractions" in findings(villages(2), method)


def test_nothing_is_said_where_counts_stay_whole_or_never_were():
    assert "fractions" not in findings(villages(2), hh.Direct())
    assert "fractions" not in findings(villages(2, noise_covariance=0.1), hh.EnKF())


def test_a_collapse_of_counts_is_not_sent_to_a_filter_that_breaks_them():
    found = findings(villages(60), hh.Direct())
    assert "filter.particles" in found
    assert not any(f'"{method}"' in found for method in ("local", "letkf", "enkf"))


@pytest.mark.parametrize("remembers", [False, True])
def test_a_step_that_keeps_its_last_tendency_is_noticed(remembers):
    kept = {"tendency": 0.0}

    def adams_bashforth(x):
        tendency = -0.1 * x
        earlier = kept["tendency"] if remembers else 0.0
        kept["tendency"] = tendency.mean()
        return x + 1.5 * tendency - 0.5 * earlier

    model = hh.Model(variables=2, step=adams_bashforth, noise_covariance=0.1, prior_mean=3.0)
    sensor = hh.Sensor(variance=1.0)
    run = hh.assimilate(model, sensor, hh.simulate(model, sensor, duration=3))
    assert ("keeps something between calls" in run.attrs["cautions"]) == remembers
