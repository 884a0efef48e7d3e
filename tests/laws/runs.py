"""The runs of a case that several laws compare with. Each is made once."""

import copy
from functools import lru_cache

import dask_hhpf as hh
from tests.laws.experiment import IN_PROCESS, Experiment
from tests.laws.problem import LEVEL, Quantity
from tests.laws.results import results_of

LEAD = 2.0
KEPT_RUNS = 256  # More than the covering set has cases, and a bound for the benchmark.


@lru_cache(KEPT_RUNS)
def experiment_of(case):
    return Experiment(case.problem())


@lru_cache(KEPT_RUNS)
def unbroken(case):
    """The results of the run on all rows."""
    experiment = experiment_of(case)
    return results_of(experiment, experiment.run())


@lru_cache(KEPT_RUNS)
def first_part(case):
    """The run itself, on the rows up to the cut."""
    experiment = experiment_of(case)
    return experiment.run(experiment.observations(until=experiment.problem.cut))


@lru_cache(KEPT_RUNS)
def forecast_after_the_cut(case):
    experiment = experiment_of(case)
    return forecast_of(experiment, first_part(case), experiment.model())


def forecast_of(experiment, run, model=None):
    forecast = hh.forecast(run, LEAD, interval=1.0, model=model, **IN_PROCESS)
    results = results_of(experiment, forecast)
    return {name: results[name] for name in ("time", "mean", "std")}


def results_for(problem, labels=None):
    experiment = Experiment(problem, labels)
    return results_of(experiment, experiment.run())


def noise_free(problem):
    """A copy with given members, in which nothing is drawn for a variable or a reading.

    Draws follow the row's number and the variable's, so only such a problem can be compared to
    rounding with one that has another row or another order.
    """
    problem = copy.deepcopy(problem)
    problem.prior = "members"
    for quantity in problem.quantities:
        quantity.noise = 0.0
        quantity.is_whole = False  # Rounding draws too.
    if problem.fast:
        problem.fast.noise = 0.0
        problem.fast.variance = 0.0
    if "fluctuations" in getattr(hh, problem.dynamics).model_fields:
        problem.dynamics_settings["fluctuations"] = False
    if problem.draws:
        problem.draws = 0.0
    if problem.filter == "EnKF":
        problem.filter_settings["update"] = "square-root"
    if problem.filter == "IEnKS":
        problem.filter_settings["rotate"] = False
    if "jitter" in getattr(hh, problem.filter).model_fields:
        problem.filter_settings["jitter"] = 0.0
    return problem


def quiet_problem(case):
    """The case without noise, and with a known constant `other` that affects nothing.

    The last row reads no total or increment, since a row put in before it would end those.
    """
    problem = noise_free(case.problem())
    problem.quantities.append(Quantity("other", LEVEL, variance=0.0, noise=0.0))
    for reading in problem.readings:
        is_sum = problem.has_increments or problem.quantity(reading.quantity).accumulates
        if is_sum and problem.row_time(reading) == problem.times[-1]:
            reading.value = float("nan")
            reading.is_limit = False
    return problem


@lru_cache(KEPT_RUNS)
def quiet(case):
    return results_for(quiet_problem(case))
