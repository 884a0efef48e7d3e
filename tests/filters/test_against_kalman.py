import numpy as np
import pytest
from scipy import special, stats

import dask_hhpf as hh
from tests.support.kalman import (
    DRIFT,
    NOISE,
    Exact,
    assert_matches,
    continuous,
    kalman,
    misses,
    oscillator,
    split,
    stepped,
    table,
)

STEP = 0.25
DYNAMICS = hh.Full(macro_step=STEP, integrator="rk4")
EXACT_METHODS = [hh.Direct, hh.Optimal, hh.Control, hh.EnKF]
TIMES = np.array([0.0, 0.25, 0.4, 1.3, 1.5, 2.25, 2.3, 3.0])
MANY = 40_000


def filtered(sensor, data, method, model=None, seed=0):
    return hh.assimilate(
        model or oscillator(), sensor, data, dynamics=DYNAMICS, filter=method, seed=seed
    )


def values_of(columns, seed=0):
    return 0.7 * np.random.default_rng(seed).normal(size=(len(TIMES), columns))


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        *((m, {"resample_below": t}) for m in (hh.Direct, hh.Optimal) for t in (0.1, 0.5, 1.0)),
        (hh.Control, {}),
        (hh.EnKF, {}),
        (hh.EnKF, {"update": "square-root"}),
    ],
)
def test_converges_at_the_monte_carlo_rate(method, settings):
    model, sensor = oscillator(), hh.Sensor(variance=1.0)
    twin = hh.simulate(model, sensor, duration=15.0, interval=0.5, seed=1)
    times, values = twin["time"].values, twin["observation"].values
    exact = kalman(stepped(DRIFT, NOISE, STEP), np.eye(2), np.eye(2), times, values)
    errors = []
    for particles in (200, 12_800):
        runs = [
            filtered(sensor, twin, method(particles=particles, **settings), model, seed)
            for seed in range(3)
        ]
        errors.append(
            [np.mean(np.abs(m)) for m in zip(*(misses(r, exact) for r in runs), strict=True)]
        )
    if settings.get("resample_below", 1) < 1:
        assert 0 < runs[0]["resampled"].mean() < 1
    # Each mean error comes from some 45 independent values, so its logarithm is known to 0.12 and
    # the slope over a factor of 64 to 0.04.
    slopes = np.log(np.divide(*errors)) / np.log(64)
    np.testing.assert_allclose(slopes, 0.5, atol=0.14)


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_any_linear_sensor_with_gaps_and_irregular_times(method):
    matrix = np.array([[1.0, 0.5], [0.0, -1.0], [0.3, 0.3]])
    error = np.array([[1.0, 0.4, 0.0], [0.4, 0.8, -0.2], [0.0, -0.2, 0.6]])
    values = values_of(3)
    values[[1, 4]] = values[2, 0] = values[3, 1:] = values[5, 2] = np.nan
    sensor = hh.Sensor(matrix=matrix, variance=error)
    run = filtered(sensor, table(TIMES, values, ["y1", "y2", "y3"]), method(particles=MANY))
    assert_matches(run, kalman(stepped(DRIFT, NOISE, STEP), matrix, error, TIMES, values))
    assert (run["log_likelihood"][[1, 4]] == 0).all()


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_singular_noise_first_rows_missing_and_a_variance_per_observation(method):
    noise, values = np.diag([1.0, 0.0]), values_of(2)
    values[:2] = values[2::2, 0] = values[3::2, 1] = np.nan
    data = table(TIMES, values).assign(x1_variance=np.linspace(0.5, 2, 8))
    errors = [np.diag([own, 0.7]) for own in data["x1_variance"]]
    model = oscillator(noise_covariance=noise)
    run = filtered(hh.Sensor(variance=0.7), data, method(particles=MANY, noise_inflation=2), model)
    assert_matches(run, kalman(stepped(DRIFT, 2 * noise, STEP), np.eye(2), errors, TIMES, values))


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize(
    ("integrator", "precision", "step"),
    [(None, "float64", 0.5), (None, "float32", 5.0), ("strang", "float64", 0.5)],
)
def test_long_steps_with_a_hidden_noiseless_variable(method, integrator, precision, step):
    drift, noise, values = 2 * DRIFT, np.diag([2.0, 0.0]), values_of(1)
    run = hh.assimilate(
        oscillator(drift=drift, noise_covariance=noise),
        hh.Sensor(variance=0.5),
        table(TIMES, values, ["x1"]),
        dynamics=hh.Full(macro_step=step, integrator=integrator, precision=precision),
        filter=method(particles=MANY, noise_inflation=1.5),
    )
    move = split(drift, 1.5 * noise, step) if integrator else continuous(drift, 1.5 * noise)
    assert_matches(run, kalman(move, np.eye(1, 2), 0.5, TIMES, values))


@pytest.mark.parametrize("integrator", ["rk4", "strang"])
def test_control_steers_alike_in_any_units_and_origin(integrator):
    def run(scale, origin, method=hh.Control):
        def drift(x):
            angle, speed = ((x - origin) / scale).T
            return scale * np.column_stack([speed, -4 * np.sin(angle) - speed / 2])

        model = hh.Model(
            variables=2,
            drift=drift,
            noise_covariance=[0, 1] * scale**2,
            prior_mean=origin,
            prior_covariance=0.01 * scale**2,
        )
        return hh.assimilate(
            model,
            hh.Sensor(variance=0.01 * scale[0] ** 2),
            table([1.0], [[origin[0] + 0.6 * scale[0]]], ["x1"]),
            dynamics=hh.Full(macro_step=0.1, integrator=integrator),
            filter=method(particles=500),
        )

    plain = run(np.ones(2), np.zeros(2))
    unsteered = run(np.ones(2), np.zeros(2), hh.Direct)
    gain = 3 if integrator == "rk4" else 1.5  # Only half of a split noise is steered.
    assert plain["ess"].item() > gain * unsteered["ess"].item()
    for scale, origin in np.array([[[1e5, 1e-9], [0, 0]], [[1, 1], [5.4e6, 0]]]):
        other = run(scale, origin)
        np.testing.assert_allclose(other["ess"], plain["ess"], rtol=1e-4)
        np.testing.assert_allclose((other["mean"] - origin) / scale, plain["mean"], atol=1e-4)


@pytest.mark.parametrize("scheme", ["stratified", "residual", "multinomial"])
def test_other_resampling_schemes(scheme):
    values, method = values_of(2), hh.Direct(particles=MANY, resampling=scheme, resample_below=1)
    run = filtered(hh.Sensor(variance=1.0), table(TIMES, values), method)
    assert_matches(run, kalman(stepped(DRIFT, NOISE, STEP), np.eye(2), np.eye(2), TIMES, values))
    assert np.ptp(run["log_weight"].values) == 0


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_innovations_are_the_kalman_filters(method):
    times, values = STEP * np.arange(1, 9), values_of(1)
    run = filtered(hh.Sensor(variance=0.5), table(times, values, ["x1"]), method(particles=MANY))
    exact = kalman(stepped(DRIFT, NOISE, STEP), np.eye(1, 2), 0.5, times, values)
    densities = stats.norm.logpdf(run["innovation"], scale=run["innovation_std"]).ravel()
    np.testing.assert_allclose(
        densities, exact.log_likelihood, atol=10 / np.sqrt(run["ess"].min().item())
    )


@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal, hh.EnKF])
def test_increments(method):
    """The integral is a third variable, which restarts at each row."""
    times, values = np.cumsum([0.5, 0.25, 0.75, 0.5, 0.25]), values_of(1)[:5] / 2
    one, added = stepped(DRIFT, NOISE, STEP)(STEP)
    lift = np.vstack([np.eye(2), [2 * STEP, 0]])

    def transition(interval):
        total, covariance = np.diag([1.0, 1.0, 0.0]), np.zeros((3, 3))
        step = np.column_stack([lift @ one, [0, 0, 1]])
        for _ in range(round(interval / STEP)):
            total, covariance = step @ total, step @ covariance @ step.T + lift @ added @ lift.T
        return total, covariance

    errors = 0.8 * np.diff(times, prepend=0)[:, None, None]
    sensor = hh.Sensor(matrix=[[2.0, 0.0]], variance=0.8, increments=True)
    run = filtered(sensor, table(times, values, ["y1"]), method(particles=MANY))
    assert_matches(run, kalman(transition, np.array([[0, 0, 1.0]]), errors, times, values))


@hh.compiled
def read_fast(x, z, out):
    out[0] = 2 * z[0]


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_a_sensor_that_reads_the_fast_scale_is_averaged(method):
    """z is N(x/2, v) given x, so y = x + 2z + error is 2x with 4v added to the error's variance."""
    times, values, step = 0.05 * np.arange(1, 7), values_of(1)[:6], 0.05
    fast_variance = (1 / 8) / (1 - np.exp(-2 / 8))
    run = hh.assimilate(
        hh.models.linear_two_scale(slow_coupling=0.0),
        hh.Sensor(matrix=[[1.0]], function=read_fast, variance=1.0),
        table(times, values, ["y1"]),
        dynamics=hh.Homogenized(macro_step=step, micro_step=2.0**-10, skip=48, window=256),
        filter=method(particles=10_000),
    )
    transition = stepped(-np.eye(1), np.eye(1), step)
    exact = kalman(transition, 2 * np.eye(1), 1 + 4 * fast_variance, times, values)
    assert_matches(run, exact)


def laplace(residual, variance):
    return -np.abs(residual) * np.sqrt(2 / variance) - np.log(2 * variance) / 2


def on_a_grid(density, noise_scale, times, values):
    """The filter of dX = -X dt + s(X) dV by quadrature."""
    grid = np.linspace(-7, 7, 1401)
    shrink = stepped(-np.eye(1), np.eye(1), STEP)(STEP)[0].item()
    move = stats.norm.pdf(grid[:, None], shrink * grid, noise_scale(grid) * np.sqrt(STEP)) * 0.01
    weights, rows = special.softmax(-(grid**2) / 2), []
    for interval, value in zip(np.diff(times, prepend=0), values, strict=True):
        for _ in range(round(interval / STEP)):
            weights = move @ weights
        weights = weights * density(value, grid)
        total, weights = weights.sum(), weights / weights.sum()
        mean = weights @ grid
        rows.append(([mean], [weights @ (grid - mean) ** 2], np.log(total)))
    return Exact(*map(np.array, zip(*rows, strict=True)))


NOT_GAUSSIAN = {
    "student-t": ({"error": "student-t"}, lambda y, x: stats.t.pdf(y, 4, x, np.sqrt(0.25))),
    "own-density": ({"error": laplace}, lambda y, x: stats.laplace.pdf(y, x, 0.5)),
    "nonlinear": (
        {"matrix": [[1.0]], "function": lambda x: 0.4 * np.sin(2 * x), "names": ["x1"]},
        lambda y, x: stats.norm.pdf(y, x + 0.4 * np.sin(2 * x), np.sqrt(0.5)),
    ),
}


@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal, hh.Control])
@pytest.mark.parametrize("case", NOT_GAUSSIAN)
def test_nonlinear_and_heavy_tailed_with_state_dependent_noise(case, method):
    (settings, density), times = NOT_GAUSSIAN[case], np.array([0.25, 1.0, 1.25, 1.75])
    values = np.array([0.4, -0.6, 0.3 if case == "nonlinear" else 6.0, 0.8])

    def scale(x):
        return 1 + 0.4 * np.tanh(x)

    model = hh.Model(variables=1, drift=lambda x: -x, diffusion=scale)
    data = table(times, values[:, None], ["x1"])
    run = filtered(hh.Sensor(variance=0.5, **settings), data, method(particles=MANY), model)
    assert_matches(run, on_a_grid(density, scale, times, values))


@pytest.mark.parametrize("method", [hh.Local, hh.LETKF])
def test_localized_filters_are_exact_on_independent_sites(method):
    drift, values = -0.5 * np.eye(2), values_of(2)
    values[2] = values[4, 0] = np.nan
    model = hh.models.linear(drift=drift, positions="line")
    localized = method(particles=5000, half_width=0.4, inflation=1.0)
    run = filtered(hh.Sensor(variance=1.0), table(TIMES, values), localized, model)
    exact = kalman(stepped(drift, np.eye(2), STEP), np.eye(2), np.eye(2), TIMES, values)
    assert_matches(run, exact)


def test_the_stored_sample_is_drawn_from_the_posterior():
    sensor, model = hh.Sensor(variance=0.5), oscillator()
    twin = hh.simulate(model, sensor, duration=100.0, interval=STEP, seed=2)
    run = filtered(sensor, twin, hh.Direct(particles=1009), model)
    scaled = (run["sample"] - run["mean"]) / run["std"]
    for order, moment in ((1, 0.0), (2, 1.0)):
        rows = (scaled**order * run["sample_weight"]).sum("member").isel(slow=0).values
        assert abs(rows.mean() - moment) < 4 * stats.sem(rows)
