"""Fits with several peaks, with priors, and with many numbers, against exact likelihoods."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import dask_hhpf as hh
from dask_hhpf.api.fit import posterior
from dask_hhpf.api.fit.ledger import Ledger
from dask_hhpf.api.fit.likelihoods import Likelihoods
from dask_hhpf.api.fit.peaks import find_peaks
from dask_hhpf.api.fit.priors import Prior, distributions_of
from dask_hhpf.api.fit.proposals import Cluster
from dask_hhpf.api.fit.unknowns import Unknowns
from dask_hhpf.cli.commands import app
from tests.support import four_series

HERE = {"scheduler": "sync"}
SENSOR = hh.Sensor(variance=0.5)
VALUES = np.array([1.9, 0.7, 1.6])
TABLE = pd.DataFrame({"time": [1.0, 2.0, 3.0], "x1": VALUES})
# The optimal proposal has the exact likelihood of a model that forgets its state.
EXACT = {"filter": hh.Optimal(particles=2), **HERE}


def level(shape=lambda a: a):
    """Each reading is N(shape(a), 1)."""
    return hh.Model(
        variables=1,
        step=lambda x, *, a: 0 * x + shape(a),
        parameters={"a": 0.5},
        noise_covariance=0.5,
    )


def log_likelihood(mean):
    return stats.norm.logpdf(VALUES[:, None], mean).sum(axis=0)


def test_peaks_are_reported_with_their_heights(tmp_path):
    def lopsided(a):
        return (
            np.where(a > 0, 1.4, 0.9) * np.exp(-((np.abs(a) - 2) ** 2) / 2)
            - 2 * np.abs(a**2 - 4) ** 2 / 16
        )

    found = hh.fit(level(lopsided), SENSOR, TABLE, between={"model.a": (-3, 3)}, starts=6, **EXACT)
    assert found.sizes["start"] == 6
    np.testing.assert_array_equal(np.sign(found["peak_value"][:, 0]), [1, -1])
    exact = log_likelihood(np.array([1.4, 0.9]))
    # A quadratic over a fall of 1.5 is a rough fit to so flat a top.
    np.testing.assert_allclose(found["peak_log_likelihood"], exact, atol=0.5)
    np.testing.assert_array_equal(found["start_peak"], found["start_value"][:, 0] < 0)
    assert "Another peak" in found.attrs["findings"][0]
    assert "starts led there" in hh.report(found, out=tmp_path / "fit.html").read_text()


def noisy(function, noise, seed):
    generator = np.random.default_rng(seed)
    return lambda points: (function(points) + noise * generator.normal(size=len(points)))[:, None]


@pytest.mark.parametrize("seed", range(5))
def test_a_narrow_peak_among_many_is_found(seed):
    def rough(points):
        return 12 * np.sinc((points[:, 0] - 0.2 - 0.1 * seed) / 0.03)

    generator = np.random.default_rng(seed)
    peaks = find_peaks(noisy(rough, 0.2, seed), np.array([0.9]), None, None, False, generator)
    assert peaks.each[0].point[0] == pytest.approx(0.2 + 0.1 * seed, abs=0.003)


def test_one_hill_is_climbed_once():
    def ridge(points):
        return -50 * (points.sum(axis=1) - 1) ** 2 - 8 * (points[:, 0] - 0.4) ** 2

    generator = np.random.default_rng(0)
    peaks = find_peaks(noisy(ridge, 0.1, 0), np.full(2, 0.1), None, None, False, generator)
    assert len(peaks.each) == len(peaks.starts) == 1


def test_a_prior_is_a_penalty_on_the_maximum():
    found = hh.fit(level(), SENSOR, TABLE, priors={"model.a": stats.norm(0, 0.5)}, **EXACT)
    peak = VALUES.sum() / (3 + 4)
    assert found["estimate"].item() == pytest.approx(peak, abs=1e-4)
    assert found["standard_error"].item() == pytest.approx(7**-0.5, rel=1e-4)
    assert found["log_likelihood"].item() == pytest.approx(log_likelihood(peak).item(), abs=1e-3)


@pytest.mark.system
def test_a_posterior_under_a_prior_that_matters_matches_a_grid():
    prior = stats.gamma(2, scale=0.15)
    asked = {"priors": {"model.a": prior}, "method": "posterior", "draws": 200}
    found = hh.fit(level(), SENSOR, TABLE, **asked, filter=hh.Direct(particles=30), **HERE)
    grid = np.linspace(1e-4, 5, 5000)
    log_weight = log_likelihood(grid) + prior.logpdf(grid)
    mean = np.average(grid, weights=np.exp(log_weight))
    std = np.cov(grid, aweights=np.exp(log_weight), ddof=0) ** 0.5
    effective = found["effective_draws"].item()
    assert found["estimate"].item() == pytest.approx(mean, abs=4 * std / effective**0.5)
    assert found["standard_error"].item() == pytest.approx(std, rel=4 / effective**0.5)
    evidence = special.logsumexp(log_weight) + np.log(grid[1] - grid[0])
    error = found["log_evidence_error"].item()
    assert found["log_evidence"].item() == pytest.approx(evidence, abs=4 * error)
    assert error < 0.1


def two_modes(points):
    """With the shares 0.3 and 0.7, and a total of 1."""
    each = [
        np.log(share) + stats.norm.logpdf(points, centre, 0.01).sum(axis=1)
        for share, centre in ((0.3, 0.2), (0.7, 0.8))
    ]
    return np.logaddexp(*each)


def sampled_with_one_peak_known(seed):
    model = hh.Model(variables=1, step=lambda x, *, a, b: x, parameters={"a": 0.5, "b": 0.5})
    prior = Prior(Unknowns(model, SENSOR, {"model.a": (0, 1), "model.b": (0, 1)}), {})
    evaluate = noisy(lambda points: two_modes(points) - 0.125, 0.5, seed)  # Unbiased.
    generator = np.random.default_rng(seed)
    peaks = find_peaks(evaluate, np.full(2, 0.5), 1, None, False, generator).each
    return posterior.sample(evaluate, prior, peaks, (4, 400), generator, lambda _: None)


@pytest.mark.parametrize("seed", range(5))
def test_the_posterior_finds_a_mode_that_the_search_has_not(seed):
    chains = sampled_with_one_peak_known(seed)
    # About a quarter of the draws are effective.
    assert np.mean(chains.points[..., 0] > 0.5) == pytest.approx(0.7, abs=4 * 0.46 / 400**0.5)
    assert chains.log_evidence == pytest.approx(0, abs=4 * chains.log_evidence_error)


def test_the_chains_disagree_if_a_population_misses_a_mode(monkeypatch):
    from dask_hhpf.api.fit.convergence import r_hat

    centres = iter([0.2, 0.8])
    monkeypatch.setattr(
        posterior,
        "tempered",
        lambda *_: [Cluster(1.0, np.full(2, next(centres)), 1e-4 * np.eye(2))],
    )
    assert r_hat(sampled_with_one_peak_known(0).points[..., 0]) > 1.05


def test_a_configuration_names_its_priors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("y.csv", index=False)
    (tmp_path / "a.toml").write_text(
        '[model]\nname = "linear"\ndrift = -0.1\n[sensor]\nvariance = 1.0\n'
        '[fit]\nstarts = 2\npriors = {sensor.variance = "lognorm(0.1, scale=3)"}\n'
    )
    words = ["fit", "a.toml", "--obs", "y.csv", "--out", "b.toml", "--scheduler", "sync"]
    assert not app(words, standalone_mode=False)
    assert hh.load_config("b.toml").sensor.variance == pytest.approx(3, rel=0.1)
    other = '--set=fit.priors.sensor.variance="lognorm(0.2, scale=3)"'
    with pytest.raises(hh.InputError, match="fit.priors has changed"):
        app([*words, "--resume", other], standalone_mode=False)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("nrom(0, 1)", "Did you mean 'norm'"),
        ("norm(0, __import__('os'))", "not understood"),
        ("gamma()", "not understood"),
        ("norm(0, -1)", "no distribution"),
        (stats.norm, "with its numbers given"),
        (stats.poisson(3), "continuous"),
    ],
)
def test_what_is_no_prior_is_refused(given, message):
    with pytest.raises(hh.InputError, match=message):
        distributions_of({"model.a": given})


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"priors": {"model.a": "cauchy()"}}, "long tails"),
        ({"priors": {"model.a": "expon()"}, "between": {"model.a": (-2, -1)}}, "outside the range"),
    ],
)
def test_a_prior_that_does_not_suit_its_range_is_refused(asked, message):
    with pytest.raises(hh.InputError, match=message):
        hh.fit(level(), SENSOR, TABLE, **asked)


@pytest.mark.system
def test_twelve_numbers_come_near_the_exact_maximum_and_a_stopped_search_goes_on(
    tmp_path, monkeypatch
):
    table = four_series.readings(rows=60, seed=1)
    arguments = four_series.model(), four_series.SENSOR, table
    asked = {"between": four_series.BETWEEN, "out": tmp_path / "fit.zarr", **HERE}
    keep = Ledger.keep
    kept = []

    def stopping(self, name, values):
        keep(self, name, values)
        kept.append(name)
        if len(kept) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Ledger, "keep", stopping)
    with pytest.raises(KeyboardInterrupt):
        hh.fit(*arguments, **asked)
    found = hh.fit(*arguments, **asked, resume=True)
    assert len(kept) == len(set(kept))
    assert found.attrs["search"] == "iterated filtering"
    assert four_series.shortfall(found["estimate"].values, table) < 1.5
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "fit.zarr")["estimate"], found["estimate"])
    assert [path.name for path in tmp_path.iterdir()] == ["fit.zarr"]


def test_many_numbers_get_more_particles_unless_the_fit_was_begun_with_fewer(tmp_path, monkeypatch):
    """As release 0.2.0 began it."""
    seen = []

    def stopping(self, points):
        seen.append(self.filter.particles)
        raise KeyboardInterrupt

    def begin(name, **more):
        arguments = four_series.model(), four_series.SENSOR, four_series.readings(rows=3, seed=1)
        with pytest.raises(KeyboardInterrupt):
            hh.fit(*arguments, between=four_series.BETWEEN, out=tmp_path / name, **more, **HERE)

    monkeypatch.setattr(Likelihoods, "__call__", stopping)
    begin("new")
    begin("new", resume=True)
    begin("old", filter=hh.Optimal(particles=100))
    begin("old", resume=True)
    assert seen == [1000, 1000, 100, 100]
