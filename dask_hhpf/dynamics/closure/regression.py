"""Fit a polynomial to noisy averages, and choose its form by the error on held-out states."""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from dask_hhpf.kernels.polynomial import polynomial
from dask_hhpf.system.space import Space

_SAMPLES_PER_TERM = 8
_POOLED_SAMPLES = 40_000
_LEAST_NOISE = 0.2  # Of its mean: bounds a sample's weight.


class Polynomial(NamedTuple):
    """The arguments of the `polynomial` kernel, for states scaled to the fitted range."""

    stencils: np.ndarray
    parents: np.ndarray
    factors: np.ndarray
    coefficients: np.ndarray

    def __call__(self, scaled: np.ndarray) -> np.ndarray:
        return polynomial(scaled, *self)


class Samples(NamedTuple):
    """Scaled states and what the micro-solver gave there."""

    states: np.ndarray
    values: np.ndarray


class Form(NamedTuple):
    """The shape of a polynomial, before its coefficients are known."""

    stencils: np.ndarray  # The variables that each output depends on, (outputs, any).
    degree: int
    shared: bool  # Whether all outputs have the same coefficients.


def forms(
    space: Space | None, centres: np.ndarray | None, training: Samples, degree: int
) -> Iterator[Form]:
    """The forms worth trying, the cheapest first. `centres` are the outputs' positions."""
    count, variables = training.states.shape
    outputs = training.values.shape[1]

    def affordable(width: int, highest: int) -> int:
        """The highest degree in `width` variables for which there are enough samples."""
        sizes = {math.comb(width + d, d): d for d in range(highest + 1)}
        return sizes[max(size for size in sizes if size == 1 or size * _SAMPLES_PER_TERM <= count)]

    if space is not None and centres is not None:
        for width, highest in ((1, degree), (3, degree), (5, min(degree, 2))):
            if width < variables:
                stencils = space.stencils(centres, width)
                yield Form(stencils, highest, shared=True)
                yield Form(stencils, affordable(width, highest), shared=False)
    elif outputs == variables > 1:
        yield Form(np.arange(variables)[:, None], degree, shared=False)
    everything = np.broadcast_to(np.arange(variables), (outputs, variables))
    for lower in range(1, affordable(variables, degree) + 1):
        yield Form(everything, lower, shared=False)


def fit(
    training: Samples,
    stencils: np.ndarray,
    degree: int,
    shared: bool,
    weights: np.ndarray | None = None,
) -> Polynomial:
    """Least squares, with a weight for each value if any are given."""
    monomials = [
        monomial
        for order in range(degree + 1)
        for monomial in combinations_with_replacement(range(stencils.shape[1]), order)
    ]
    index = {monomial: position for position, monomial in enumerate(monomials)}
    # Each term is an earlier one, its parent, times one more variable, its factor.
    parents = np.array([index[monomial[:-1]] for monomial in monomials])
    factors = np.array([monomial[-1] if monomial else 0 for monomial in monomials])

    def solve(
        inputs: np.ndarray, values: np.ndarray, weight: np.ndarray | None = None
    ) -> np.ndarray:
        terms = np.ones((len(monomials), len(inputs)))
        inputs = np.ascontiguousarray(inputs.T)
        for term in range(1, len(monomials)):
            terms[term] = terms[parents[term]] * inputs[factors[term]]
        weighted = terms if weight is None else terms * weight
        return np.linalg.lstsq(weighted @ terms.T, weighted @ values, rcond=1e-12)[0]

    states, values = training
    if shared:
        some = slice(None, None, math.ceil(values.size / _POOLED_SAMPLES))
        inputs = states[some][:, stencils].reshape(-1, stencils.shape[1])
        weight = None if weights is None else weights[some].ravel()
        coefficients = np.tile(solve(inputs, values[some].ravel(), weight), (len(stencils), 1))
    elif weights is None and (stencils == stencils[0]).all():
        coefficients = solve(states[:, stencils[0]], values).T
    else:
        by_output = []
        for output, stencil in enumerate(stencils):
            weight = None if weights is None else weights[:, output]
            by_output.append(solve(states[:, stencil], values[:, output], weight))
        coefficients = np.array(by_output)
    return Polynomial(np.array(stencils, np.int64), parents, factors, coefficients)


def best_fit(
    training: Samples,
    held_out: Samples,
    space: Space | None,
    centres: np.ndarray | None,
    degree: int,
    rounding: np.ndarray,
) -> Polynomial:
    """The cheapest form whose held-out error is within 5% of the least.

    An output that varies by less than its `rounding` has no say.
    """
    constant = fit(training, np.zeros((training.values.shape[1], 1), np.int64), 0, False)
    fits = [constant] + [fit(training, *form) for form in forms(space, centres, training, degree)]
    # Each output is measured against its own spread, so that its units do not matter.
    spread = held_out.values.var(axis=0) + 1e-20 * np.mean(held_out.values**2, axis=0)
    spread += rounding**2 + 1e-300
    errors = [np.mean((f(held_out.states) - held_out.values) ** 2 / spread) ** 0.5 for f in fits]
    return next(f for f, error in zip(fits, errors, strict=True) if error <= 1.05 * min(errors))


def likeliest(
    samples: Samples,
    space: Space | None,
    centres: np.ndarray | None,
    degree: int,
    rounding: np.ndarray,
) -> Polynomial:
    """For independent samples that are mostly noise: the best form by Schwarz's criterion.

    That may be zero. Where the noise varies with the state, samples are weighted by its inverse.
    """
    # The first guess is stiff, since a supple one would follow the few noisiest samples.
    states, values = samples
    fitted = np.median(values, axis=0)
    weights = None
    for _ in range(2):
        sizes = np.abs(values - fitted)
        noise = _by_criterion(
            Samples(states, sizes), space, centres, min(degree, 2), rounding, weights
        )
        relative = np.maximum(noise(states) / (sizes.mean(axis=0) + 1e-150), _LEAST_NOISE)
        weights = relative**-2 if len(noise.parents) > 1 else None
        best = _by_criterion(samples, space, centres, degree, rounding, weights)
        fitted = best(states)
    return best


def _by_criterion(
    samples: Samples,
    space: Space | None,
    centres: np.ndarray | None,
    degree: int,
    rounding: np.ndarray,
    weights: np.ndarray | None,
) -> Polynomial:
    count, outputs = samples.values.shape
    nothing = np.zeros((outputs, 1), np.int64)
    candidates = [
        Form(nothing, 0, shared=True),
        Form(nothing, 0, shared=False),
        *forms(space, centres, samples, degree),
    ]
    # Each polynomial, with the number of sets of coefficients that were fitted for it.
    fits = [(fit(samples, *form, weights), 1 if form.shared else outputs) for form in candidates]
    constant, _ = fits[0]
    zero = constant._replace(coefficients=np.zeros((outputs, 1)))
    fits.insert(0, (zero, 0))

    def criterion(candidate: tuple[Polynomial, int]) -> float:
        polynomial, copies = candidate
        squares = (polynomial(samples.states) - samples.values) ** 2
        variance = np.average(squares, axis=0, weights=weights) + rounding**2 + 1e-300
        return count * np.log(variance).sum() + copies * len(polynomial.parents) * np.log(count)

    return min(fits, key=criterion)[0]
