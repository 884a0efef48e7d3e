"""Scores against closed forms, brute force and an exact Kalman filter."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from dask_hhpf.diagnostics import score_tables, scores, statistics
from dask_hhpf.errors import InputError
from tests.support.reference_runs import as_truth, kalman_run, twin


@pytest.fixture(scope="module")
def exact():
    signal, observations = twin(300, 40)
    return kalman_run(observations, members=8), as_truth(signal)


def test_the_exact_filter_scores_what_theory_says(exact):
    run, truth = exact
    result = scores.score(run, truth, skip=20)
    std = np.sqrt(max(np.roots([0.81, 1.19, -1])))  # the stationary Riccati equation
    cases = 280 * 40
    noise = 4 * np.sqrt(2 / cases)  # four standard errors; errors persist for under two rows
    assert result["rows"] == 280
    assert result["spread"] == pytest.approx(std)
    assert result["rmse"] == pytest.approx(std, rel=noise)
    assert result["observation_rmse"] == pytest.approx(1, rel=noise)
    # Without the correction for size, eight members would score 12.5% worse.
    assert result["crps"] == pytest.approx(std / np.sqrt(np.pi), rel=noise)
    np.testing.assert_allclose(result["coverage"], result["level"], atol=noise / 2)
    assert result["rank_histogram"].sum() == cases
    np.testing.assert_allclose(result["rank_histogram"], cases / 9, rtol=3 * noise)
    assert result["innovation_variance_ratio"] == pytest.approx(1, abs=noise)
    assert result["innovation_rms"] == pytest.approx(np.sqrt(0.81 * std**2 + 2), rel=noise)
    assert abs(result["innovation_autocorrelation"]) < noise
    assert abs(result["innovation_bias"]) < 1.2 * noise
    assert result["log_likelihood"] == pytest.approx(float(run["log_likelihood"].sum()))


def test_errors_match_xarray_on_a_partial_shuffled_truth(exact):
    run, truth = exact
    part = truth.isel(time=slice(None, None, -3), slow=[7, 2, 30]).copy()
    part[4, 1] = part[9] = np.nan
    result = scores.score(run, part.T)
    error = run["mean"] - part
    assert result["truth_rows"] == 99
    assert result["rmse"] == pytest.approx(float(np.sqrt((error**2).mean("slow")).mean()))
    assert result["variable_rmse"].count() == 3
    pair = pd.DataFrame({"run": run["mean"][:, 2].to_series(), "truth": part[:, 1].to_series()})
    assert result["correlation"].sel(slow="x3") == pytest.approx(pair.corr().iloc[0, 1])
    rmse = np.sqrt((pair["run"] - pair["truth"]).pow(2).mean())
    assert result["variable_rmse"].sel(slow="x3") == pytest.approx(rmse)


def test_equal_weights_give_plain_ranks(exact):
    run, truth = exact
    ranks = (run["sample"] < truth).sum("member").values.ravel()
    np.testing.assert_array_equal(scores.score(run, truth)["rank_histogram"], np.bincount(ranks))


def test_members_without_weight_do_not_count(exact):
    run, truth = exact
    padded = run.pad(member=(0, 3))
    padded["sample_weight"] = padded["sample_weight"].fillna(0)
    result = scores.score(padded, truth)
    assert result["crps"] == pytest.approx(scores.score(run, truth)["crps"].item())
    np.testing.assert_allclose(result["rank_histogram"], 1000, atol=4 * np.sqrt(2 * 1000))


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.tuples(st.floats(-50, 50), st.floats(0.01, 1)), min_size=1, max_size=9))
def test_sample_crps_equals_the_sum_over_pairs(members):
    error, weight = np.array(members).T
    weight = weight / weight.sum()
    pairs = weight @ np.abs(error[:, None] - error) @ weight
    size = max(2, 1 / (weight @ weight))
    expected = weight @ np.abs(error) - pairs / 2 * size / (size - 1)
    found = statistics.sample_crps(error[None, :, None], weight[None])
    assert found.item() == pytest.approx(expected, abs=1e-9)


def test_a_collapsed_sample_scores_its_absolute_error():
    crps = statistics.sample_crps(np.array([[[2.0], [40.0]]]), np.array([[1 - 1e-12, 1e-12]]))
    assert crps.item() == pytest.approx(2)


def test_a_lazy_run_read_in_blocks_scores_the_same(exact, monkeypatch):
    run, truth = exact
    whole = scores.score(run, truth, skip=5)
    monkeypatch.setattr(scores, "_BLOCK_VALUES", 20_000)
    xr.testing.assert_identical(scores.score(run.chunk(time=70), truth, skip=5), whole)


def test_the_predictive_score_is_the_integral_that_defines_crps():
    run = kalman_run(np.array([[9.0, 1.0], [3.0, np.nan]]), variance=4.0)
    miss, std = run["innovation"][1, 0].item(), run["innovation_std"][1, 0].item()
    below = integrate.quad(lambda x: stats.norm.cdf(x / std) ** 2, -np.inf, miss)[0]
    above = integrate.quad(lambda x: stats.norm.sf(x / std) ** 2, miss, np.inf)[0]
    assert scores.predictive_score(run, skip=1) == pytest.approx((below + above) / 2)


def test_the_predictive_score_prefers_the_true_noise():
    _, observations = twin(200, 20)
    found = {q: scores.predictive_score(kalman_run(observations, noise=q)) for q in (0.2, 1, 5)}
    assert min(found, key=found.get) == 1


def test_autocorrelation_spans_gaps_and_stays_within_a_column():
    series = np.array([[1, np.nan], [np.nan, -2], [1, np.nan], [np.nan, -2]])
    assert statistics.autocorrelation(series) == pytest.approx(1)


def test_rounded_times_match_but_other_times_do_not(exact):
    run, truth = exact
    rounded = truth.assign_coords(time=truth["time"].round(3))
    xr.testing.assert_identical(scores.score(run, rounded), scores.score(run, truth))
    with pytest.raises(InputError, match="none of the scored times"):
        scores.score(run, truth.assign_coords(time=truth["time"] + 0.02))


def test_calendar_times_match_across_resolutions(exact):
    run, truth = exact
    days = pd.date_range("1999-01-01", periods=300).values
    dated = truth.assign_coords(time=days.astype("M8[s]"))
    result = scores.score(run.assign_coords(time=days.astype("M8[ns]")), dated)
    xr.testing.assert_identical(result, scores.score(run, truth))
    with pytest.raises(InputError, match="run's times are numbers"):
        scores.score(run, dated)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda truth: truth[:, :1].assign_coords(slow=["X1"]), "Did you mean 'x1'"),
        (lambda truth: truth[[0, 1, 1]].cumsum("time"), "time 0.125 twice"),
        (lambda truth: truth[:, [0, 0]], "'x1' twice"),
        (lambda truth: truth * np.nan, "missing"),
        (lambda truth: truth[:0], "no rows"),
        (lambda truth: truth[:, 0], "needs 'time' and 'slow'"),
    ],
)
def test_an_unusable_truth_is_refused(exact, spoil, message):
    with pytest.raises(InputError, match=message):
        scores.score(exact[0], spoil(exact[1]))


@pytest.mark.parametrize("skip", [-1, 300])
def test_a_skip_outside_the_run_is_refused(exact, skip):
    with pytest.raises(InputError, match="skip"):
        scores.score(exact[0], skip=skip)


def test_scores_that_have_no_meaning_are_absent_or_null(exact):
    run, truth = exact
    assert not {"rmse", "crps", "coverage", "correlation"} & set(scores.score(run))
    assert "observation_rmse" not in scores.score(run.assign_attrs(observes_state=0), truth)
    run = run.copy(deep=True)
    run["log_likelihood"][:] = np.nan
    run["log_likelihood"][3], run["observation"][3] = 0, np.nan
    assert score_tables.as_dict(scores.score(run))["log_likelihood"] is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [0, 1, 300])
def test_json_and_text_carry_the_scores(exact, rows):
    run, truth = exact
    result = scores.score(run.isel(time=slice(rows)), truth[:, :2])
    plain = json.loads(json.dumps(score_tables.as_dict(result), allow_nan=False))
    text = score_tables.as_text(result)
    assert plain["rows"] == rows
    assert plain["variable_rmse"]["x3"] is None
    assert plain["verdict"] in text.splitlines()[0]
    if rows:
        assert plain["rmse"] == result["rmse"]
        assert plain["coverage"]["0.95"] == result["coverage"].sel(level=0.95)
        assert f"{plain['rmse']:.4g}" in text


def moved(run, truth, origin):
    """The same run about another origin, its sample in single precision as older stores have it."""
    sample = (run["sample"].astype(float) + origin).astype(np.float32)
    return run.assign(mean=run["mean"] + origin, sample=sample), truth + origin


def test_a_sample_too_coarse_for_its_spread_gives_way_to_the_gaussian(exact, caplog):
    plain = scores.score(*moved(*exact, 100.0))
    assert not caplog.text
    far = scores.score(*moved(*exact, 5.4e8))
    assert "single precision" in caplog.text
    noise = 4 * np.sqrt(2 / (300 * 40))
    assert far["crps"] == pytest.approx(plain["crps"].item(), rel=noise)
    np.testing.assert_allclose(far["rank_histogram"], 300 * 40 / 9, rtol=3 * noise)


def test_the_gaussian_ranks_keep_the_sign_of_a_bias(exact):
    run, truth = moved(*exact, 5.4e8)
    assert scores.score(run, truth + 10)["rank_histogram"][-1] == truth.size


@pytest.mark.parametrize("value", [0.0, 0.1, 5.4e6 + 0.1])
def test_a_known_constant_scores_the_same_wherever_it_lies(exact, value):
    run, truth = exact
    last_digit = np.spacing(value) * np.random.default_rng(0).integers(-2, 3, truth.shape)
    sample = xr.full_like(run["sample"], value, float)
    run = run.assign(mean=0 * run["mean"] + value + last_digit, std=0 * run["std"], sample=sample)
    result = scores.score(run, 0 * truth + value)
    assert result["rmse"] == result["crps"] == 0
    assert (result["coverage"] == 1).all()
    assert result["correlation"].isnull().all()


@pytest.mark.parametrize("origin", [0.0, 5.4e8])
def test_an_error_beyond_the_spread_is_found_from_any_origin(exact, origin):
    run, truth = moved(*exact, origin)
    assert "too small" in scores.score(run, truth + 1).attrs["verdict"]
