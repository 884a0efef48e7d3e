"""Symbols for the numbers that a function works on. Each knows the operation that gave it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

#: Straight-line code for more takes many seconds to compile, and no longer fits in the cache.
MOST_OPERATIONS = 20_000


class Untraceable(BaseException):
    """Its arguments are what the function does, and the cure.

    It is no `Exception`, so that a function's own `except` cannot hide it.
    """


class NeedsValues(BaseException):
    """The function must be given these parameters as numbers, as when it branches on them."""

    def __init__(self, names: frozenset[str]) -> None:
        self.names = names


class Sources(NamedTuple):
    """What a symbol depends on."""

    parameters: frozenset[str] = frozenset()
    time: bool = False  # Or an input.
    particle: int | None = None

    def joined(self, other: "Sources") -> "Sources":
        if other == self:
            return self
        if None not in (self.particle, other.particle) and self.particle != other.particle:
            raise Untraceable(
                "it combines values of different particles",
                "Particles are rows: sum, roll and index along the other axes only",
            )
        particle = other.particle if self.particle is None else self.particle
        return Sources(self.parameters | other.parameters, self.time or other.time, particle)


class Symbol(NDArrayOperatorsMixin):
    """One number. A truth value is 0 or 1. `detail` tells a leaf's place, or a draw's number."""

    __slots__ = ("detail", "graph", "is_truth", "operands", "operation", "sources")
    #: NumPy's ufuncs on symbols, which `arrays` provides.
    apply_ufunc: Callable[..., object]
    apply_function: Callable[..., object]
    shape = ()
    ndim = 0
    __hash__ = object.__hash__

    def __init__(
        self,
        graph: "Graph",
        operation: str,
        operands: tuple["Value", ...],
        detail: int,
        sources: Sources,
        is_truth: bool,
    ) -> None:
        self.graph = graph
        self.operation = operation
        self.operands = operands
        self.detail = detail
        self.sources = sources
        self.is_truth = is_truth

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        options.pop("out", None)  # `total += x` makes a new symbol, as it would a new number.
        return Symbol.apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(
        self, function: object, types: object, arguments: object, options: object
    ) -> object:
        return Symbol.apply_function(function, arguments, options)

    def __bool__(self) -> bool:
        if self.sources.particle is not None:
            raise Untraceable(
                "it branches on the state",
                "Use np.where, np.maximum or np.clip in place of `if`, `max`, `and` and `or`",
            )
        if not self.sources.time:
            raise NeedsValues(self.sources.parameters)
        return self.graph.decide(self)

    def __float__(self) -> float:
        if self.sources.particle is None and not self.sources.time:
            raise NeedsValues(self.sources.parameters)
        what = "the time or an input" if self.sources.particle is None else "the state"
        raise Untraceable(
            f"it needs {what} as a plain number, as for an index or for code outside NumPy",
            "Use NumPy's own functions, and give a table over time in model.inputs",
        )

    def __int__(self) -> int:
        return int(float(self))

    __index__ = __int__


Value = Symbol | float | bool


class Graph:
    """Makes the symbols of one function. An operation that is repeated gives the same symbol.

    A branch on time is followed both ways, in several calls. `choices` are the ways that this call
    is to take at its first branches, and `conditions` those that it has met.
    """

    def __init__(self, particles: int) -> None:
        self._known: dict[tuple[object, ...], Symbol] = {}
        self._most = particles * MOST_OPERATIONS
        self.choices: list[bool] = []
        self.conditions: list[Symbol] = []

    def symbol(
        self,
        operation: str,
        *operands: Value,
        detail: int = 0,
        sources: Sources = Sources(),  # noqa: B008
        is_truth: bool = False,
    ) -> Symbol:
        names = [id(value) if isinstance(value, Symbol) else repr(value) for value in operands]
        key = operation, detail, sources, *names
        if key not in self._known:
            if len(self._known) == self._most:
                raise Untraceable(
                    f"it takes over {MOST_OPERATIONS:,} operations for one particle",
                    "Write it for one particle, with loops and an argument `out`",
                )
            for value in operands:
                if isinstance(value, Symbol):
                    sources = sources.joined(value.sources)
            self._known[key] = Symbol(self, operation, operands, detail, sources, is_truth)
        return self._known[key]

    def decide(self, condition: Symbol) -> bool:
        for met, choice in zip(self.conditions, self.choices, strict=False):
            if met is condition:
                return choice
        self.conditions.append(condition)
        if len(self.choices) < len(self.conditions):
            self.choices.append(True)
        return self.choices[len(self.conditions) - 1]
