"""The searches alone, on log-likelihoods with known peaks and a known noise."""

import numpy as np
import pytest
from scipy import stats

import dask_hhpf as hh
from dask_hhpf.api.fit import convergence, posterior
from dask_hhpf.api.fit.peaks import find_peaks
from dask_hhpf.api.fit.priors import Prior
from dask_hhpf.api.fit.unknowns import Unknowns


def noisy(function, noise, generator):
    def evaluate(points):
        return (function(points) + noise * generator.normal(size=len(points)) - noise**2 / 2)[
            :, None
        ]

    return evaluate


def highest_peak(evaluate, start, generator):
    return find_peaks(evaluate, start, None, None, False, generator).each[0]


def bowl(size, width, seed):
    generator = np.random.default_rng(seed)
    root = (
        np.linalg.qr(generator.normal(size=(size, size)))[0] * width * np.geomspace(1, 0.15, size)
    )
    peak = generator.uniform(0.3, 0.7, size)

    def function(points):
        squares = np.sum(np.linalg.solve(root, (points - peak).T) ** 2, axis=0)
        return -200 * np.log1p(squares / 400)  # Quadratic near the peak only.

    return function, peak, root @ root.T, generator


@pytest.mark.parametrize("noise", [0.0, 0.3, 3.0])
@pytest.mark.parametrize(("size", "width"), [(1, 1e-4), (1, 0.05), (2, 0.03), (4, 0.02)])
def test_the_peak_and_its_curvature(size, width, noise):
    for seed in range(3):
        function, peak, covariance, generator = bowl(size, width, seed)
        found = highest_peak(noisy(function, noise, generator), np.full(size, 0.02), generator)
        assert found.is_converged
        error = np.sqrt(found.monte_carlo.diagonal()) + 0.01 * np.sqrt(covariance.diagonal())
        assert (np.abs(found.point - peak) < 4.5 * error).all()
        assert function(found.point[None]) > -0.3
        np.testing.assert_allclose(
            found.covariance.diagonal() ** 0.5, covariance.diagonal() ** 0.5, rtol=0.25
        )


def test_a_peak_beyond_a_bound_and_a_model_that_fails_nearby():
    def function(points):
        inner = -(((points[:, 0] - 1.2) / 0.05) ** 2) / 2 - ((points[:, 1] - 0.4) / 0.02) ** 2 / 2
        return np.where(points[:, 1] < 0.45, inner, -np.inf)

    generator = np.random.default_rng(0)
    found = highest_peak(noisy(function, 0.3, generator), np.array([0.1, 0.9]), generator)
    np.testing.assert_allclose(found.point, [1.0, 0.4], atol=0.008)


def test_the_sampler_is_exact_under_noise_on_a_bent_ridge():
    def function(points):
        x, y = points.T
        return -(((x - 0.5) / 0.15) ** 2) / 2 - ((y - 0.2 - 3 * (x - 0.5) ** 2) / 0.04) ** 2 / 2

    generator, axis = np.random.default_rng(1), np.linspace(0.001, 0.999, 500)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    weight = np.exp(function(grid) - 2 * grid[:, 0])
    mean, std = np.average(grid, 0, weight), np.cov(grid.T, aweights=weight).diagonal() ** 0.5
    model = hh.Model(variables=1, step=lambda x, *, a, b: x, parameters={"a": 0.5, "b": 0.5})
    unknowns = Unknowns(model, hh.Sensor(variance=1.0), {"model.a": (0, 1), "model.b": (0, 1)})
    prior = Prior(unknowns, {"model.a": stats.expon(scale=0.5)})
    evaluate = noisy(function, 0.8, generator)
    peak = highest_peak(evaluate, np.full(2, 0.5), generator)
    chains = posterior.sample(evaluate, prior, [peak], (4, 5000), generator, lambda _: None)
    for own, centre, spread in zip(np.moveaxis(chains.points, -1, 0), mean, std, strict=True):
        assert convergence.r_hat(own) < 1.02
        assert abs(own.mean() - centre) < 4 * spread / convergence.effective_draws(own) ** 0.5
        assert own.std() == pytest.approx(spread, rel=0.15)


def test_diagnostics_of_an_autoregression():
    draws = np.random.default_rng(2).normal(size=(4, 20_000))
    for step in range(1, draws.shape[1]):
        draws[:, step] += 0.8 * draws[:, step - 1]
    assert convergence.effective_draws(draws) == pytest.approx(draws.size * 0.2 / 1.8, rel=0.12)
    assert (
        convergence.r_hat(draws)
        < 1.005
        < 1.1
        < convergence.r_hat(draws + 2 * np.eye(4)[0][:, None])
    )
