"""The verdict stays quiet on calibrated runs and names each fault that is planted."""

import json
import subprocess
import sys

import dask
import dask.array
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_hhpf.diagnostics.health import assess
from tests.support.reference_runs import as_truth, kalman_run, particle_run, twin


def only_finding(health, level):
    assert health.level == level, health
    (finding,) = health.findings
    return finding


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    rows=st.sampled_from([1, 2, 5, 12, 40, 300]),
    variables=st.sampled_from([1, 2, 3, 50]),
    memory=st.sampled_from([0.0, 0.9, 1.0]),
    prior=st.sampled_from([1.0, 1e7]),
    missing=st.sampled_from([0.0, 0.6]),
    seed=st.integers(0, 10_000),
)
def test_the_exact_filter_has_no_findings(rows, variables, memory, prior, missing, seed):
    signal, observations = twin(rows, variables, seed=seed, memory=memory)
    observations[np.random.default_rng(seed + 1).random(signal.shape) < missing] = np.nan
    health = assess(kalman_run(observations, memory=memory, prior=prior), as_truth(signal))
    assert health.findings == ()
    assert health.level == ("healthy" if rows >= 8 else "unknown")


@pytest.mark.parametrize("degrees_of_freedom", [None, 1, 3])
def test_a_sound_particle_filter_has_no_findings(degrees_of_freedom):
    signal, observations = twin(300, degrees_of_freedom=degrees_of_freedom)
    run = particle_run(observations, particles=300, degrees_of_freedom=degrees_of_freedom)
    assert assess(run, as_truth(signal)).level == "healthy"


def test_a_collapse_in_the_first_row_alone_is_reported_unless_skipped():
    run = particle_run(twin(10)[1], prior=1e5)
    assert "collapsed in 1 row, at time 0.0625" in only_finding(assess(run), "warning")
    assert assess(run, skip=1).findings == ()


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_an_old_store_whose_inflation_fed_on_itself(unit):
    _, observations = twin(300, 3)
    observations[:, 1:] = np.nan
    run = kalman_run(observations, memory=0.99, inflation=1.03)
    run["std"][:, 2] *= unit
    finding = only_finding(assess(run), "warning")
    assert "'x2'" in finding
    assert "'x3'" in finding
    assert ": lower filter.inflation to 1," in finding
    assert assess(kalman_run(observations, memory=0.99)).findings == ()


@pytest.mark.parametrize("outage", [0, 100, 150, 200, 280])
def test_a_random_walk_may_spread_for_as_long_as_its_sensor_is_out(outage):
    _, observations = twin(300, 2, memory=1.0)
    observations[outage:, 1] = np.nan
    assert assess(kalman_run(observations, memory=1.0, prior=1e-9)).findings == ()


def test_cautions_are_findings_word_for_word():
    cautions = ["The step is too long: shorten it.", "The numbers are too coarse: use float64."]
    health = assess(kalman_run(twin(50)[1]).assign_attrs(cautions=json.dumps(cautions)))
    assert (health.level, list(health.findings)) == ("warning", cautions)


def test_repeated_times_change_nothing():
    _, observations = twin(120, 2)
    observations[:, 1] = np.nan
    for memory, level in [(0.9, "healthy"), (1.05, "warning")]:
        run = kalman_run(observations, memory=memory)
        assert assess(run.assign_coords(time=np.arange(120) // 3)).level == level


@pytest.mark.parametrize("origin", [0.0, 5.4e9])
def test_a_wrong_spread_shows_far_from_the_origin_and_an_exact_variable_does_not(origin):
    signal, observations = twin(200, 2)
    run = kalman_run(observations)
    signal[:, 1] = np.arange(200.0)
    run["mean"][:, 1], run["std"][:, 1] = signal[:, 1] * (1 + 1e-12), 0.0
    run["mean"] += origin
    assert assess(run, as_truth(signal + origin)).findings == ()
    run["std"] /= 2
    assert "uncertainty is too small" in assess(run, as_truth(signal + origin)).verdict


def test_frequent_outliers_among_many_sensors_are_not_lapses():
    _, observations = twin(200, 36)
    generator = np.random.default_rng(5)
    observations += (generator.random((200, 36)) < 0.01) * generator.normal(0, 40, (200, 36))
    assert "blank the value" in only_finding(assess(kalman_run(observations)), "warning")


def test_variables_that_err_together_count_once():
    for seed in range(20):
        signal, observations = (np.repeat(part, 100, axis=1) for part in twin(10, seed=seed))
        assert assess(kalman_run(observations), as_truth(signal)).findings == ()


def test_a_collapsed_filter_that_still_tracks_is_a_warning():
    signal, observations = twin(200, 36)
    run = particle_run(observations, particles=100, optimal=True)
    assert np.sqrt(((run["mean"].values - signal) ** 2).mean()) < 0.9
    finding = only_finding(assess(run), "warning")
    assert "collapsed" in finding
    assert 'filter.method = "local"' in finding
    assert "uncertainty is too small" in assess(run, as_truth(signal)).verdict


def test_a_collapse_is_seen_between_empty_rows_and_cured_by_method():
    run = kalman_run(twin(60, 5)[1], members=40)
    run["innovation"][np.arange(60) % 4 > 0] = np.nan
    run["ess"][::4] = 1.5
    assert assess(run).level == "healthy"  # a Kalman filter has no weights
    run.attrs["configuration"] = json.dumps({"filter": {"method": "local", "particles": 40}})
    assert "filter.half_width" in only_finding(assess(run), "warning")


@pytest.mark.parametrize("variables", [1, 36])
@pytest.mark.parametrize("start", [0, 380])
def test_a_lost_signal_is_dated(variables, start):
    _, observations = twin(400, variables)
    run = kalman_run(observations)
    run["innovation"][start:] += 8
    health = assess(run)
    assert "filter.inflation" in only_finding(health, "lost")
    dated = float(health.verdict.split("from time ")[1].split()[0])
    assert dated == pytest.approx(run["time"].values[start], abs=3 * 0.0625)


def test_a_filter_that_ignores_its_observations_is_lost():
    _, observations = twin(200, 10)
    assert assess(kalman_run(observations, noise=1e-4)).level == "lost"


def test_a_recovery_is_a_warning_and_a_spin_up_is_nothing():
    run = kalman_run(twin(400, 20)[1])
    run["innovation"][:30] += 7
    assert assess(run).findings == ()
    run["innovation"][160:200] += 7
    assert "from time 10.0625 to 12.5," in only_finding(assess(run), "warning")
    assert assess(run, skip=200).findings == ()


def test_a_spin_up_does_not_hide_a_shorter_loss():
    run = kalman_run(twin(400, 20)[1])
    run["innovation"][:60] += 7
    run["innovation"][160:190] += 7
    assert "from time 10.0625 to 11.875," in only_finding(assess(run), "warning")


def test_an_outlier_is_named_and_is_not_a_lost_signal():
    _, observations = twin(100, 3)
    observations[47, 1] = 1000
    finding = only_finding(assess(kalman_run(observations)), "warning")
    assert "'x2' at time 3 " in finding
    assert "student-t" in finding


def test_one_bad_sensor_among_many_is_named():
    run = kalman_run(twin(100, 30)[1])
    run["innovation"][:, 12] += 5
    assert "'x13'" in only_finding(assess(run), "warning")


@pytest.mark.parametrize(("scale", "word"), [(0.35, "overconfident"), (9, "underconfident")])
def test_wrong_noise_shows_without_a_truth(scale, word):
    run = kalman_run(twin(200, 10)[1], noise=scale, variance=scale, prior=scale)
    assert word in assess(run).verdict


@pytest.mark.parametrize(("scale", "words"), [(0, "small"), (0.5, "small"), (3, "large")])
def test_a_wrong_spread_shows_against_the_truth(scale, words):
    signal, observations = twin(200, 3)
    run = kalman_run(observations)
    run["std"] *= scale
    assert assess(run).level == "healthy"
    assert f"uncertainty is too {words}" in assess(run, as_truth(signal)).verdict


def test_dead_particles_count_even_in_skipped_rows():
    run = kalman_run(twin(50)[1])
    run["dead"][[3, 9]] = [1, 4]
    finding = only_finding(assess(run, skip=20), "warning")
    assert "4 particles" in finding
    assert "2 rows, first at time 0.25" in finding


def test_only_frequent_fall_back_is_a_finding():
    run = kalman_run(twin(50)[1])
    run["out_of_range"][:3] = 16
    assert assess(run).findings == ()
    run["out_of_range"][:] = 8
    assert "50% of the particles" in only_finding(assess(run), "warning")


def test_a_run_without_evidence_or_with_an_error_is_not_healthy():
    run = kalman_run(twin(50)[1])
    assert assess(run.isel(time=slice(0))).level == "unknown"
    assert assess(kalman_run(np.full((50, 1), np.nan))).level == "unknown"
    assert assess(run.assign_attrs(status="failed")).level == "failed"


def test_the_sample_is_never_read():
    signal, observations = twin(50)
    run = kalman_run(observations)
    unreadable = dask.array.from_delayed(dask.delayed(int)("no"), run["sample"].shape, float)
    run["sample"] = (run["sample"].dims, unreadable)
    assert assess(run, as_truth(signal)).level == "healthy"


def test_scores_and_health_do_not_import_matplotlib():
    code = "import sys, dask_hhpf.diagnostics.scores; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("bias", [1, 3, 30])
def test_a_lasting_bias_shows_against_the_truth(bias):
    signal, observations = twin(300, 40)
    assert "too small" in assess(kalman_run(observations), as_truth(signal) + bias).verdict
