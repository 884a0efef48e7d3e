"""A NumPy function with its trace: the machine code, and the check that the two agree."""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numba import float64
from numpy.typing import ArrayLike

from dask_hhpf.errors import InputError
from dask_hhpf.kernels import laws
from dask_hhpf.kernels.arguments import RANDOM_ROWS
from dask_hhpf.kernels.draws import Draws
from dask_hhpf.kernels.lanes import Lanes
from dask_hhpf.tracing.machine_code import MachineCode, machine_code
from dask_hhpf.tracing.trace import Argument, Caller, Refusal, trace

_WORD = ctypes.c_int64
_ENTRY = ctypes.CFUNCTYPE(None, *[_WORD] * 5, ctypes.c_double, _WORD, _WORD)
_SAMPLER = ctypes.CFUNCTYPE(None, *[_WORD] * 4)
_TOLERANCE = 1e-8  # Of a result's own size.
_ROUNDING = 1e-12  # Of the largest number in sight, for a result that is what is left of those.


class TracedForm:
    """`name` is the function's setting. The other arguments are those of `trace`."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        call: Caller,
        sizes: tuple[int, int],
        keywords: Mapping[str, Argument],
        shared: str = "",
    ) -> None:
        self._name = name
        self._function = function
        self._call = call
        self._keywords = keywords
        self._codes: set[MachineCode] = set()  # Those whose addresses are in use.
        try:
            self.trace = trace(function, call, sizes, keywords, shared)
        except Refusal as refusal:
            raise self._refusal(str(refusal)) from refusal.__cause__

    def address(self, lanes: Lanes, own: Sequence[str] = ()) -> int:
        """Each particle has its `own` values of those parameters, in that order."""
        places = {name: argument.place for name, argument in self._keywords.items()}
        replaced = [(places[name].start, row) for row, name in enumerate(own) if name in places]
        code = machine_code(self.trace, lanes, tuple(replaced))
        self._codes.add(code)
        return code.address

    def verify(
        self, width: int, record: np.ndarray, x: np.ndarray, z: np.ndarray, now: np.ndarray
    ) -> None:
        """Refuse the function unless its code gives what it does itself, with the same draws."""
        states = np.arange(len(x), dtype=np.uint64) << np.uint64(32)
        x = np.array(x, float)
        z = np.array(z, float)
        with np.errstate(all="ignore"):
            expected = self._own_results(x, z, now, states)
            found = self._results(width, record, (x, z), now, states, expected.shape[1])
            is_finite = np.isfinite(expected)
            sizes = np.abs(np.where(is_finite, expected, 0)).max(axis=0)
            largest = max(np.abs(a[np.isfinite(a)]).max(initial=0) for a in (x, z, sizes))
            is_near = np.abs(found - expected) <= _TOLERANCE * sizes + _ROUNDING * largest
            is_wrong = np.where(is_finite, ~is_near, np.isfinite(found))
            is_repeatable = not is_wrong.any() or np.array_equal(
                self._own_results(x, z, now, states), expected, equal_nan=True
            )
            # Where rounding decides a result, so does a slight change in the states.
            for factor in (
                (1 - _ROUNDING, 1 + _ROUNDING) if is_wrong.any() and is_repeatable else ()
            ):
                near_x, near_z = (np.where(a == a.round(), a, factor * a) for a in (x, z))
                change = np.abs(self._own_results(near_x, near_z, now, states) - expected)
                is_wrong &= ~(np.abs(found - expected) <= 2 * change)
        wrong = np.argwhere(is_wrong)
        if len(wrong):
            particle, column = wrong[0]
            raise self._refusal(
                f"its trace gives {found[particle, column]:.9g} in column {column}, where it gives "
                f"{expected[particle, column]:.9g} itself. Let it keep nothing between calls, draw "
                "only from the keyword `random`, and not depend on the number of particles"
            )

    def _own_results(
        self, x: np.ndarray, z: np.ndarray, now: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        given: dict[str, object] = {}
        for name, (place, value) in self._keywords.items():
            given[name] = float(now[place.start]) if place.source == "clock" else value
            if place.source == "random":
                given[name] = _SameDraws(states)
        return np.asarray(self._call(self._function, x.copy(), z.copy(), given), float)

    def _results(
        self,
        width: int,
        record: np.ndarray,
        arrays: tuple[np.ndarray, np.ndarray],
        now: np.ndarray,
        states: np.ndarray,
        size: int,
    ) -> np.ndarray:
        entry = _ENTRY(self.address(Lanes(float64, width)))
        now = np.ascontiguousarray(now)
        results = []
        for first in range(0, len(states), width):
            lanes = np.arange(first, first + width).clip(max=len(states) - 1)
            x, z = (np.ascontiguousarray(array[lanes].T) for array in arrays)
            out = np.zeros((size, width))
            random = np.zeros(RANDOM_ROWS * max(width, laws.GROUP), np.uint64)
            random[:width] = states[lanes]
            addresses = [array.ctypes.data for array in (record, x, z, out, out)]
            entry(*addresses, 1.0, now.ctypes.data, random.ctypes.data)
            results.append(out.T)
        return np.concatenate(results)[: len(states)]

    def _refusal(self, why: str) -> InputError:
        return InputError(f"{self._name} cannot be compiled: {why}. Or remove hh.compiled.")

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_codes": set()}


class _SameDraws(Draws):
    """What machine code draws from these `states`."""

    def __init__(self, states: np.ndarray) -> None:
        self.count = len(states)
        self._states = states
        self._made = 0

    def drawn(self, law: int, a: ArrayLike, b: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
        count = int(np.prod(shape))
        each = count // self.count
        groups = -(-count // laws.GROUP)
        memory = np.zeros((RANDOM_ROWS, groups * laws.GROUP))
        numbers = np.arange(self._made + 1, self._made + each + 1, dtype=np.uint64)
        memory.view(np.uint64)[0, :count] = (self._states[:, None] + numbers).ravel()
        memory[1:, :count] = [np.broadcast_to(values, shape).ravel() for values in (a, b)]
        self._made += each
        law = laws.QUICK_NORMAL if law == laws.NORMAL else law
        _SAMPLER(laws.sampler().address)(law, memory.ctypes.data, groups, 0)
        return memory[1, :count].reshape(shape)
