"""Call a function on the symbols of two particles, and keep the instructions for one.

The second particle shows whether the function treats all alike, and each by itself.
"""

import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.kernels import laws
from dask_hhpf.kernels.arguments import Place
from dask_hhpf.kernels.draws import Draws
from dask_hhpf.tracing import arrays, operations
from dask_hhpf.tracing.graph import Graph, NeedsValues, Sources, Symbol, Untraceable, Value
from dask_hhpf.tracing.namespace import Namespace

PARTICLES = 2
_MOST_PATHS = 256


class Instruction(NamedTuple):
    """An operand is an earlier instruction's number, or the text of a constant."""

    operation: str
    detail: int
    operands: tuple[int | str, ...]


class Trace(NamedTuple):
    """Equal traces have the same machine code."""

    instructions: tuple[Instruction, ...]
    draws: int  # By one particle, in one call.
    #: The parameters whose present values are a part of the instructions.
    fixed: frozenset[str]


class Argument(NamedTuple):
    """A keyword: where the machine code finds it, and its value if it is a parameter."""

    place: Place
    value: object = None


class Refusal(Exception):
    """Why a function cannot be compiled, with its line and the cure."""


# Calls the function, given it, the symbols of its two arrays and its keywords. Returns its results
# with a row for each particle.
Caller = Callable[[Callable[..., Any], np.ndarray, np.ndarray, dict[str, object]], np.ndarray]


def trace(
    function: Callable[..., Any],
    call: Caller,
    sizes: tuple[int, int],
    keywords: Mapping[str, Argument],
    shared: str = "",
) -> Trace:
    """`sizes` are the columns of x and z. One of those may be `shared` by all particles."""
    copy = Namespace()(function)
    fixed: frozenset[str] = frozenset()
    while True:
        try:
            with np.errstate(all="ignore"):
                instructions, draws = _Tracer(copy, call, sizes, keywords, shared, fixed).run()
            return Trace(instructions, draws, fixed)
        except NeedsValues as needed:
            fixed |= needed.names
        except Untraceable as error:
            cause, cure = error.args
            raise Refusal(f"{cause}{_line_of(error)}. {cure}") from None
        except Exception as error:
            if parameters := {n for n in keywords if keywords[n].value is not None} - fixed:
                fixed |= parameters  # It may have passed them to code that takes only numbers.
                continue
            raise Refusal(
                f"{type(error).__name__}: {error}{_line_of(error)}. Write that line with NumPy's "
                "arithmetic, slices and np.where"
            ) from error


def _line_of(error: BaseException) -> str:
    """The last one of the user's own code."""
    own = [
        (frame, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0]
        not in ("dask_hhpf", "numpy", "scipy")
    ]
    if not own:
        return ""
    (place,) = traceback.StackSummary.extract(iter(own[-1:]))
    text = f": `{place.line}`" if place.line else ""
    return f" ({place.filename}, line {place.lineno}{text})"


class _SymbolicDraws(Draws):
    def __init__(self, graph: Graph) -> None:
        self.count = PARTICLES
        self.made = 0
        self._graph = graph

    def drawn(self, law: int, a: Any, b: Any, shape: tuple[int, ...]) -> np.ndarray:
        first, second = (
            np.broadcast_to(arrays.entries(values), shape).reshape(PARTICLES, -1)
            for values in (a, b)
        )
        drawn = np.empty(first.shape, object)
        for index in np.ndindex(first.shape):
            particle, column = index
            drawn[index] = self._graph.symbol(
                laws.NAMES[law],
                operations.number(first.item(index)),
                operations.number(second.item(index)),
                detail=self.made + column + 1,
                sources=Sources(particle=particle),
            )
        self.made += first.shape[1]
        return arrays.traced(drawn.reshape(shape))


class _Tracer:
    def __init__(
        self,
        function: Callable[..., Any],
        call: Caller,
        sizes: tuple[int, int],
        keywords: Mapping[str, Argument],
        shared: str,
        fixed: frozenset[str],
    ) -> None:
        self._function = function
        self._call = call
        self._sizes = sizes
        self._keywords = keywords
        self._shared = shared
        self._fixed = fixed
        self._graph = Graph(PARTICLES)
        self._paths = 0
        self._draws = 0

    def run(self) -> tuple[tuple[Instruction, ...], int]:
        results = self._merged([])
        first, second = (_instructions(results[row], row) for row in range(PARTICLES))
        if first != second:
            raise Untraceable(
                "it does not treat all particles alike",
                "Take random numbers from the keyword `random`, and nothing from a row's number",
            )
        return first, self._draws

    def _merged(self, choices: list[bool]) -> np.ndarray:
        """The results of all the ways that begin with these choices at the branches on time."""
        graph = self._graph
        graph.choices = list(choices)
        graph.conditions = []
        results = self._once()
        conditions = graph.conditions
        taken = graph.choices
        for branch in reversed(range(len(choices), len(conditions))):
            otherwise = self._merged([*taken[:branch], False])
            merged = arrays.elementwise(operations.where, conditions[branch], results, otherwise)
            results = arrays.entries(merged)
        return results

    def _once(self) -> np.ndarray:
        self._paths += 1
        random = _SymbolicDraws(self._graph)
        keywords = {
            name: random if argument.place.source == "random" else self._keyword(name, argument)
            for name, argument in self._keywords.items()
        }
        x, z = (self._states(name, size) for name, size in zip("xz", self._sizes, strict=True))
        if self._paths > _MOST_PATHS:
            raise Untraceable(
                f"it has over {_MOST_PATHS} ways through its branches on the time or an input",
                "Use np.where in place of some, and no `while`",
            )
        results = arrays.entries(self._call(self._function, x, z, keywords))
        self._draws = max(self._draws, random.made)
        return results

    def _states(self, name: str, size: int) -> np.ndarray:
        states = np.empty((PARTICLES, size), object)
        for particle, column in np.ndindex(states.shape):
            operation = f"shared {name}" if name == self._shared else name
            sources = Sources(particle=particle)
            states[particle, column] = self._graph.symbol(operation, detail=column, sources=sources)
        return arrays.traced(states)

    def _keyword(self, name: str, argument: Argument) -> object:
        place = argument.place
        if name in self._fixed:
            return argument.value
        sources = Sources(time=True) if place.source == "clock" else Sources(frozenset([name]))
        symbols = np.empty(place.shape, object)
        for offset, index in enumerate(np.ndindex(place.shape)):
            start = place.start + offset
            symbols[index] = self._graph.symbol(place.source, detail=start, sources=sources)
        return arrays.traced(symbols)


def _instructions(results: Sequence[Value], particle: int) -> tuple[Instruction, ...]:
    """Those that the results need. Each result is stored as soon as it is known."""
    numbers: dict[int, int] = {}
    instructions: list[Instruction] = []

    def operand(value: Value) -> int | str:
        return numbers[id(value)] if isinstance(value, Symbol) else repr(float(value))

    for column, result in enumerate(results):
        if isinstance(result, Symbol) and result.sources.particle not in (None, particle):
            raise Untraceable(
                "it gives one particle the values of another",
                "Particles are rows: roll and index along the other axes only",
            )
        waiting = [result] if isinstance(result, Symbol) else []
        while waiting:  # Not by recursion, since a long sum is deep.
            symbol = waiting[-1]
            needed = [v for v in symbol.operands if isinstance(v, Symbol) and id(v) not in numbers]
            if needed:
                waiting += reversed(needed)
                continue
            waiting.pop()
            if id(symbol) not in numbers:
                numbers[id(symbol)] = len(instructions)
                operands = tuple(map(operand, symbol.operands))
                instructions.append(Instruction(symbol.operation, symbol.detail, operands))
        instructions.append(Instruction("store", column, (operand(result),)))
    return tuple(instructions)
