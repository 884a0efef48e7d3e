"""When and where a problem is observed, and the values that one simulated truth gives there."""

import numpy as np

from tests.laws.problem import RING, Reading
from tests.laws.reference import Path

OUTLIER = 60.0


def observe(problem):
    """Give the problem its readings."""
    problem.readings = schedule(problem)
    made = [reading for reading in problem.readings if reading.time not in problem.blank_times]
    path = Path(problem)
    predicted = path.predicted(made)
    random = np.random.default_rng([problem.seed, 0])
    truth = predicted[0] + random.normal(size=len(predicted) - 1) @ predicted[1:]
    errors = np.linalg.cholesky(path.error_covariance(made)) @ random.normal(size=len(made))
    for reading, value in zip(made, truth + errors, strict=True):
        reading.value = possible_value(problem, value)

    if problem.has_outlier:
        made[1].value += OUTLIER
        made[1].is_outlier = True
    if problem.has_limit:
        for reading in (made[0], last_of_u(made)):
            reading.value += 1.0
            reading.is_limit = True


def schedule(problem):
    """Each row reads `u` twice and every other quantity once, at places that move on."""
    readings = []
    for row, time in enumerate(problem.times):
        if time in problem.blank_times:
            readings.append(Reading(time, "u"))
            continue
        if problem.window:
            for quantity in problem.quantities:
                readings.append(placed(problem, time - 0.5, quantity.name, row + 2))
        if problem.window and not problem.accumulates:
            # Between two steps, where a total could not end.
            readings.append(placed(problem, time - 0.25, problem.quantities[-1].name, row))
        readings.append(placed(problem, time, "u", row + 1))
        for quantity in problem.quantities:
            readings.append(placed(problem, time, quantity.name, row))
    if problem.mean_over:
        give_spans(problem, readings)
    return readings


def give_spans(problem, readings):
    """Instants, means within a row, and means that overlap. Each begins at a step."""
    of_u = [reading for reading in readings if reading.quantity == "u"]
    for turn, reading in enumerate(of_u):
        reading.span = [1.0, 0.0, np.nan, np.nan][turn % 4]
        if problem.span_of(reading) > reading.time or reading.time % problem.step:
            reading.span = reading.time % 1.0


def placed(problem, time, name, turn):
    site = float(turn % RING)
    if not problem.has_fields:
        return Reading(time, name, site=site)
    if not problem.is_scattered:
        return Reading(time, name, ring=turn % 2, site=site)
    # The last site's readings lie across the seam of the longitudes.
    return Reading(time, name, ring=0.25 + 0.5 * (turn % 2), site=site + 0.2 * site)


def possible_value(problem, value):
    if problem.has_counts:
        return max(np.round(value), 0.0)
    if problem.error == "lognormal":
        return max(value, 0.1)
    return value


def last_of_u(readings):
    return [reading for reading in readings if reading.quantity == "u"][-1]
