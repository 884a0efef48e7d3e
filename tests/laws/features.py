"""The features that the laws combine. Each value is a function that modifies the base problem.

A new feature needs one entry in `FEATURES`, and one in `refusals.py` for what it cannot go with.
"""

from tests.laws.problem import LEVEL, Quantity, Term


def unchanged(problem):
    pass


def sets(**attributes):
    def feature(problem):
        for name, value in attributes.items():
            assert hasattr(problem, name), name
            setattr(problem, name, value)

    return feature


def switch(feature):
    return {"no": unchanged, "yes": feature}


def method(name, why_not_kalman="", **settings):
    def feature(problem):
        problem.filter = name
        problem.filter_settings |= settings
        if why_not_kalman:
            problem.why_not_kalman = why_not_kalman

    return feature


def iterative(problem):
    method("IEnKS", iterations=3, window=1 + problem.seed % 3)(problem)


def non_gaussian(error, variance=0.5, **settings):
    def feature(problem):
        problem.error = error
        problem.error_variance = variance
        problem.sensor_settings |= settings
        problem.why_not_kalman = "The errors are not Gaussian."

    return feature


def fast_scale(dynamics, noise=0.2, **settings):
    def feature(problem):
        problem.fast = Quantity("z", mean=0.0, variance=noise / 2, noise=noise)
        problem.terms += [
            Term("u", "z", 0.2),
            Term("z", "z", -1.0),
            Term("z", "u", 0.25),
            Term("z", "one", -0.25 * LEVEL),
        ]
        problem.dynamics = dynamics
        problem.dynamics_settings |= settings
        if dynamics != "Full":
            # Measuring the fluctuations takes longer than the run, so only some cases keep them.
            problem.dynamics_settings["fluctuations"] = problem.seed % 4 == 0
            problem.why_not_kalman = "Averaging is exact only as epsilon goes to zero."

    return feature


def program(problem):
    """Every member and step starts a process, so there are few of each."""
    problem.motion = "program"
    problem.particles = 3
    problem.times = [1.0, 2.0, 4.0]
    problem.blank_times = []
    problem.step = 1.0


def window(problem):
    problem.window = 1.0
    problem.step = 0.5


def trend(problem):
    problem.terms.append(Term("u", "t", 0.05))


def inputs(problem):
    problem.terms.append(Term("u", "rain", 0.4))


def bursts(problem):
    inputs(problem)
    problem.has_bursts = True


def bursts_dated_by_their_end(problem):
    bursts(problem)
    problem.is_dated_by_end = True


def rain_as_field(problem):
    inputs(problem)
    problem.rain_dimension = "site"


def rain_by_member(problem):
    inputs(problem)
    problem.rain_dimension = "member"
    problem.why_not_kalman = "The answer is a mixture, with a Gaussian for each member."


def lag(problem):
    problem.options["lag"] = 2


def track(problem):
    problem.parameters["push"] = 0.1
    problem.terms.append(Term("u", "push", 1.0))
    problem.options["track"] = {"model.push": (-0.5, 0.5)}
    problem.why_not_kalman = "A tracked number has a uniform prior, and is kept from collapsing."


def bounds(problem):
    problem.quantity("u").lower = LEVEL - 0.5
    problem.quantity("u").upper = LEVEL + 2.5
    problem.why_not_kalman = "Bounds are not linear."


def accumulate(problem):
    problem.quantities.append(Quantity("total", 0.0, variance=0.0, noise=0.0, accumulates=True))
    problem.terms.append(Term("total", "u", 1.0))


def total_over_a_span(problem):
    problem.quantities.append(Quantity("total", 2 * LEVEL, variance=0.5, noise=0.0, span=2.0))
    problem.terms.append(Term("total", "u", 1.0))


def whole_numbers(problem):
    problem.quantities.append(Quantity("heads", 2 * LEVEL, 2.0, noise=0.0, is_whole=True))
    problem.terms += [Term("heads", "one", 2.0), Term("u", "heads", 0.01)]
    problem.why_not_kalman = "Rounding is not linear."


def angle(degrees):
    def feature(problem):
        problem.quantities.append(Quantity("heading", degrees, 0.6, noise=0.2, period=360.0))
        problem.terms += [Term("heading", "u", 0.3), Term("heading", "one", -0.3 * LEVEL)]

    return feature


def rejection(problem):
    problem.sensor_settings["reject_beyond"] = 6.0
    problem.has_outlier = True


def adaptive(problem):
    problem.filter_settings["inflation"] = "adaptive"
    problem.why_not_kalman = "Inflation widens the spread on purpose."


# They are applied in this order. The first value of each is that of the base problem.
FEATURES = {
    "filter": {
        "direct": method("Direct"),
        "optimal": method("Optimal"),
        "control": method("Control"),
        "equal-weights": method("EqualWeights", "It is biased by design.", nudging=2.0),
        "enkf": method("EnKF"),
        "square-root": method("EnKF", update="square-root"),
        "letkf": method("LETKF"),
        "local": method("Local", "Moving each variable alone is a bias that no N removes."),
        "block": method("Block", "Resampling each site alone is a bias that no N removes."),
        "ienks": iterative,
        "es-mda": method("ESMDA", passes=2),
    },
    "error": {
        "gaussian": unchanged,
        "correlated": sets(error_correlation=0.4),
        "student-t": non_gaussian("student-t"),
        "laplace": non_gaussian("laplace"),
        "lognormal": non_gaussian("lognormal", variance=0.03),
        "poisson": non_gaussian("poisson"),
        "negative-binomial": non_gaussian("negative-binomial", dispersion=20.0),
        "own-error": sets(error="own-error"),  # Both are Gaussian, given as functions.
        "own-likelihood": sets(error="own-likelihood"),
    },
    "motion": {
        "drift": unchanged,
        "step": sets(motion="step"),
        "drawing-step": sets(motion="step", draws=0.3),
        "program": program,
    },
    "dynamics": {
        "one-scale": unchanged,
        "full": fast_scale("Full"),
        "homogenized": fast_scale("Homogenized", skip=2, window=2),
        # With more noise, so little training would not always find a fit.
        "closure": fast_scale(
            "Closure", noise=0.002, skip=6, window=8, degree=1, trajectories=16, training_steps=4
        ),
    },
    "sensor": {
        "state": unchanged,
        "matrix": sets(sensor="matrix"),
        "function": sets(sensor="function"),
    },
    "prior": {
        "gaussian": unchanged,
        "function": sets(prior="function"),
        "members": sets(prior="members"),
    },
    "angles": {"no": unchanged, "far": angle(180.3), "seam": angle(359.7)},
    "fields": switch(sets(has_fields=True)),
    "footprint": switch(sets(footprint=7500.0)),  # It holds two to four cells.
    "window": switch(window),
    "means": switch(sets(mean_over=2.0)),
    "increments": switch(sets(has_increments=True)),
    "time": switch(trend),
    "dates": switch(sets(has_dates=True)),
    "inputs": switch(inputs)
    | {"bursts": bursts, "before": bursts_dated_by_their_end}
    | {"field": rain_as_field, "members": rain_by_member},
    "lag": switch(lag),
    "track": switch(track),
    "bounds": switch(bounds),
    "accumulate": switch(accumulate) | {"span": total_over_a_span},
    "integer": switch(whole_numbers),
    "limits": switch(sets(has_limit=True, why_not_kalman="A limit is not a Gaussian reading.")),
    "rejection": switch(rejection),
    "adaptive": switch(adaptive),
    "compiled": switch(sets(is_compiled=True)),
}
