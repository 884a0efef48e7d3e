"""On a linear Gaussian problem, the filter, smoother, likelihood and forecasts are Kalman's."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import special

import dask_hhpf as hh
from tests.laws.cases import DELICATE_CASES, REFUSED, covering
from tests.laws.equations import members
from tests.laws.experiment import Experiment
from tests.laws.features import FEATURES
from tests.laws.labels import Labels
from tests.laws.problem import Problem
from tests.laws.readings import observe
from tests.laws.reference import Kalman, Path
from tests.laws.results import ROUNDING, assert_same, results_of
from tests.laws.runs import noise_free

SQUARE_ROOT_FILTERS = ["square-root", "letkf", "ienks", "es-mda"]
PARTICLES = {"Direct": 20_000, "Optimal": 20_000, "Control": 20_000, "EnKF": 5000, "LETKF": 5000}
PARTICLES["IEnKS"] = 5000
# Five standard errors of a sample, doubled for what earlier rows and resampling add.
STANDARD_ERRORS = 5 * 2


def keeps_kalman(feature):
    problem = Problem()
    feature(problem)
    return not problem.why_not_kalman


LINEAR_VALUES = {
    name: [value for value, feature in values.items() if keeps_kalman(feature)]
    for name, values in FEATURES.items()
}
LEFT_OUT = [
    *REFUSED,
    # It leaves the fast variables as they are, which is documented as approximate.
    {"filter": ["letkf"], "dynamics": ["full"]},
    {"filter": ["ienks"], "dynamics": ["full"], "fields": ["yes"]},
    # So few members are tapered by their correlations, and these errors allow no half-width.
    {"filter": ["es-mda"], "motion": ["program"], "error": ["correlated"]},
    # Thousands of processes take too long. The square-root filters are exact with a few.
    {"motion": ["program"], "filter": ["direct", "optimal", "control", "enkf"]},
    # A likelihood is not told the length of an increment, so it is Gaussian with another variance.
    {"error": ["own-likelihood"], "increments": ["yes"]},
]
LINEAR_CASES = covering(LINEAR_VALUES, LEFT_OUT) + DELICATE_CASES


def can_sample(case):
    """The rows of es-mda are Kalman's only without noise."""
    return case.chosen["motion"] != "program" and case.chosen["filter"] != "es-mda"


def is_square_root(case):
    return case.chosen["filter"] in SQUARE_ROOT_FILTERS


@pytest.mark.parametrize("case", [case for case in LINEAR_CASES if can_sample(case)], ids=str)
def test_a_large_ensemble_is_kalmans_within_sampling_error(case):
    problem = case.problem()
    problem.particles = PARTICLES[problem.filter]
    problem.error_variance = 2.0  # Sharper readings would leave few effective particles.
    observe(problem)
    compare_with_kalman(problem, is_exact=False)


@pytest.mark.parametrize("case", [case for case in LINEAR_CASES if is_square_root(case)], ids=str)
def test_a_square_root_filter_without_noise_is_kalmans_to_rounding(case):
    compare_with_kalman(noise_free(case.problem()), is_exact=True)


def compare_with_kalman(problem, is_exact):
    is_localized = problem.filter == "LETKF"
    if problem.filter == "IEnKS":
        is_localized = is_exact and problem.has_fields and not problem.error_correlation
    if is_localized:
        problem.filter_settings |= {"half_width": 1e10, "inflation": 1.0}
    if problem.uses_whole_series and problem.motion == "program":
        problem.filter_settings["half_width"] = 1e10
    elif problem.uses_whole_series:
        problem.particles = 2 * problem.size + 1  # So many need no tapers.
    # Far from zero, as in kelvins, nothing can pass for a reading by being small.
    experiment = Experiment(problem, replace(Labels.usual(problem), origin=283.0))
    run = experiment.run()
    found = results_of(experiment, run)

    # After a lead, a localized filter's target subtracts an estimate of what chance gives.
    lead = 0.0 if "half_width" in problem.filter_settings and is_exact else 1.0
    read_at = problem.times[-1] + 1.0
    path = Path(problem, [read_at, read_at + lead], members(problem) if is_exact else None)
    kalman = Kalman(path)

    error = 0.0
    if not is_exact:
        error = STANDARD_ERRORS / np.sqrt(found["ess"].min())
        assert error < 0.35, "the weights collapsed on readings that the model explains"
    expected = {"log_likelihood": kalman.log_likelihoods(each_alone=is_localized)}
    tolerance = {"log_likelihood": error + ROUNDING}
    expected["mean"], expected["std"] = kalman.estimates()
    if problem.uses_whole_series:
        expected["log_likelihood"][:] = np.nan
        expected["mean"], expected["std"] = kalman.estimates(lag=len(problem.times))
    tolerance |= moment_tolerances("", expected["std"], error)
    if lag := problem.options.get("lag"):
        expected["smoothed_mean"], expected["smoothed_std"] = kalman.estimates(lag)
        past_error = max(error, 0.0 if is_exact else 5 / np.sqrt(run["ancestors"].min().item()))
        tolerance |= moment_tolerances("smoothed_", expected["smoothed_std"], past_error)
    assert_same(problem, found, expected, tolerance)
    if is_exact:
        compare_paths(experiment, kalman)
    if not (problem.has_fields or problem.has_increments or problem.uses_whole_series):
        compare_predicted_means(experiment, run, kalman, error)

    target = hh.target(
        run, experiment.sensor(), after=1.0, lead=lead, model=experiment.model(), scheduler="sync"
    )
    gains, variance = kalman.gains(read_at, read_at + lead)
    found = {
        "gain": experiment.layout.flat_result(target, "gain", "observed"),
        "variance": target["variance"].values[None],
    }
    # A gain is a sum of squared covariances, each of which has its sampling error.
    tolerance = {
        "gain": error * np.sqrt(gains * variance) + error**2 * variance / 10 + ROUNDING,
        "variance": error * variance + ROUNDING,
    }
    assert_same(problem, found, {"gain": gains, "variance": np.array([variance])}, tolerance)
    if not (problem.is_scattered or problem.has_increments):
        compare_later_readings(experiment, run, kalman.later_readings(read_at), error)


def compare_paths(experiment, kalman):
    problem = experiment.problem
    found = results_of(experiment, experiment.paths(problem.particles))
    mean, std = kalman.estimates(lag=len(problem.times))
    assert_same(problem, found, {"mean": mean, "std": std})


def compare_predicted_means(experiment, run, kalman, error):
    layout = experiment.layout
    found = layout.flat_result(run, "predicted_mean", "observed") - layout.origins
    mean, std = kalman.predicted_means()
    np.testing.assert_array_equal(np.isnan(found), np.isnan(mean))
    found, mean = ({"mean": np.nan_to_num(values)} for values in (found, mean))
    # The mean of an angle is taken on the circle.
    bend = 1e-3 * (experiment.problem.per_variable("period") > 0)
    assert_same(experiment.problem, found, mean, {"mean": error * std + bend + ROUNDING})


def compare_later_readings(experiment, run, exact, error):
    """The median, and the quantile one standard deviation above it."""
    levels = 0.5, special.ndtr(1.0)
    given = {"model": experiment.model()}
    if experiment.problem.mean_over:  # Or else the readings' last spans would go on.
        given["sensor"] = experiment.sensor()
    forecast = hh.forecast(run, 1.0, interval=1.0, quantiles=levels, scheduler="sync", **given)
    bands = forecast["predicted_quantiles"].isel(time=0)
    found = xr.Dataset({"mean": forecast["predicted_mean"][0], "width": bands[1] - bands[0]})
    layout = experiment.layout
    mean = layout.flat_result(found, "mean", "observed") - layout.origins
    if experiment.problem.error != "own-likelihood":  # Its mean is that of its draws.
        tolerance = error * exact.std + ROUNDING
        assert_same(experiment.problem, {"mean": mean[None]}, {"mean": exact.mean[None]}, tolerance)
    if error:  # A few members have no such quantiles. Those of 16,384 draws err by 1.5%.
        width = layout.flat_result(found, "width", "observed")
        np.testing.assert_allclose(width, exact.std, rtol=error + 0.08)


def moment_tolerances(kind, std, error):
    return {
        f"{kind}mean": error * std + ROUNDING,
        f"{kind}std": error * std / np.sqrt(2) + ROUNDING,
    }
