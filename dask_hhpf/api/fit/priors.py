"""What is believed of the unknown numbers before the readings."""

import ast
from collections.abc import Mapping
from typing import Protocol

import numpy as np
from scipy import stats

from dask_hhpf.api.fit.unknowns import Unknowns, is_logarithmic
from dask_hhpf.errors import InputError, nearest

_TAIL = 1e-5  # What a range that is not given leaves out on each side.
_WIDEST = 1000  # Interquartile ranges. A search would not find its way in more.

Ranges = dict[str, tuple[float, float]]


class Distribution(Protocol):
    """A continuous one of SciPy's, frozen."""

    args: tuple[float, ...]
    kwds: dict[str, float]
    dist: stats.rv_continuous

    def logpdf(self, values: np.ndarray) -> np.ndarray: ...

    def cdf(self, values: np.ndarray) -> np.ndarray: ...

    def ppf(self, levels: np.ndarray | float) -> np.ndarray: ...

    def support(self) -> tuple[float, float]: ...


def distributions_of(table: object) -> dict[str, Distribution]:
    """From distributions, or their text. In TOML, the keys may have become nested."""
    if not isinstance(table, Mapping):
        raise InputError('priors must be a table such as {"model.forcing": "norm(10, 2)"}.')
    found: dict[str, Distribution] = {}
    for key, given in table.items():
        if isinstance(given, Mapping):
            found |= distributions_of({f"{key}.{inner}": law for inner, law in given.items()})
            continue
        law = _parsed(given, key) if isinstance(given, str) else given
        if not isinstance(getattr(law, "dist", None), stats.rv_continuous):
            raise InputError(
                f"priors: {key} needs a continuous distribution of SciPy with its numbers given, "
                'such as scipy.stats.norm(10, 2), or as text "norm(10, 2)".'
            )
        if np.ndim(median := law.ppf(0.5)) or not np.isfinite(median):
            raise InputError(f"priors: {key} = {text_of(law)} is no distribution of one number.")
        found[key] = law
    return found


def _parsed(text: str, key: str) -> Distribution:
    """Nothing in the text is run."""
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise SyntaxError(text)
        family = getattr(stats, call.func.id, None)
        if not isinstance(family, stats.rv_continuous):
            known = [name for name in dir(stats) if hasattr(getattr(stats, name), "fit_loc_scale")]
            hint = nearest(call.func.id, known)
            raise InputError(f"priors: {key}: SciPy has no continuous {call.func.id!r}. {hint}")
        numbers = [float(ast.literal_eval(number)) for number in call.args]
        named = {str(word.arg): float(ast.literal_eval(word.value)) for word in call.keywords}
        return family(*numbers, **named)
    except InputError:
        raise
    except (SyntaxError, TypeError, ValueError):
        raise InputError(
            f"priors: {key} = {text!r} is not understood. Give the name and the numbers as "
            'scipy.stats takes them, such as "norm(10, 2)" or "gamma(2, scale=0.5)".'
        ) from None


def text_of(law: Distribution) -> str:
    numbers = [str(np.asarray(number, float).tolist()) for number in law.args]
    numbers += [f"{name}={np.asarray(law.kwds[name], float).tolist()}" for name in sorted(law.kwds)]
    return f"{law.dist.name}({', '.join(numbers)})"


def ranges_within(given: Ranges, laws: Mapping[str, Distribution]) -> Ranges:
    """Each range is cut to its prior's support. A prior without one gets nearly all of that."""
    ranges = dict(given)
    for key, law in laws.items():
        least, lower, upper, most = law.ppf(np.array([_TAIL, 0.25, 0.75, 1 - _TAIL])).tolist()
        if key in given:
            support = law.support()
            least = max(given[key][0], float(support[0]))
            most = min(given[key][1], float(support[1]))
            if not np.diff(law.cdf(np.array([least, most])))[0] > 1e-12:
                raise InputError(
                    f"priors: {text_of(law)} lies outside the range of {key}. Mend one."
                )
        elif most - least > _WIDEST * (upper - lower) and not is_logarithmic(least, most):
            raise InputError(f"priors: {key} has very long tails. Give it a range in `between`.")
        ranges[key] = least, most
    return ranges


class Prior:
    """Independent, within the ranges, and uniform for a number that has no law.

    Its methods take and give points of the unit cube, shape (points, numbers).
    """

    def __init__(self, unknowns: Unknowns, laws: Mapping[str, Distribution]) -> None:
        self._unknowns = unknowns
        self._columns = [unknowns.keys.index(key) for key in laws]
        self._laws = list(laws.values())
        ends = np.column_stack([unknowns.low, unknowns.high])
        self._levels = [law.cdf(ends[column]) for column, law in self._each()]
        masses = unknowns.high - unknowns.low
        masses[self._columns] = [upper - lower for lower, upper in self._levels]
        self._log_mass = float(np.log(masses).sum())

    def _each(self) -> list[tuple[int, Distribution]]:
        return list(zip(self._columns, self._laws, strict=True))

    def penalty(self, points: np.ndarray) -> np.ndarray:
        """The log-density of the laws that were given, in their numbers' own units."""
        values = self._unknowns.values(points.clip(1e-9, 1 - 1e-9))  # It may be infinite at an end.
        total = np.zeros(len(points))
        for column, law in self._each():
            total += law.logpdf(values[:, column])
        return total

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """In the cube, over which it integrates to 1."""
        return (
            self.penalty(points)
            + np.log(self._unknowns.slopes(points)).sum(axis=1)
            - self._log_mass
        )

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        unknowns = self._unknowns
        uniform = generator.random((count, len(unknowns.keys)))
        values = unknowns.low + uniform * (unknowns.high - unknowns.low)
        for (column, law), (lower, upper) in zip(self._each(), self._levels, strict=True):
            values[:, column] = law.ppf(lower + uniform[:, column] * (upper - lower))
        return unknowns.point(values.clip(unknowns.low, unknowns.high))
