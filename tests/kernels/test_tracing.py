"""A NumPy function under `hh.compiled` gives what it gives without, or is refused with its line."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import zeros
from scipy import sparse, special

import dask_hhpf as hh
from dask_hhpf.kernels.random import Stream

STATES = np.random.default_rng(0).normal(size=(21, 4))
MATRIX = np.random.default_rng(1).normal(size=(4, 4))
TRIANGLE = sparse.csr_array(np.triu(MATRIX))
PARAMETERS = {"rate": 0.7, "shift": 1, "weights": [0.5, -1.0, 2.0, 0.0], "coupling": MATRIX}


def stepped(function, states=STATES, start=0.0, precision="float64", **settings):
    settings = {"parameters": PARAMETERS, "start": start} | settings
    model = hh.Model(variables=states.shape[1], step=function, **settings)
    stepper = hh.Full(precision=precision).stepper(model.system, len(states), 1.0)
    return stepper.run(states, np.empty((len(states), 1, 0)), 1.0, 1, Stream(1))[0]


def into_new_arrays(x):
    out = np.empty((len(x), 4))
    out[:, 0] = 1.5
    out[:, 1:] = x[:, :-1]
    total = zeros(x.shape[0])
    for column in x.T:
        total += column
    out[:, 2] *= total
    return out + np.zeros_like(x) + np.full(x.shape, x[:, :1]) + np.ones(4, dtype=x.dtype)


def in_place(x):
    x[:, 0] += x[:, 1]
    x *= 2
    np.clip(x, -1, 3, out=x)
    np.exp(x, out=x, where=x < 1)
    return x


def under_masks(x):
    x[x < -1] = 0
    is_large = x[:, 0] > 0.2
    x[is_large, 1] = np.sqrt(x[is_large, 0])
    x[~is_large] *= 3
    return x


def helper(values, offset=1.0):
    out = np.zeros(values.shape)
    out[...] = np.asarray(values, dtype=float) + offset
    return out


def by_season(x, *, t):
    if 3 < t % 10 < 6 or t > 100:
        return x * math.sin(t)
    return x + max(t, 2.0)


FUNCTIONS = {
    "rolls": lambda x: (np.roll(x, -1, 1) - np.roll(x, 2, axis=1)) * np.roll(x, 1, -1) - x + 8,
    "stacks": lambda x: np.column_stack([x[:, 1], np.hstack([x[:, :1], x[:, 2:]])]),
    "array": lambda x: np.array([x[:, 1], -x[:, 0], 2 * x[:, 3], np.ones(len(x))]).T,
    "c_": lambda x: np.c_[x[:, 1:], x[:, 0] * x[:, 1]],
    "stack": lambda x: np.stack([*x.T][::-1], axis=-1)[:, [2, 0, 1, 3]],
    "reshape": lambda x: x.reshape(-1, 2, 2).transpose(0, 2, 1).reshape(len(x), -1),
    "where": lambda x: np.where((x > 0) & ~(x > 1), x, np.where(x == 0, 2, -x)),
    "select": lambda x: np.select([x < -1, x < 0], [x**2, 1.0], default=x),
    "clip": lambda x: x.clip(-0.5, 0.5) + np.clip(x, None, x[:, :1]) + np.maximum(x, 0),
    "truths": lambda x: x * (x > 0) + (x > 0).sum(axis=1, keepdims=True) + ((x > 0) + (x > 1)),
    "any": lambda x: (x > 1).any(axis=1)[:, None] * x + np.all(x < 1, axis=1, keepdims=True),
    "sums": lambda x: x.cumsum(axis=1) - x.mean(axis=1)[:, None] * np.sum(x, 1, keepdims=True),
    "spread": lambda x: x / x.std(axis=1, ddof=1)[:, None] + x.max(axis=1)[:, None],
    "norm": lambda x: x / np.linalg.norm(x, axis=1, keepdims=True) * x.prod(axis=1)[:, None],
    "products": lambda x: (
        x @ MATRIX.T + (MATRIX @ x.T).T + x.dot(MATRIX) + (x @ MATRIX[0])[:, None]
    ),
    "einsum": lambda x: np.einsum("ij,nj->ni", MATRIX, x),
    "sparse": lambda x: (TRIANGLE @ x.T).T,
    "differences": lambda x: np.diff(np.pad(x, [(0, 0), (1, 1)], mode="edge"), 2, axis=1),
    "powers": lambda x: x**3 + x**-2 + abs(x) ** 0.5 + abs(x) ** 1.7 + 2.0**x + abs(x) ** x,
    "whole": lambda x: np.floor(x) + x.round(1) + x.astype(int) + x % 0.3 + x // -0.7 + np.sign(x),
    "interp": lambda x: np.interp(x, [-1, 0, 0.5, 1], [3, 1, 2, 0]),
    "nan": lambda x: np.nan_to_num(np.log(x)) + np.isnan(np.sqrt(x)) + np.fmax(np.sqrt(x), 0.5),
    "angles": lambda x: np.arctan2(np.sin(x), np.cos(2 * x)) + np.tanh(x) + np.hypot(x, 1),
    "gammaln": lambda x: (
        special.gammaln(np.exp(3 * x)) + special.gammaln(x) + special.xlogy(x, x * x)
    ),
    "ndtr": lambda x: special.ndtr(x) + special.erf(x) + special.log_ndtr(x) + special.expit(x),
    "betaln": lambda x: special.betaln(x * x, 2) + np.logaddexp(x, 1),
    "parameters": lambda x, *, rate, weights, coupling: rate * weights * (x @ coupling),
    "plain numbers": lambda x, *, rate, shift: np.roll(x, shift, 1) * (float(rate) if rate else 1),
    "math": lambda x, *, rate, t: x * math.exp(-rate) + math.cos(t),
    "inverse": lambda x, *, coupling: x @ np.linalg.inv(coupling + np.eye(4)),
    "chosen parameters": lambda x, *, weights: x * weights[weights > 0].sum(),
    "counted": lambda x, *, rate: x * ((rate > 0) + (rate > 0.5)),
    "constant": lambda x: np.ones((len(x), 4)),
    "helper": lambda x: helper(x) * partial(helper, offset=2.0)(x),
    "partial": partial(helper, offset=3.0),
    "new arrays": into_new_arrays,
    "in place": in_place,
    "masks": under_masks,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_gives_what_numpy_gives(name):
    function = FUNCTIONS[name]
    with np.errstate(all="ignore"):
        expected = stepped(function)
    np.testing.assert_allclose(stepped(hh.compiled(function)), expected, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("rows", [1, 300])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_in_every_width_and_precision(rows, precision):
    states = np.random.default_rng(2).normal(size=(rows, 4)).astype(precision)
    for name in ("rolls", "ndtr", "parameters"):
        expected = stepped(FUNCTIONS[name], states.astype(float))
        found = stepped(hh.compiled(FUNCTIONS[name]), states, precision=precision)
        np.testing.assert_allclose(found, expected, atol=300 * np.finfo(precision).eps)


OPERATIONS = [np.add, np.subtract, np.multiply, np.minimum, lambda a, b: np.where(a > b, a, -b)]


@settings(max_examples=25)
@given(st.lists(st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 3), st.integers(0, 3))))
def test_any_program_of_arithmetic_has_numpys_very_bits(program):
    def function(x):
        for operation, shift, column in program:
            x[:, column] = operation(np.roll(x, shift, axis=1)[:, 0], x[:, column])
        return x

    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(stepped(hh.compiled(function)), stepped(function))


@pytest.mark.parametrize("start", [0.0, 2.5, 4.0, 17.0, 200.0])
def test_a_branch_on_time_is_followed_both_ways(start):
    found = stepped(hh.compiled(by_season), start=start)
    np.testing.assert_allclose(found, stepped(by_season, start=start), rtol=1e-14)


@pytest.mark.parametrize(
    ("ours", "theirs", "values"),
    [
        (np.expm1, np.expm1, [1e-300, -1e-9, 0.49, -0.51, 30, -800, 800]),
        (np.log1p, np.log1p, [1e-300, -1e-9, 0.3, -0.999, -1, -2, 1e300]),
        (np.tanh, np.tanh, [1e-200, -1e-5, 0.3, -3, 19, 25, -400]),
        (special.gammaln, special.gammaln, [1e-300, 0, 0.5, 3, 7.999, 8, 1e9, 1e300, -2.5, -3]),
        (lambda x: x**2.5, lambda x: x**2.5, [0, -1, 1e-100, 1e-5, 3, 1e100, 1e200]),
        (lambda x: (0 * x - 2) ** x, lambda x: (0 * x - 2) ** x, [0, 3, -2, 0.5]),
        (lambda x: (0 * x) ** x, lambda x: (0 * x) ** x, [0, 2, -2]),
    ],
)
def test_functions_at_their_edges(ours, theirs, values):
    states = np.array([*values, np.inf, -np.inf, np.nan])[:, None]
    with np.errstate(all="ignore"):
        expected = theirs(states)
    found = stepped(hh.compiled(lambda x: ours(x)), states)
    is_compared = states > -np.inf  # SciPy and C differ on gammaln(-inf).
    np.testing.assert_allclose(found[is_compared], expected[is_compared], rtol=2e-14)


def branches(x):
    if x[0, 0] > 0:
        return x
    return -x


def mixes(x):
    return x - x.mean(axis=0)


def sorts(x):
    return np.sort(x, axis=1)


def looks_up(x, *, t):
    return x * [1, 2, 3][int(t) % 3]


def swallows(x):
    try:
        return x * max(x[0, 0], 0.0)
    except Exception:
        return x


def too_large(x):
    for _ in range(3000):
        x = np.sin(x) + 1
    return x


@pytest.mark.parametrize(
    ("function", "cause", "line", "cure"),
    [
        (branches, "branches on the state", "if x[0, 0] > 0:", "np.where"),
        (mixes, "different particles", "return x - x.mean(axis=0)", "other axes"),
        (sorts, "np.sort", "return np.sort(x, axis=1)", "arithmetic"),
        (looks_up, "time or an input", "return x * [1, 2, 3][int(t) % 3]", "model.inputs"),
        (swallows, "branches on the state", "return x * max(x[0, 0], 0.0)", "np.maximum"),
        (too_large, "over 20,000 operations", "x = np.sin(x) + 1", "`out`"),
        (lambda x, *, t: x * ((t > 1) + (t > 2)), "adds two comparisons", "", "1.0"),
        (lambda x: x * np.array([[row[row > 0].sum()] for row in x]), "plain number", "", "NumPy"),
        (lambda x: np.roll(x, 1, axis=0), "values of another", "", "other axes"),
        (lambda x: x + np.random.default_rng(0).normal(size=x.shape), "alike", "", "`random`"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_the_line_and_the_cure(function, cause, line, cure):
    with pytest.raises(hh.InputError, match=r"model\.step cannot be compiled") as refusal:
        hh.Model(variables=4, step=hh.compiled(function))
    assert all(part in str(refusal.value) for part in (cause, line, cure))


ROWS = pd.DataFrame({"time": [1.0, 2.0], "x1": 1.0})


@pytest.mark.parametrize("where", ["step", "sensor", "likelihood"])
def test_a_trace_that_differs_from_its_function_is_refused_before_the_run(where):
    wrong = hh.compiled(lambda x: x / len(x))
    model = hh.Model(variables=1, step=wrong if where == "step" else lambda x: x)
    sensor = hh.Sensor(variance=1.0, function=wrong if where == "sensor" else None)
    if where == "likelihood":
        sensor = hh.Sensor(likelihood=hh.compiled(lambda y, x: -((y - x) ** 2) / len(x)))
    with pytest.raises(hh.InputError, match="its trace gives"):
        hh.assimilate(model, sensor, ROWS)


def test_a_function_that_draws_by_itself_or_remembers_is_refused():
    generator = np.random.default_rng(0)
    calls = []

    def remembering(x):
        calls.append(None)
        return x + 1e-3 * len(calls)

    for step in (remembering, lambda x: x + generator.normal()):
        with pytest.raises(hh.InputError, match="keep nothing between calls"):
            hh.assimilate(
                hh.Model(variables=1, step=hh.compiled(step)), hh.Sensor(variance=1), ROWS
            )


def test_a_result_that_rounding_decides_is_no_reason_to_refuse():
    model = hh.Model(variables=1, step=hh.compiled(lambda x: np.sin(1e10 * np.exp(x))))
    assert hh.assimilate(model, hh.Sensor(variance=1.0), ROWS)["dead"].sum() == 0


def test_on_worker_processes_the_bits_are_the_same():
    def run(**where):
        step = hh.compiled(lambda x, *, random, rate: random.poisson(rate * abs(x) + 1))
        model = hh.Model(variables=1, step=step, parameters={"rate": 0.5})
        sensor = hh.Sensor(likelihood=hh.compiled(lambda y, x: special.log_ndtr(y - x)))
        rows = pd.DataFrame({"time": np.arange(1.0, 21), "x1": 1.0})
        return hh.assimilate(model, sensor, rows, filter=hh.Direct(particles=500), **where)

    expected = run(scheduler="sync")
    xr.testing.assert_equal(run(scheduler="local", workers=2, chunk_size=123), expected)


def test_out_may_have_another_name_and_z_is_not_taken_for_it():
    @hh.compiled
    def fast_drift(x, z, dz):
        dz[0] = x[0] - z[0]

    @hh.compiled
    def one_particle(x, dx):
        dx[0] = -x[0]

    twins = [
        hh.simulate(
            hh.Model(
                variables=1,
                drift=drift,
                fast_variables=1,
                fast_drift=fast_drift,
                epsilon=0.1,
                macro_step=0.1,
            ),
            hh.Sensor(variance=1.0),
            duration=1,
        )["truth"]
        for drift in (one_particle, hh.compiled(lambda x, z: 0 * z - x))
    ]
    np.testing.assert_allclose(*twins, rtol=1e-13)


def test_fields_with_land():
    grid = xr.Dataset({"h": (("y", "x"), np.zeros((3, 4)))}, {"y": range(3), "x": range(4)})
    grid["h"][1, 1] = np.nan

    def step(fields):
        h = np.nan_to_num(fields["h"])
        return {"h": h + 0.1 * np.roll(h, 1, axis=2) * h[:, ::-1]}

    twins = [
        hh.simulate(
            hh.Model(variables=grid, step=form), hh.Sensor(variance=1), duration=3, places=1
        )
        for form in (step, hh.compiled(step))
    ]
    np.testing.assert_array_equal(twins[0]["h"], twins[1]["h"])


@hh.compiled
def written_for_one(x, out, *, memory):
    out[0] = memory * x[0]


@hh.compiled
def branching_on_it(x, out, *, memory):
    out[0] = memory * x[0] if memory > 0 else 0.0


@pytest.mark.parametrize(
    ("step", "is_slow"),
    [
        (hh.compiled(lambda x, *, memory: memory * x), False),
        (written_for_one, False),
        (branching_on_it, True),
        (hh.compiled(lambda x, *, memory: float(memory) * x), True),
    ],
)
def test_each_particle_has_its_own_parameter(step, is_slow, caplog):
    def tracked(step):
        model = hh.Model(variables=1, step=step, parameters={"memory": 0.5}, prior_mean=2.0)
        method = hh.EnKF(particles=37)
        track = {"model.memory": (0.1, 0.9)}
        return hh.assimilate(model, hh.Sensor(variance=0.1), ROWS, filter=method, track=track)

    expected = tracked(lambda x, *, memory: memory * x)
    np.testing.assert_allclose(tracked(step)["slow_state"], expected["slow_state"], rtol=1e-12)
    assert ("one particle at a time" in caplog.text) == is_slow


def test_check_says_what_would_compile_and_what_would_not():
    model = hh.Model(variables=4, drift=FUNCTIONS["rolls"], macro_step=0.01)
    told = str(hh.check(model, hh.Sensor(variance=1.0, function=sorts)))
    assert "model.drift would compile" in told
    assert "times as fast" in told
    assert "sensor.function cannot be compiled: it calls np.sort" in told
