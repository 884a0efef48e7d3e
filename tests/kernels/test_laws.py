"""What `random` draws, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

import dask_hhpf as hh
from dask_hhpf.kernels.draws import Draws
from dask_hhpf.kernels.random import Stream

COUNT = 40_000
LAWS = [
    ("normal", (2.0, 3.0), stats.norm(2, 3)),
    ("uniform", (-1.0, 4.0), stats.uniform(-1, 5)),
    *(("gamma", (k, 2.0), stats.gamma(k, scale=2)) for k in (0.05, 1.0, 700.0)),
    *(("poisson", (m,), stats.poisson(m)) for m in (0.2, 9.9, 10.0, 300.0, 1e9)),
    *(
        ("binomial", pair, stats.binom(*pair))
        for pair in ((5, 0.3), (21, 0.5), (400, 0.99), (1000, 0.7), (10**9, 1e-4))
    ),
]


def assert_drawn_from(law, values):
    levels = law.ppf(np.linspace(0.002, 0.998, 200))
    gap = np.searchsorted(np.sort(values), levels, "right") / len(values) - law.cdf(levels)
    assert np.abs(gap).max() < 2.2 / len(values) ** 0.5  # Kolmogorov's, at 1 in 10,000.


@pytest.mark.parametrize(("name", "arguments", "law"), LAWS)
def test_laws(name, arguments, law):
    assert_drawn_from(law, getattr(Draws(Stream(3), COUNT), name)(*arguments))


def test_a_particles_draws_depend_on_its_slot_alone():
    rates = np.linspace(0, 50, 30).reshape(10, 3)
    whole = Draws(Stream(1), 10).poisson(rates)
    assert (Draws(Stream(1, 4), 6).poisson(rates[4:]) == whole[4:]).all()


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_compiled_step_draws_from_the_same_laws(precision):
    @hh.compiled
    def step(x, out, *, random, rate):
        out[0] = random.normal(2.0, 3.0)
        out[1] = random.poisson(rate + 0 * x[0])
        out[2] = random.binomial(21, 0.5)
        out[3] = random.gamma(1.0, 2.0) + random.uniform(0.0, 0.0)

    model = hh.Model(variables=4, step=step, parameters={"rate": 9.9})
    stepper = hh.Full(precision=precision).stepper(model.system, COUNT, 1.0)
    x = stepper.run(*stepper.prior(Stream(0), COUNT), 1.0, 2, Stream(1))[0]
    for column, index in enumerate((0, 6, 11, 3)):
        assert_drawn_from(LAWS[index][2], x[:, column])
    assert np.abs(np.corrcoef(x.T) - np.eye(4)).max() < 4.5 / COUNT**0.5


TAILS = [
    *(("gamma", (k, 1.0), stats.gamma(k)) for k in (0.35, 3.0)),
    *(("poisson", (m,), stats.poisson(m)) for m in (0.01, 9.9, 10.0, 37.5, 1e8)),
    *(
        ("binomial", pair, stats.binom(*pair))
        for pair in ((20, 0.5), (99, 0.1), (101, 0.1), (60, 0.7), (10**12, 3e-11), (10**7, 0.4))
    ),
]


@pytest.mark.parametrize(("name", "arguments", "law"), TAILS)
def test_both_tails_down_to_one_in_100_000(name, arguments, law):
    count = 2_000_000
    values = getattr(Draws(Stream(5), count), name)(*arguments)
    for share in (1e-2, 1e-3, 1e-4, 1e-5):
        low = law.ppf(share)
        high = law.isf(share)
        for found, chance in ((values <= low, law.cdf(low)), (values > high, law.sf(high))):
            assert stats.binomtest(int(found.sum()), count, chance).pvalue > 1e-5


@pytest.mark.parametrize("name", ["gamma", "poisson", "binomial"])
def test_a_lane_is_not_touched_by_what_its_neighbours_are_given(name):
    """They may take the other method, go round more often, or be outside the law's domain."""
    firsts = np.array([0.3, 25.0, np.nan, 1e9, -1.0, 0.0, np.inf, 400.0, 7.0, 1e300, 12.0])
    second = () if name == "poisson" else (0.4,)
    mixed = getattr(Draws(Stream(1), len(firsts)), name)(firsts, *second)
    alone = [getattr(Draws(Stream(1, slot), 1), name)(a, *second) for slot, a in enumerate(firsts)]
    np.testing.assert_array_equal(mixed, np.concatenate(alone))
    assert np.isnan(mixed[[2, 4, 6]]).all()
    assert mixed[5] == 0


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_traced_step_draws_from_the_same_laws_afresh_in_each_step(precision):
    @hh.compiled
    def step(x, *, random, rate):
        fresh = random.normal(2.0, 3.0, size=(len(x), 2))
        counts = random.poisson(rate), random.binomial(21, 0.5), random.gamma(1.0, 2.0)
        return np.column_stack([fresh, *counts, x[:, 0]])

    model = hh.Model(variables=6, step=step, parameters={"rate": 9.9})
    stepper = hh.Full(precision=precision).stepper(model.system, COUNT, 1.0)
    x = stepper.run(*stepper.prior(Stream(0), COUNT), 1.0, 2, Stream(1))[0]
    for column, index in enumerate((0, 0, 6, 11, 3, 0)):
        assert_drawn_from(LAWS[index][2], x[:, column])
    assert np.abs(np.corrcoef(x.T) - np.eye(6)).max() < 4.5 / COUNT**0.5


def in_numpy_form(x, *, random, chances):
    singles = random.exponential(2.0), random.beta(0.5, 3.0), random.negative_binomial(2.5, 0.2)
    return np.column_stack([*singles, random.multinomial(30 + 0 * x[:, 0], chances)])


def for_one_particle(x, out, *, random, chances):
    out[0] = random.exponential(2.0)
    out[1] = random.beta(0.5, 3.0)
    out[2] = random.negative_binomial(2.5, 0.2)
    out[3], out[4], out[5] = random.multinomial(30, (chances[0] + 0 * x[0], chances[1], 0.3))


@pytest.mark.parametrize(
    "step",
    [in_numpy_form, hh.compiled(in_numpy_form), hh.compiled(for_one_particle)],
    ids=["NumPy", "traced", "for one particle"],
)
def test_the_laws_that_are_made_of_others(step):
    model = hh.Model(variables=6, step=step, parameters={"chances": [0.2, 0.5, 0.3]})
    stepper = hh.Full().stepper(model.system, COUNT, 1.0)
    x = stepper.run(*stepper.prior(Stream(0), COUNT), 1.0, 1, Stream(1))[0]
    laws = [stats.expon(scale=2), stats.beta(0.5, 3), stats.nbinom(2.5, 0.2)]
    laws += [stats.binom(30, chance) for chance in (0.2, 0.5, 0.3)]
    for law, values in zip(laws, x.T, strict=True):
        assert_drawn_from(law, values)
    assert (x[:, 3:].sum(axis=1) == 30).all()


def test_their_edges():
    random = Draws(Stream(0), COUNT)
    tiny = random.beta(1e-4, 3e-4)
    assert np.mean(tiny > 0.5) == pytest.approx(0.25, abs=5 * 0.44 / COUNT**0.5)
    assert np.isnan(random.beta(-0.5, 1.0)).all()
    assert not random.negative_binomial(3.0, 1.0).any()
    assert (random.multinomial(5, [1.0, 0.0, 0.0]) == [5, 0, 0]).all()
    assert np.isnan(random.multinomial(5, [0.7, 0.7, 0.0])[:, 1:]).all()
    by_town = random.multinomial(np.full((COUNT, 4), 9), np.full((COUNT, 4, 2), 0.5))
    assert by_town.shape == (COUNT, 4, 2)
