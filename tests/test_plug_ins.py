"""A new extension and a new error law, each written here without a change to the package."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_hhpf as hh
from dask_hhpf.ensemble.extension import Extension, Output, Report, StateOutput
from dask_hhpf.ensemble.state import Block, Update
from dask_hhpf.sensors.laws.base import ErrorLaw

MEMORY = 0.9
NOISE = 0.2
ERROR = 0.3
MODEL = hh.Model(variables=1, step=lambda x: MEMORY * x, noise_covariance=NOISE, positions="line")
SENSOR = hh.Sensor(variance=ERROR)
READINGS = pd.DataFrame({"time": np.arange(1.0, 7), "x1": [1.0, 1.4, 0.6, np.nan, 0.9, 0.2]})


class StartingState(Extension):
    """Fixed-point smoothing: the state at the start, given the rows so far."""

    def blocks(self, system):
        return [
            Block("start", system.slow.size, Update.REGRESS),
            Block("rows", 1, is_shared=True),
            Block("slot", 1, Update.LEAVE),
        ]

    def outputs(self):
        return [StateOutput("start_mean"), Output("rows_seen")]

    def initial(self, problem, first, count, inherited):
        return {"slot": np.arange(first, first + count)[:, None]}

    def before_forecast(self, problem, shard):
        rows = shard.blocks["rows"]
        start = shard.blocks["start"] if rows[0] else shard.slow.astype(float)
        return shard.with_blocks({"start": start, "rows": rows + 1})

    def after_analysis(self, ensemble, is_last):
        blocks = ensemble.shard.blocks
        return Report(
            {"start_mean": ensemble.mean(blocks["start"]), "rows_seen": blocks["rows"][0]}
        )


def extended(method, **settings):
    class Extended(method):
        def required_extensions(self):
            return [*super().required_extensions(), StartingState()]

    return Extended(**settings)


def exact_start():
    """The mean and standard deviation of the first state, by conditioning on all the readings."""
    seen = READINGS.dropna()
    steps = seen["time"].to_numpy()
    earlier = np.minimum.outer(steps, steps)
    variance = MEMORY ** (2 * earlier) + NOISE * (1 - MEMORY ** (2 * earlier)) / (1 - MEMORY**2)
    covariance = MEMORY ** np.abs(np.subtract.outer(steps, steps)) * variance
    gain = np.linalg.solve(covariance + ERROR * np.eye(len(steps)), MEMORY**steps)
    return gain @ seen["x1"], np.sqrt(1 - gain @ MEMORY**steps)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        (hh.Direct, {"particles": 4000}),
        (hh.Optimal, {"particles": 4000}),
        (hh.EnKF, {"particles": 4000}),
        (hh.LETKF, {"particles": 400, "inflation": 1.0}),
    ],
)
def test_a_new_extension_rides_along_with_any_filter(method, settings):
    run = hh.assimilate(MODEL, SENSOR, READINGS, filter=extended(method, **settings), seed=1)
    mean, std = exact_start()
    # Four standard errors, where resampling and the sampled gain leave a fifth of the particles.
    assert abs(run["start_mean"].values[-1, 0] - mean) < 4 * std / np.sqrt(
        settings["particles"] / 5
    )
    assert run["rows_seen"].values.tolist() == [1, 2, 3, 4, 5, 6]
    assert run["extra_state"].values[:, -1].tolist() == list(range(settings["particles"]))


@pytest.mark.usefixtures("_ranks_on_threads")
def test_a_new_extensions_blocks_are_stored_resumed_carried_on_and_cleared(tmp_path):
    how = {"filter": extended(hh.Direct, particles=64), "seed": 1}
    whole = hh.assimilate(MODEL, SENSOR, READINGS, scheduler="sync", **how)
    out = tmp_path / "run.zarr"
    first = hh.assimilate(MODEL, SENSOR, READINGS[:3], out=out, checkpoint_every=1, **how)
    second = hh.assimilate(MODEL.model_copy(update={"prior": first}), SENSOR, READINGS[3:], **how)
    where = {"scheduler": "threads", "workers": 2, "chunk_size": 16}
    resumed = hh.assimilate(MODEL, SENSOR, READINGS, out=out, resume=True, **where, **how)
    for name in ("mean", "start_mean", "rows_seen"):
        xr.testing.assert_equal(resumed[name], whole[name])
        xr.testing.assert_equal(second[name], whole[name][3:])
    assert [path.name for path in (out / "particles").iterdir() if path.is_dir()] == ["00000006"]
    hh.assimilate(MODEL, SENSOR, READINGS[:1], out=out, overwrite=True, **how)


class Logistic(ErrorLaw):
    has_tail = True

    @staticmethod
    def scale(variance):
        return np.sqrt(3 * variance) / np.pi

    def log_density(self, observed, predicted):
        residual = self.residual(observed, predicted.mean)
        return stats.logistic.logpdf(residual, scale=self.scale(observed.variance))

    def log_tail(self, observed, predicted):
        below = -np.sign(observed.censored) * self.residual(observed, predicted.mean)
        return stats.logistic.logcdf(below, scale=self.scale(observed.variance))

    def draw(self, draw):
        return draw.generator.logistic(draw.exact, self.scale(draw.span * draw.variance))


LOGISTIC = hh.Sensor(variance=ERROR, error=Logistic())


@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal, hh.Local])
@pytest.mark.parametrize("reading", ["1.5", "<-0.5"])
def test_a_new_error_law_gives_the_posterior_of_quadrature(method, reading):
    x = np.linspace(-8, 8, 4001)
    law = stats.logistic(x, Logistic.scale(ERROR))
    likelihood = law.cdf(-0.5) if reading.startswith("<") else law.pdf(1.5)
    joint = stats.norm.pdf(x, scale=np.sqrt(MEMORY**2 + NOISE)) * likelihood * (x[1] - x[0])
    mean = joint @ x / joint.sum()

    table = pd.DataFrame({"time": [1.0], "x1": [reading]})
    run = hh.assimilate(MODEL, LOGISTIC, table, filter=method(particles=5000), seed=1)
    ess = run["ess"].item()
    assert abs(run["mean"].item() - mean) < 4 * run["std"].item() / np.sqrt(ess)
    assert abs(run["log_likelihood"].item() - np.log(joint.sum())) < 4 / np.sqrt(ess)


def test_a_new_error_law_is_simulated_stored_and_scored(tmp_path):
    twin = hh.simulate(MODEL, LOGISTIC, duration=2000, seed=1)
    errors = (twin["observation"].values - twin["truth"].values).ravel()
    assert stats.kstest(errors, stats.logistic(scale=Logistic.scale(ERROR)).cdf).pvalue > 1e-3
    start = twin.isel(time=slice(200))
    run = hh.assimilate(
        MODEL, LOGISTIC, start, filter=hh.Direct(particles=500), out=tmp_path / "run"
    )
    assert hh.score(run, start).attrs["health"] == "healthy"
