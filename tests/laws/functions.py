"""A problem's equations as the functions, or the program, that the package calls."""

import inspect
import sys
from pathlib import Path

import numpy as np

from tests.laws.equations import Equations, from_normals, sensor_matrix

TEMPLATE = Path(__file__).with_name("program")


def declared(function, arguments, keywords):
    """Give a function the signature from which the package learns what to pass it."""
    kinds = inspect.Parameter
    parameters = [kinds(name, kinds.POSITIONAL_OR_KEYWORD) for name in arguments]
    parameters += [kinds(name, kinds.KEYWORD_ONLY) for name in keywords]
    function.__signature__ = inspect.Signature(parameters)
    return function


def wrapped(values, periods):
    """From zero up to the period, where there is one."""
    return np.where(periods > 0, values % np.where(periods > 0, periods, 1.0), values)


class Functions:
    """In the package's units and order, as the layout gives them."""

    def __init__(self, problem, layout):
        self.problem = problem
        self.layout = layout
        self.labels = layout.labels
        self.equations = Equations(problem)
        self.keywords = self.equations.keywords
        self.arguments = ["x", "z"] if problem.fast else ["x"]
        self.periods = layout.write_differences(problem.per_variable("period"))
        self.rates = self._relabelled_rates()

    def _relabelled_rates(self):
        """The tendency as a matrix, with a row for each variable, each keyword, and 1."""
        size = self.problem.size
        probes = np.eye(self.equations.size + len(self.keywords) + 1)[:, :-1]
        x, z, values = np.hsplit(probes, [size, self.equations.size])
        known = dict(zip(self.keywords, values.T, strict=True))
        if "t" in known:
            known["t"] = self.labels.read_clock(known["t"])
        rates = self.equations.tendency(np.hstack([self.layout.read(x), z]), known)
        rates[:, :size] = self.layout.write_differences(rates[:, :size]) / self.labels.time_unit
        rates[:-1] -= rates[-1]  # The last probe is all zeros.
        return rates

    def slow_tendency(self, flat, z, known):
        size = self.problem.size
        rates = self.rates[:, :size]
        total = flat @ rates[:size] + rates[-1]
        if z is not None:
            total += z @ rates[size : self.equations.size]
        for row, name in enumerate(self.keywords, self.equations.size):
            if name == "rain" and self.problem.rain_dimension == "site":
                total += np.resize(known[name], size) * rates[row]
                continue
            total += np.reshape(known[name], (-1, 1)) * rates[row]
        return total

    def drift(self):
        def drift(x, z=None, **known):
            return self.layout.split(self.slow_tendency(self.layout.join(x), z, known))

        return declared(drift, self.arguments, self.keywords)

    def fast_drift(self):
        size = self.problem.size
        rates = self.rates[:, size:]
        from_slow = rates[:size]
        from_fast = rates[size : self.equations.size]

        def fast_drift(x, z):
            return self.layout.join(x) @ from_slow + z @ from_fast + rates[-1]

        return fast_drift

    def step(self):
        """An Euler step. It wraps its angles, if the sensor shows which variables those are."""
        problem = self.problem
        length = problem.step * self.labels.time_unit
        wraps = problem.sensor == "state" and not problem.has_increments
        is_u = problem.per_variable("name") == "u"

        def step(x, z=None, random=None, **known):
            flat = self.layout.join(x)
            flat = flat + length * self.slow_tendency(flat, z, known)
            if random is not None:
                kicks = problem.draws * is_u * random.normal(size=flat.shape)
                flat = flat + self.layout.write_differences(kicks)
            return self.layout.split(wrapped(flat, self.periods) if wraps else flat)

        keywords = list(self.keywords)
        if problem.draws is not None:
            keywords.append("random")
        return declared(step, self.arguments, keywords)

    def program(self):
        """The command's words, which hold the tendency as a matrix."""
        rows = self.rates[:, : self.problem.size].T.tolist()
        matrix = ";".join(",".join(map(repr, row)) for row in rows)
        names = ",".join(self.layout.quantities) if self.problem.has_fields else "state"
        forcings = ["{time}" if name == "t" else f"{{{name}}}" for name in self.keywords]
        if self.problem.rain_dimension == "site":
            forcings[self.keywords.index("rain")] = "rain"
        command = [sys.executable, "-I", "-S", "program.py", "{input}", "{output}"]
        at_zero, at_one = self.labels.read_clock(np.array([0.0, 1.0])).tolist()
        start = repr(at_zero / (at_zero - at_one))
        return [*command, names, matrix, start, "{time}", "{interval}", *forcings]

    def prior(self):
        def prior(count, *, random):
            states = from_normals(self.problem, random.normal(size=(count, self.problem.size)))
            return self.layout.split(self.layout.write(states))

        return prior

    def sensor_matrix(self):
        order = self.layout.order
        return sensor_matrix(self.problem)[np.ix_(order, order)]

    def sensor_function(self):
        matrix = self.sensor_matrix()

        def read(x):
            outputs = self.layout.join(x) @ matrix.T
            if not self.problem.has_increments:
                outputs = wrapped(outputs, self.periods)
            return self.layout.split(outputs)

        return read


def gaussian_error(residual, variance):
    return -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2


def gaussian_likelihood(variance, turns):
    """A residual goes the short way round, unless its turn is 0."""

    def likelihood(y, predicted):
        residual = y - predicted
        whole_turns = np.round(residual / np.where(turns > 0, turns, np.inf))
        return gaussian_error(residual - turns * whole_turns, variance)

    return likelihood
