"""A run's results in the problem's own terms, and their comparison."""

import numpy as np

ROUNDING = 1e-7  # In the problem's units, where spreads are near 1.
CLOSURE_ERROR = 0.03  # A twentieth of the prior's spread.
PLAIN = ("log_likelihood", "ess", "parameter_mean", "parameter_std", "inflation", "misfit")


def results_of(experiment, run):
    """Arrays by name, each with a row for each of the run's."""
    layout = experiment.layout
    prefix = "u_" if experiment.problem.has_fields else ""
    results = {"time": experiment.labels.read_times(run["time"].values)}
    for kind in ("", "smoothed_"):
        if f"{prefix}{kind}mean" in run:
            results[f"{kind}mean"] = layout.read(layout.flat_result(run, f"{kind}mean"))
            results[f"{kind}std"] = layout.read_differences(layout.flat_result(run, f"{kind}std"))
    for name in PLAIN:
        if name in run:
            results[name] = run[name].values.copy()
    return results


def rows_at(results, times):
    chosen = np.isin(results["time"], times)
    assert chosen.sum() == len(times), f"rows at {results['time']}, and not at all of {times}"
    return {name: values[chosen] for name, values in results.items()}


def without(results, *names):
    return {name: values for name, values in results.items() if name not in names}


def differences(problem, name, found, expected):
    """Angles go the short way round. A NaN matches only a NaN, and never in an estimate."""
    difference = found - expected
    if name in ("mean", "smoothed_mean"):
        periods = problem.per_variable("period")
        difference -= periods * np.round(difference / np.where(periods > 0, periods, np.inf))
    if name in ("log_likelihood", "misfit"):
        difference[np.isnan(found) & np.isnan(expected)] = 0.0
    return np.abs(difference)


def faults(problem, found, expected, tolerance):
    """How the results differ. `tolerance` is one number, or for each a number or an array."""
    for name, wanted in expected.items():
        if name not in found or found[name].shape != wanted.shape:
            yield f"there is no {name} of shape {wanted.shape}"
            continue
        allowed = tolerance[name] if isinstance(tolerance, dict) else tolerance
        difference = differences(problem, name, found[name], wanted)
        is_wrong = ~(difference <= allowed)
        if is_wrong.any():
            first = np.argwhere(is_wrong)[0][0]
            yield f"{name} is off by up to {difference[is_wrong].max():.2g}, from index {first}"


def assert_same(problem, found, expected, tolerance=ROUNDING):
    message = "; ".join(faults(problem, found, expected, tolerance))
    assert not message, message
