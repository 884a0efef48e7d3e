"""The exact answer to a linear Gaussian problem, in plain NumPy.

Every state and reading is a linear function of independent standard normal numbers. Conditioning
their joint law gives what Kalman's filter and smoother give, with no recursion to get wrong.

A random vector is an array whose first row is its mean. Each further row is its response to one
of the normal numbers, so the covariance is `rows[1:].T @ rows[1:]`.
"""

from itertools import compress, product
from typing import NamedTuple

import numpy as np

from tests.laws.equations import Equations, place_weights, sensor_matrix
from tests.laws.problem import (
    BURST_TIMES,
    BURSTS,
    EPSILON,
    MICRO_STEP,
    RAIN,
    RAIN_BY_SITE,
    RAIN_TIMES,
    RING,
    Reading,
)


class Moments(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def std(self):
        return np.sqrt(np.diag(self.covariance).clip(0))


def padded(vector, length):
    """The same random vector, with no response to the normal numbers that came later."""
    return np.pad(vector, [(0, length - len(vector)), (0, 0)])


def joined(vectors):
    length = max(map(len, vectors))
    return np.hstack([padded(vector, length) for vector in vectors])


def with_noise(vector, variances):
    return np.vstack([vector, np.diag(np.sqrt(variances))[variances > 0]])


def mapped(vector, affine):
    """The image of a random vector under an affine function of rows."""
    image = affine(vector)
    image[1:] -= affine(np.zeros_like(vector[:1]))
    return image


def runge_kutta(slope, state, time, step):
    """`slope` is given its time, and the part of the step that its weight stands for."""
    middle = time + step / 2, (time + step / 6, time + 5 * step / 6)
    first = slope(state, time, (time, time + step / 6))
    second = slope(state + step / 2 * first, *middle)
    third = slope(state + step / 2 * second, *middle)
    fourth = slope(state + step * third, time + step, (time + 5 * step / 6, time + step))
    return state + step / 6 * (first + 2 * second + 2 * third + fourth)


def mean_of_bursts(start, stop):
    fallen = np.concatenate([[0.0], np.cumsum(BURSTS[:-1] * np.diff(BURST_TIMES))])
    return np.diff(np.interp([start, stop], BURST_TIMES, fallen)).item() / (stop - start)


class Path:
    """The state after every step, before any observation is known.

    Totals and increments start again at each time of a reading, and at the `later_rows`. `members`
    replace the prior by a Gaussian with their mean and covariance.
    """

    def __init__(self, problem, later_rows=(), members=None):
        self.problem = problem
        self.equations = Equations(problem)
        self.is_slow = np.arange(self.equations.size) < problem.size
        self.step = MICRO_STEP if problem.fast and problem.motion == "drift" else problem.step
        self.ends = sorted({0.0, *(reading.time for reading in problem.readings), *later_rows})

        is_total = np.zeros(self.equations.size, bool)
        is_total[self.is_slow] = problem.per_variable("accumulates")
        state = self._prior(members)
        self.states = {0.0: state[:, self.is_slow]}
        has_span = np.zeros(self.equations.size, bool)
        has_span[self.is_slow] = problem.per_variable("span") > 0
        steps_in_span = round(problem.per_variable("span").max() / self.step)
        # What each step has added to the totals over a span. The prior's came about evenly.
        added = [state * has_span / steps_in_span for _ in range(steps_in_span)]
        for time in np.arange(0.0, self.ends[-1], self.step):
            if time in self.ends[1:]:
                state = np.where(is_total, 0.0, state)
            before = state
            state = self._advance(state, time)
            added.append((state - padded(before, len(state))) * has_span)
            state = state - padded(added.pop(0), len(state))
            self.states[time + self.step] = state[:, self.is_slow]

    def state(self, time):
        """The slow variables, interpolated between two steps."""
        before = self.step * np.floor(time / self.step)
        if before == time:
            return self.states[time]
        after = self.states[before + self.step]
        share = (time - before) / self.step
        return (1 - share) * padded(self.states[before], len(after)) + share * after

    def interval(self, time):
        """The time since the row before."""
        return time - self.ends[self.ends.index(time) - 1]

    def mean(self, time, span):
        """Of the slow variables. A drift's are linear between steps, and a map's are held."""
        edges = np.union1d([time - span, time], [t for t in self.states if time - span < t < time])
        middles = (edges[1:] + edges[:-1]) / 2
        if self.problem.motion != "drift":
            middles = self.step * np.ceil(middles / self.step)
        states = [self.state(middle) for middle in middles]
        states = [padded(state, len(states[-1])) for state in states]
        return np.tensordot(np.diff(edges) / span, states, 1)

    def planned(self, time):
        """What the sensor gives for every output, each with the sensor's span."""
        outputs = self.outputs(time)
        if self.problem.mean_over:
            of_u = self.problem.span("u")
            outputs[:, of_u] = self.outputs(time, self.problem.mean_over)[:, of_u]
        return outputs

    def outputs(self, time, span=0.0):
        """What the sensor gives without error."""
        state = self.mean(time, span) if span else self.state(time)
        if self.problem.has_increments:
            steps = np.arange(time, time - self.interval(time), -self.step)
            state = self.step * sum(padded(self.states[end], len(state)) for end in steps)
        return state @ sensor_matrix(self.problem).T

    def error_variance(self, time):
        if self.problem.has_increments:
            return self.problem.error_variance * self.interval(time)
        return self.problem.error_variance

    def predicted(self, readings):
        """The readings without their errors, as one random vector."""
        columns = [
            self.outputs(reading.time, self.problem.span_of(reading))
            @ place_weights(self.problem, reading)[:, None]
            for reading in readings
        ]
        return joined(columns)

    def error_covariance(self, readings):
        times = np.array([reading.time for reading in readings])
        correlation = self.problem.error_correlation * (times[:, None] == times)
        np.fill_diagonal(correlation, 1.0)
        return correlation * [self.error_variance(time) for time in times]

    def _prior(self, members):
        mean = self._per_state("mean")
        variance = self._per_state("variance")
        if members is None:
            return with_noise(mean[None], variance)
        mean[self.is_slow] = members.mean(axis=0)
        anomalies = np.zeros((len(members), len(mean)))
        anomalies[:, self.is_slow] = (members - members.mean(axis=0)) / np.sqrt(len(members) - 1)
        return with_noise(np.vstack([mean, anomalies]), variance * ~self.is_slow)

    def _per_state(self, attribute):
        values = self.problem.per_variable(attribute)
        if self.problem.fast:
            fast = np.full(self.problem.sites, getattr(self.problem.fast, attribute))
            return np.concatenate([values, fast])
        return values

    def _slope(self, state, time, part):
        rain = np.interp(time, RAIN_TIMES, RAIN)
        if self.problem.has_bursts:
            rain = mean_of_bursts(*part)
        if self.problem.rain_dimension == "site":
            rain = rain * np.resize(RAIN_BY_SITE[: self.problem.sites], (1, self.equations.size))
        known = {"t": time, "rain": rain, **self.problem.parameters}
        return self.equations.tendency(state, known) / np.where(self.is_slow, 1.0, EPSILON)

    def _advance(self, state, time):
        noise = self._per_state("noise") / np.where(self.is_slow, 1.0, EPSILON)
        if self.problem.motion == "drift":
            state = mapped(state, lambda rows: runge_kutta(self._slope, rows, time, self.step))
            return with_noise(state, noise * self.step)

        if self.problem.fast:
            state = self._catch_up(state, time, noise * ~self.is_slow)
        whole = time, time + self.step
        state = mapped(
            state, lambda rows: rows + self.step * self._slope(rows, time, whole) * self.is_slow
        )
        variances = noise * self.step * self.is_slow
        if self.problem.draws:
            variances[self.problem.span("u")] += self.problem.draws**2
        return with_noise(state, variances)

    def _catch_up(self, state, time, noise):
        """Before a slow step, the fast scale covers its span with the slow one frozen."""

        def slope(rows, time, part):
            return self._slope(rows, time, part) * ~self.is_slow

        for _ in range(round(self.step / MICRO_STEP)):
            state = mapped(state, lambda rows: runge_kutta(slope, rows, time, MICRO_STEP))
            state = with_noise(state, noise * MICRO_STEP)
        return state


class Kalman:
    """The path given the problem's readings. Blanks and outliers count as missing."""

    def __init__(self, path):
        self.path = path
        self.problem = path.problem
        self.readings = [
            reading
            for reading in self.problem.readings
            if not np.isnan(reading.value) and not reading.is_outlier
        ]

    def given(self, vector, until):
        """The moments of a random vector, given the rows up to a time."""
        known = [reading for reading in self.readings if self.problem.row_time(reading) <= until]
        if not known:
            return Moments(vector[0], vector[1:].T @ vector[1:])
        both = joined([vector, self.path.predicted(known)])
        wanted, predicted = np.hsplit(both, [vector.shape[1]])
        spread = predicted[1:].T @ predicted[1:] + self.path.error_covariance(known)
        cross = predicted[1:].T @ wanted[1:]
        gain = np.linalg.solve(spread, cross).T
        innovation = [reading.value for reading in known] - predicted[0]
        return Moments(wanted[0] + gain @ innovation, wanted[1:].T @ wanted[1:] - gain @ cross)

    def estimates(self, lag=0):
        """Each row's mean and standard deviation, given `lag` more rows."""
        times = self.problem.times
        rows = [
            self.given(self.path.state(time), until=times[min(row + lag, len(times) - 1)])
            for row, time in enumerate(times)
        ]
        return np.array([row.mean for row in rows]), np.array([row.std for row in rows])

    def log_likelihoods(self, each_alone=False):
        """Of each row given the earlier ones; `each_alone` leaves out their correlations."""
        found = np.zeros(len(self.problem.times))
        before = 0.0
        for row, time in enumerate(self.problem.times):
            now = [reading for reading in self.readings if self.problem.row_time(reading) == time]
            if now:
                forecast = self.given(self.path.predicted(now), until=before)
                spread = forecast.covariance + self.path.error_covariance(now)
                if each_alone:
                    spread = np.diag(np.diag(spread))
                innovation = [reading.value for reading in now] - forecast.mean
                distance = innovation @ np.linalg.solve(spread, innovation)
                found[row] = -(distance + np.linalg.slogdet(2 * np.pi * spread).logabsdet) / 2
            before = time
        return found

    def predicted_means(self):
        """Each row's forecast of every output, read or not, and its standard deviation."""
        problem = self.problem
        rows = []
        for before, time in zip([0.0, *problem.times], problem.times, strict=False):
            own = {
                (reading.quantity, reading.site): reading.span
                for reading in problem.readings
                if reading.time == time and not np.isnan(reading.value)
            }
            readings = [
                Reading(time, each.name, site=site, span=own.get((each.name, site), np.nan))
                for each in problem.quantities
                for site in range(RING)
            ]
            is_early = np.array([problem.span_of(reading) > time for reading in readings])
            for reading in compress(readings, is_early):
                reading.span = 0.0
            found = self.given(self.path.predicted(readings), until=before)
            rows.append((np.where(is_early, np.nan, found.mean), found.std))
        return np.array(rows).transpose(1, 0, 2)

    def later_readings(self, time):
        """The moments of a reading of every output, with its error."""
        exact = self.given(self.path.planned(time), until=self.problem.times[-1])
        error = self.path.error_variance(time) * np.eye(len(exact.mean))
        return Moments(exact.mean, exact.covariance + error)

    def gains(self, read_at, judged_at):
        """How much reading each output would cut the state's summed variance, and that sum."""
        size = self.problem.size
        cells = product(self.problem.quantities, range(self.problem.rings), range(RING))
        everywhere = [Reading(read_at, quantity.name, *place) for quantity, *place in cells]
        both = joined([self.path.predicted(everywhere), self.path.state(judged_at)])
        covariance = self.given(both, until=self.problem.times[-1]).covariance
        spread = np.diag(covariance)[:size] + self.path.error_variance(read_at)
        gains = np.sum(covariance[:size, size:] ** 2, axis=1) / spread
        return gains, np.trace(covariance[size:, size:])
