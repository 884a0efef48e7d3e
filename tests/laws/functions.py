"""A problem's equations as the functions, or the program, that the package calls."""

import inspect
import sys
from pathlib import Path

import numpy as np

from tests.laws.equations import Equations, from_normals, sensor_matrix

PROGRAM = Path(__file__).with_name("program.py")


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
    """Each reads its arguments into the problem's own terms, and writes its result back."""

    def __init__(self, problem, layout):
        self.problem = problem
        self.layout = layout
        self.labels = layout.labels
        self.equations = Equations(problem)
        self.arguments = ["x", "z"] if problem.fast else ["x"]
        self.periods = layout.write_differences(problem.per_variable("period"))

    def slow_tendency(self, flat, z, known):
        state = self.layout.read(flat)
        if z is not None:
            state = np.hstack([state, z])
        if "t" in known:
            known = known | {"t": self.labels.read_clock(known["t"])}
        slow = self.equations.tendency(state, known)[:, : self.problem.size]
        return self.layout.write_differences(slow) / self.labels.time_unit

    def drift(self):
        def drift(x, z=None, **known):
            return self.layout.split(self.slow_tendency(self.layout.join(x), z, known))

        return declared(drift, self.arguments, self.equations.keywords)

    def fast_drift(self):
        size = self.problem.size

        def fast_drift(x, z):
            state = np.hstack([self.layout.read(self.layout.join(x)), z])
            return state @ self.equations.matrix[size:].T + self.equations.forcings["one"][size:]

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

        keywords = self.equations.keywords
        if problem.draws is not None:
            keywords.append("random")
        return declared(step, self.arguments, keywords)

    def program(self):
        """The command's words, which hold the tendency as a matrix."""
        size = self.problem.size
        keywords = self.equations.keywords
        probes = np.eye(size + len(keywords) + 1)[:, :-1]  # The last is all zeros.
        known = dict(zip(keywords, probes[:, size:].T, strict=True))
        fast = np.zeros((len(probes), self.problem.sites)) if self.problem.fast else None
        responses = self.slow_tendency(probes[:, :size], fast, known)
        responses[:-1] -= responses[-1]
        matrix = ";".join(",".join(map(repr, row)) for row in responses.T.tolist())
        names = ",".join(self.layout.quantities) if self.problem.has_fields else "state"
        forcings = ["{time}" if name == "t" else f"{{{name}}}" for name in keywords]
        command = [sys.executable, "-I", "-S", str(PROGRAM), "{input}", "{output}"]
        return [*command, names, matrix, "{interval}", *forcings]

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


def gaussian_likelihood(variance, turn):
    """Only an angle's residual comes near half a `turn`, so all may go the short way round."""

    def likelihood(y, predicted):
        residual = y - predicted
        return gaussian_error(residual - turn * np.round(residual / turn), variance)

    return likelihood
