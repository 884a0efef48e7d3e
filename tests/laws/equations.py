"""A problem's equations as arrays, in its own units and order. States have a row per member."""

import numpy as np

from tests.laws.problem import DEGREES_APART, LATITUDES, RING


class Equations:
    """The tendency of the slow variables, then of the fast ones in their own time."""

    def __init__(self, problem):
        states = {quantity.name for quantity in problem.quantities}
        self.size = problem.size
        if problem.fast:
            states.add(problem.fast.name)
            self.size += problem.sites
        self.matrix = np.zeros((self.size, self.size))
        self.forcings = {}
        for term in problem.terms:
            target = problem.span(term.target)
            if term.source in states:
                coupling = term.rate * neighbour_matrix(problem, term.shift)
                self.matrix[target, problem.span(term.source)] += coupling
            else:
                self.forcings.setdefault(term.source, np.zeros(self.size))[target] += term.rate

    @property
    def keywords(self):
        """What the tendency takes by name."""
        return [name for name in self.forcings if name != "one"]

    def tendency(self, state, known):
        """`known` gives each keyword one number, or one for each member or for each variable."""
        total = state @ self.matrix.T + self.forcings["one"]
        for name in self.keywords:
            value = known[name] if np.ndim(known[name]) == 2 else np.reshape(known[name], (-1, 1))
            total = total + value * self.forcings[name]
        return total


def neighbour_matrix(problem, shift):
    """Gives each site the value `shift` sites along its ring."""
    return np.kron(np.eye(problem.rings), np.roll(np.eye(RING), shift, axis=1))


def sensor_matrix(problem):
    """H, with an output for each slow variable. Any but the plain sensor blurs `u`."""
    matrix = np.eye(problem.size)
    if problem.sensor != "state":
        span = problem.span("u")
        matrix[span, span] = 0.75 * np.eye(problem.sites) + 0.25 * neighbour_matrix(problem, 1)
    return matrix


def place_weights(problem, reading):
    """The share of each output in a reading: bilinear between sites, and round the ring."""
    across = np.array([1 - reading.ring, reading.ring])[: problem.rings]
    site, share = divmod(reading.site, 1)
    along = np.zeros(RING)
    along[int(site)] = 1 - share
    along[int(site + 1) % RING] = share
    weights = np.zeros(problem.size)
    shares = np.outer(across, along)
    if problem.footprint and problem.has_fields:
        shares = footprint_shares(problem.footprint, reading.ring, reading.site)
    weights[problem.span(reading.quantity)] = shares.ravel()
    return weights


def footprint_shares(radius, ring, site):
    """Of each cell, (rings, sites), in the mean by area around a place."""
    lats = np.radians(LATITUDES)[:, None]
    half = (lats[1] - lats[0]) / 2
    lat = lats[0] + 2 * half * ring
    turn = np.radians(DEGREES_APART * (np.arange(RING) - site))
    cosines = np.sin(lat) * np.sin(lats) + np.cos(lat) * np.cos(lats) * np.cos(turn)
    areas = (np.sin(lats + half) - np.sin(lats - half)) * (cosines > np.cos(radius / 6371))
    return areas / areas.sum()


def members(problem):
    """A seeded sample of the prior, within the bounds."""
    normals = np.random.default_rng([problem.seed, 1]).normal(
        size=(problem.particles, problem.size)
    )
    return from_normals(problem, normals)


def from_normals(problem, normals):
    """Members of the prior, given standard normal numbers. Bounds reflect them."""
    states = problem.per_variable("mean") + np.sqrt(problem.per_variable("variance")) * normals
    lower = problem.per_variable("lower")
    upper = problem.per_variable("upper")
    states = np.where(states < lower, 2 * lower - states, states)
    return np.where(states > upper, 2 * upper - states, states)
